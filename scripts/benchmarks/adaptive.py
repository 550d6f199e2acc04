"""What an adaptive link costs on one thread: to set for a new channel, and to train.

    python scripts/benchmarks/adaptive.py WEIGHT_FILE [--key NAME] [--channels 5] [--plot FILE]

Times are the process's CPU time, and the contenders take turns. ``--plot`` also trains three
models, and draws their accuracy against the time that setting the link takes.
"""

import argparse
import gc
import math
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from airfc_lightning import (
    AdaptiveLinear,
    Ageing,
    AlternatingSolver,
    JointSolver,
    ParallelMedium,
    RicianChannel,
    runs,
    solve,
)
from airfc_lightning.console import quieten
from airfc_lightning.data.module import ImageData
from airfc_lightning.files.weights import read_weight
from airfc_lightning.link.penalty import Penalty
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.reports.style import MARKERS, picture
from airfc_lightning.runs.datasets import load_images

LEVELS = [(-math.inf, -30), (10, -20), (10, 10)]  # K and P in dB.
LINK = "data=mnist_sample", "channel.K_db=-inf", "link.P_max_db=-30", "link.budget=per_sample"
ITERATIONS = 0, 1, 3, 10, 30
# Each with one update a millisecond.
WAYS = {"cold": None, "warm, ρ = 0.90": Ageing(100), "warm, ρ = 0.99": Ageing(32)}
SEEDS, NEW_CHANNELS, UPDATES = 3, 10, 20
STEPS, TURNS = 40, 9


def milliseconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return 1e3 * (time.process_time() - started)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def set_link(layer: AdaptiveLinear, warm: bool = False) -> None:
    """All that hardware needs: the surface, F1 and F2."""
    with torch.no_grad():
        layer.refit(warm)
        layer.precoder_matrix(), layer.combiner_matrix()


def compare_setting(weight: Tensor, channels: int) -> None:
    """Mean milliseconds, then the speed against Algorithm 1 with its range over the channels."""
    header("K (dB)", "P (dB)", "Algorithm 1", "joint", "adaptive", "adaptive, 10 iterations")
    n_out, n_in = weight.shape
    for k_db, power_db in LEVELS:
        turns = []
        for seed in range(channels):
            channel = RicianChannel(n_in, n_out, 100, k_db=k_db, seed=seed)
            contenders: list[Callable[[], object]] = [
                partial(solve, weight, ParallelMedium(channel), power_db=power_db, solver=solver)
                for solver in (AlternatingSolver(), JointSolver())
            ]
            for solver in (None, JointSolver(max_iterations=10)):
                layer = AdaptiveLinear(n_in, n_out, channel, power_db=power_db, solver=solver)
                contenders.append(partial(set_link, layer.eval()))
            turns.append(list(map(milliseconds, contenders)))
        paper, *others = np.array(turns).T
        cells = [
            f"{own.mean():.0f} ms, {paper.sum() / own.sum():.1f}× "
            f"({min(paper / own):.0f} to {max(paper / own):.0f})"
            for own in others
        ]
        row(k_db, power_db, f"{paper.mean():.0f} ms", *cells)


def trained(*overrides: str) -> tuple[Any, ImageData]:
    with tempfile.TemporaryDirectory() as folder:
        brief_test = "trainer.limit_test_batches=1"
        run = runs.run(*LINK, *overrides, brief_test, f"hydra.run.dir={folder}")
    return run.network, ImageData(load_images(run.settings.data), run.settings.data.batch_size)


def stepping(*overrides: str) -> tuple[Callable[[], None], Any]:
    network, data = trained(*overrides, "trainer.max_epochs=1", "trainer.limit_train_batches=2")
    batches = list(data.train_dataloader())[:STEPS]
    learnt = [own for own in network.train().parameters() if own.requires_grad]
    optimizer = torch.optim.Adam(learnt, 3e-3, fused=True)
    # Work that both modes share would flatter the ratio, so none is repeated at each step.
    os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"], penalty = "0", Penalty(network, 100, 100)

    def steps() -> None:
        for images, labels in batches:
            optimizer.zero_grad()
            (cross_entropy(network(images), labels) + penalty()).backward()
            optimizer.step()

    steps()
    return steps, network


def compare_steps() -> None:
    header("knowledge", "centralized (ms)", "adaptive (ms)", "ratio", "range", "pool (ms)")
    for name, extra in {
        "perfect": [],
        "−20 dB error": ["impairments.estimation.error_db=-20"],
    }.items():
        fixed = stepping("mode=centralized", *extra)[0]
        adaptive, network = stepping("mode=adaptive", *extra)
        turns = [(milliseconds(fixed), milliseconds(adaptive)) for _ in range(TURNS)]
        ratios = [ours / other for other, ours in turns]
        layer = network.link
        layer.connect(layer.medium)  # It forgets its pool.
        pool = milliseconds(partial(layer.adaptation.draw, layer, 1))
        times = (f"{own / STEPS:.2f}" for own in np.median(turns, 0))
        span = f"{min(ratios):.2f} to {max(ratios):.2f}"
        row(name, *times, f"{median(ratios):.2f}", span, f"{pool:.0f}")


def follow(layer: AdaptiveLinear, ageing: Ageing | None, number: int) -> float:
    """Set the link for a new channel, or along its ageing; the time that setting it once takes."""
    # From random phases, so that a warm start inherits nothing from a longer search.
    layer.connect(ParallelMedium(layer.medium.channel, impairments=[ageing] if ageing else []))
    layer.medium.redraw(number, "test")
    if ageing is None:
        return milliseconds(partial(set_link, layer))
    times = []
    for update in range(number * UPDATES, (number + 1) * UPDATES):
        layer.medium.advance(update, phase="test")
        layer.medium.estimate_again(update)
        times.append(milliseconds(partial(set_link, layer, warm=True)))
    return fmean(times)


def accuracy_and_time(seed: int) -> dict[tuple[str, int], np.ndarray]:
    """The means over the new channels, for one trained model."""
    network, data = trained("mode=adaptive", "trainer.max_epochs=3", f"seed={seed}")
    images, labels = map(torch.cat, zip(*data.test_dataloader(), strict=True))
    layer, found = network.eval().link, defaultdict(list)
    for number in range(NEW_CHANNELS):
        for way, ageing in WAYS.items():
            for iterations in ITERATIONS:
                layer.adaptation.solver = JointSolver(max_iterations=iterations)
                spent = follow(layer, ageing, number)
                layer.noise.restart("test", seed, number)
                with torch.no_grad():
                    is_right = network(images).argmax(1) == labels
                found[way, iterations].append((100 * float(is_right.float().mean()), spent))
    return {key: np.mean(own, 0) for key, own in found.items()}


def plot_accuracy(path: Path) -> None:
    seeds = [accuracy_and_time(seed) for seed in range(SEEDS)]
    control = np.array([own["cold", 0][0] for own in seeds])
    header("start", "iterations", "time (ms)", "accuracy (%)", "gain over random phases")
    with picture(path, size=(8.5, 3.6)) as figure:
        panels = figure.subplots(1, 2)
        for way, marker in zip(WAYS, MARKERS, strict=False):
            accuracy, spent = np.array([[own[way, n] for own in seeds] for n in ITERATIONS]).T
            times, texts = spent.mean(0), []
            for axes, values in zip(panels, (accuracy.T, accuracy.T - control), strict=True):
                means, widths = values.mean(1), [half_width(own.tolist()) for own in values]
                axes.errorbar(times, means, widths, marker=marker, capsize=2, label=way)
                texts.append([f"{m:.1f} ± {w:.1f}" for m, w in zip(means, widths, strict=True)])
            for count, own, *cells in zip(ITERATIONS, times, *texts, strict=True):
                row(way, count, f"{own:.1f}", *cells)
        labels = "Test accuracy (%)", "Gain over random phases (points)"
        for axes, level, label in zip(panels, (control.mean(), 0), labels, strict=True):
            axes.axhline(level, color="grey", linestyle="--", label="random phases")
            axes.set(xscale="log", xlabel="Time to set the link (ms)", ylabel=label)
            axes.set_xticks([2, 5, 10, 20], ["2", "5", "10", "20"])
            axes.set_xticks([], minor=True)
        figure.suptitle("0, 1, 3, 10 and 30 iterations, from left to right; 95% intervals")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weight", type=Path)
    parser.add_argument(
        "--key", help="state_dict.network.link.weight for a checkpoint of mode=digital"
    )
    parser.add_argument("--channels", type=int, default=5)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    if options.channels < 1:
        parser.error("--channels must be at least 1.")
    quieten()
    torch.set_num_threads(1)
    weight = read_weight(options.weight, options.key)
    channel = RicianChannel(*weight.shape[::-1])
    solve(weight, channel)
    set_link(AdaptiveLinear(channel.n_tx, channel.n_rx, channel))
    gc.freeze()  # A full collection over the libraries' objects takes longer than a whole solve.
    compare_setting(weight, options.channels)
    compare_steps()
    if options.plot:
        plot_accuracy(options.plot)


if __name__ == "__main__":
    main()
