"""Training speed per run on one thread: stock Lightning against ours, side by side.

    python scripts/benchmarks/training.py [--data mnist] [--epochs 1] [--repeats 3] [--release PATH]

Times are for whole calls of ``Trainer.fit``, validation and checkpoints included. The contenders
take turns, and each ratio is the median over the turns. ``--release`` names a worktree of another
commit; its single run and ours then each get a new process, so that they start alike.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import fit_timing
import torch
from fit_timing import as_one_stack, fit_seconds, timing_fits
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger
from stock import M, N, Stock, loader
from torch import nn
from torch.nn.functional import cross_entropy

from airfc_lightning import penalty, runs
from airfc_lightning.console import quieten
from airfc_lightning.data.module import ImageData
from airfc_lightning.runs.datasets import load_images

CHECKOUT = Path(__file__).resolve().parents[2]
POWERS, RICIAN_FACTORS = "-20,-10,0,10", "-10,10"
JOBS_A_SEED = 8
MODES = "centralized", "distributed"
# Each complex product is 8 flops a term. The three weights need a forward and two backward
# products; the two hops are constants and need one of each.
FLOPS_PER_STEP = 8 * 32 * (3 * 3 * N * N + 2 * 2 * N * M)


def stock(data: ImageData, epochs: int) -> float:
    os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "1"  # As Lightning sets it; ours turns it off.
    training = loader(data.images.train, data.training_indices, shuffle=True)
    validation = loader(data.images.train, data.validation_indices, shuffle=False)
    with tempfile.TemporaryDirectory() as folder, timing_fits() as seconds:
        Trainer(
            max_epochs=epochs,
            logger=CSVLogger(folder),
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(Stock(), training, validation)
    return seconds[0]


def plain_loop(network: nn.Module, data: ImageData, epochs: int) -> float:
    os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "0"
    optimizer = torch.optim.Adam(network.parameters(), 3e-3, fused=True)
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        for _ in range(epochs):
            network.train()
            for images, labels in data.train_dataloader():
                optimizer.zero_grad()
                (cross_entropy(network(images), labels) + penalty(network)).backward()
                optimizer.step()
            network.eval()
            with torch.inference_mode():
                for images, labels in data.val_dataloader():
                    cross_entropy(network(images), labels)
            torch.save([network.state_dict(), optimizer.state_dict()], Path(folder, "last.pt"))
        return time.perf_counter() - started


def stacked(common: list[str], seeds: int) -> float:
    jobs = JOBS_A_SEED * seeds
    grid = f"link.P_max_db={POWERS}", f"channel.K_db={RICIAN_FACTORS}", f"seed=range({seeds})"
    return fit_seconds(*as_one_stack(jobs), *common, *grid) / jobs


def single_in(checkout: Path, common: list[str]) -> float:
    source = checkout.resolve() / "src"
    printed = subprocess.check_output(
        [sys.executable, fit_timing.__file__, *common],
        env=os.environ | {"PYTHONPATH": str(source)},
        text=True,
    )
    seconds, imported = printed.strip().split(" ", 1)
    if not Path(imported).is_relative_to(source):
        raise RuntimeError(f"Python imported {imported}, which is not in {source}.")
    return float(seconds)


def flops_per_second() -> float:
    matrix = torch.randn(512, 512, dtype=torch.complex64)
    best = float("inf")
    for _ in range(10):
        started = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - started)
    return 8 * 512**3 / best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="mnist")
    parser.add_argument("--epochs", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=4, help="each adds 8 jobs to the stack")
    parser.add_argument("--release", type=Path, help="a worktree of another commit")
    options = parser.parse_args()
    if options.release and not (options.release / "src" / "airfc_lightning").is_dir():
        parser.error(f"{options.release} is no checkout. Make one with: git worktree add PATH TAG")
    quieten()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    epochs = options.epochs
    common = [
        f"data={options.data}",
        f"trainer.max_epochs={epochs}",
        "trainer.limit_test_batches=1",  # The test is not timed.
    ]
    with tempfile.TemporaryDirectory() as folder:
        warm_up = runs.run(*common, "trainer.limit_train_batches=2", f"hydra.run.dir={folder}")
    data = ImageData(load_images(warm_up.settings.data), warm_up.settings.data.batch_size)
    steps = epochs * len(data.train_dataloader())
    contenders = {"stock baseline": partial(stock, data, epochs)}
    for mode in MODES:
        own = [*common, f"mode={mode}"]
        contenders[f"one run, {mode}"] = partial(fit_seconds, *own)
        jobs = JOBS_A_SEED * options.seeds
        contenders[f"{jobs} stacked, {mode}"] = partial(stacked, own, options.seeds)
    contenders["plain loop"] = partial(plain_loop, warm_up.network, data, epochs)
    if options.release:
        contenders["new process"] = partial(single_in, CHECKOUT, common)
        contenders["new process, release"] = partial(single_in, options.release, common)
    turns = [
        {name: contender() / steps for name, contender in contenders.items()}
        | {"arithmetic alone": FLOPS_PER_STEP / flops_per_second()}
        for _ in range(options.repeats)
    ]
    print("| | ms a step | speed | range |\n|---|---|---|---|")
    for name in turns[0]:
        speeds = [turn["stock baseline"] / turn[name] for turn in turns]
        step_ms = 1e3 * statistics.median(turn[name] for turn in turns)
        span = f"{min(speeds):.1f} to {max(speeds):.1f}"
        print(f"| {name} | {step_ms:.2f} | {statistics.median(speeds):.1f} | {span} |")
    print(f"Matrix throughput: {flops_per_second() / 1e9:.0f} GFLOP/s")
    if options.release:
        shares = [turn["new process, release"] / turn["new process"] for turn in turns]
        span = f"{min(shares):.2f} to {max(shares):.2f}"
        print(f"One run has {statistics.median(shares):.2f} times the release's speed ({span}).")


if __name__ == "__main__":
    main()
