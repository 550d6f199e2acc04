"""Training speed per run on one thread: stock Lightning against ours, side by side.

    python scripts/benchmarks/training.py [--data mnist] [--epochs 1] [--repeats 3]

Times are for whole fits, set-up, validation and checkpoints included. The contenders take turns,
and each ratio is the median over the turns.
"""

import argparse
import itertools
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger
from stock import M, N, Stock, loader
from torch.nn.functional import cross_entropy

from airfc_lightning import penalty
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.console import quieten
from airfc_lightning.runs.fitting import build_classifier, build_data, checkpoints_of, fit, fit_stack
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.networks import build_air_network, build_run_medium
from airfc_lightning.config.schema import RunSettings, parse

GRID = list(itertools.product((-20, -10, 0, 10), (-10, 10), range(4)))
# Each complex product is 8 flops a term. The three weights need a forward and two backward
# products; the two hops are constants and need one of each.
FLOPS_PER_STEP = 8 * 32 * (3 * 3 * N * N + 2 * 2 * N * M)


def stock(jobs: list[RunSettings], folder: Path) -> int:
    os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "1"  # As Lightning sets it; ours turns it off.
    data = build_data(jobs[0])
    trainer = Trainer(
        max_epochs=jobs[0].trainer.max_epochs,
        logger=CSVLogger(folder),
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    training = loader(data.images.train, data.training_indices, shuffle=True)
    trainer.fit(
        Stock(), training, loader(data.images.train, data.validation_indices, shuffle=False)
    )
    return 1


def single(jobs: list[RunSettings], folder: Path) -> int:
    settings, data = jobs[0], build_data(jobs[0])
    network = build_air_network(settings, data, build_run_medium(settings, data))
    files = checkpoints_of(settings, RunFolder(folder))
    fit(settings, build_classifier(settings, data, network), data, files, None, None)
    return 1


def plain_loop(jobs: list[RunSettings], folder: Path) -> int:
    settings, data = jobs[0], build_data(jobs[0])
    network = build_air_network(settings, data, build_run_medium(settings, data))
    optimizer = build_classifier(settings, data, network).configure_optimizers()
    for _ in range(settings.trainer.max_epochs):
        network.train()
        for images, labels in data.train_dataloader():
            optimizer.zero_grad()
            (cross_entropy(network(images), labels) + penalty(network)).backward()
            optimizer.step()
        network.eval()
        with torch.inference_mode():
            for images, labels in data.val_dataloader():
                cross_entropy(network(images), labels)
        torch.save([network.state_dict(), optimizer.state_dict()], folder / "last.pt")
    return 1


def stacked(jobs: list[RunSettings], folder: Path) -> int:
    fit_stack([(settings, RunFolder(folder / str(n))) for n, settings in enumerate(jobs)])
    return len(jobs)


def seconds_per_run(
    contender: Callable[[list[RunSettings], Path], int], jobs: list[RunSettings]
) -> float:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        runs = contender(jobs, Path(folder))
        return (time.perf_counter() - started) / runs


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
    options = parser.parse_args()
    quieten()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    common = [f"data={options.data}", f"trainer.max_epochs={options.epochs}"]
    grid = [[f"link.P_max_db={p}", f"channel.K_db={k}", f"seed={seed}"] for p, k, seed in GRID]
    jobs = [parse(RunSettings, plain(compose("train", common + own))) for own in grid]
    steps = options.epochs * len(build_data(jobs[0]).train_dataloader())
    contenders = {
        "stock baseline": stock,
        "one run": single,
        "plain loop": plain_loop,
        "32 stacked": stacked,
    }
    turns = [
        {name: seconds_per_run(contender, jobs) / steps for name, contender in contenders.items()}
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


if __name__ == "__main__":
    main()
