"""How a wideband link's cost grows with its subcarriers, and what solving for the band gains.

    python scripts/benchmarks/wideband.py WEIGHT_FILE [--key NAME] [--channels 5] [--plot FILE]

Times are CPU time on one thread, with the sizes taking turns. Memory is the peak of what PyTorch
allocates during the call.
"""

import argparse
import math
import time
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path
from statistics import fmean, median

import torch
from torch import Tensor
from torch.profiler import profile

from airfc_lightning import (
    AirLinear,
    ArrayChannel,
    JointSolver,
    ParallelMedium,
    RicianChannel,
    solve,
)
from airfc_lightning.files.weights import read_weight
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.reports.style import MARKERS, picture
from airfc_lightning.seeding import stream
from airfc_lightning.solvers.costs.pooled import PooledCost
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.units import to_db

SIZES = (41, 410), (102, 1024), (409, 4096)
LINKS = (1, 64), (4, 16)  # Antennas at each end, and subcarriers.
SPREADS_NS = 0, 30, 100, 300, 1000
SPACING_HZ, POWER_DB, ELEMENTS, TURNS = 30e3, -10, 64, 15
WAYS = "solved for the band", "for its centre", "random phases"


def medium_of(antennas: int, subcarriers: int, spread_s: float, seed: int = 0) -> ParallelMedium:
    band = {"subcarriers": subcarriers, "delay_spread_s": spread_s, "prefix_s": 7e-6}
    channel = RicianChannel(antennas, antennas, ELEMENTS, k_db=-math.inf, seed=seed, **band)
    return ParallelMedium(channel)


def solver_iteration(weight: Tensor, subcarriers: int) -> Callable[[], object]:
    medium = medium_of(4, subcarriers, 100e-9)
    posed = medium, weight[None], 0.1, 1.0, Weighting()
    cost, v = PooledCost(Problem.on(*posed, starts=[], tunable=True)), medium.reflection().detach()
    return lambda: cost.value_and_gradient(v.to(torch.complex128))


def training_step(weight: Tensor, subcarriers: int) -> Callable[[], object]:
    layer = AirLinear(*weight.shape[::-1], medium_of(4, subcarriers, 100e-9), budget="per_sample")
    optimizer, inputs = torch.optim.Adam(layer.parameters()), torch.randn(32, weight.shape[1])

    def step() -> None:
        optimizer.zero_grad()
        layer(inputs).abs().square().mean().backward()
        optimizer.step()

    return step


def seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def peak_bytes(work: Callable[[], object]) -> int:
    with profile(profile_memory=True) as seen:
        work()
    changes = [own for own in seen.profiler.kineto_results.events() if own.name() == "[memory]"]
    return max(accumulate(own.nbytes() for own in sorted(changes, key=lambda e: e.start_ns())))


def print_growth(weight: Tensor) -> None:
    print("| | subcarriers | ms | time grows | memory grows |\n|---|---|---|---|---|")
    for make in (solver_iteration, training_step):
        for sizes in SIZES:
            works = [make(weight, size) for size in sizes]
            turns = [[seconds(work) for work in works] for _ in range(TURNS + 1)][1:]
            few, many = (median(own) for own in zip(*turns, strict=True))
            small, large = map(peak_bytes, works)
            print(
                f"| {make.__name__.replace('_', ' ')} | {sizes[0]} to {sizes[1]} | {1e3 * few:.1f} "
                f"to {1e3 * many:.1f} | {many / few:.1f} | {large / small:.1f} |"
            )


def errors(weight: Tensor, medium: ParallelMedium) -> list[float]:
    """The band's sum error with the surface set in each of the ways, and the ends solved for it."""
    count, search = medium.ofdm_band.subcarriers, JointSolver(max_iterations=100)
    hops = (hop[count // 2] for hop in medium.truth.hops)
    centre = ArrayChannel(*hops, h1_axes="mt", h2_axes="rm")
    for_centre = solve(weight, centre, power_db=POWER_DB, solver=search, uses=count).setting
    ends_only = JointSolver(max_iterations=0)
    return [
        float(solve(weight, medium, power_db=POWER_DB, realisations="present", **way).sum_error)
        for way in (
            {"solver": search},
            {"solver": ends_only, "start": for_centre},
            {"solver": ends_only},
        )
    ]


def with_equal_taps(antennas: int, subcarriers: int, seed: int) -> ParallelMedium:
    """Each hop has four Rayleigh taps of equal power, one sample apart."""
    medium = medium_of(antennas, subcarriers, 0, seed)
    turns = medium.ofdm_band.turns(torch.arange(4) / (subcarriers * SPACING_HZ)) / 2
    generator = stream(seed, "taps")
    taps = (
        torch.randn(4, *hop.shape[1:], dtype=turns.dtype, generator=generator)
        for hop in medium.truth.hops
    )
    medium.true_channel.write([torch.tensordot(turns, own, 1) for own in taps])
    return medium


def by_way(
    weight: Tensor, media: list[ParallelMedium], scale: Callable[[float], float] = float
) -> list[tuple[float, float]]:
    each = zip(*(map(scale, errors(weight, medium)) for medium in media), strict=True)
    return [(fmean(own), half_width(own)) for own in each]


def print_row(label: str, found: list[tuple[float, float]]) -> None:
    print(f"| {label} |", " | ".join(f"{mean:.2f} ± {half:.2f}" for mean, half in found), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weight", type=Path)
    parser.add_argument("--key")
    parser.add_argument("--channels", type=int, default=5)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    weight, seeds = read_weight(options.weight, options.key).cdouble(), range(options.channels)
    print_growth(weight)
    print(f"\n| sum error | {' | '.join(WAYS)} |\n|---|---|---|---|")
    with picture(*filter(None, [options.plot]), size=(7, 3)) as figure:
        for axes, (antennas, count) in zip(figure.subplots(1, 2), LINKS, strict=True):
            link = f"{antennas}×{antennas} antennas, {count} subcarriers"
            media = [with_equal_taps(antennas, count, seed) for seed in seeds]
            print_row(f"{link}, four equal taps", by_way(weight, media))
            curves = []
            for spread in SPREADS_NS:
                media = [medium_of(antennas, count, spread * 1e-9, seed) for seed in seeds]
                curves.append(by_way(weight, media, to_db))
                print_row(f"{link}, {spread} ns, in dB", curves[-1])
            for way, marker, points in zip(WAYS, MARKERS, zip(*curves, strict=True), strict=False):
                means, halves = zip(*points, strict=True)
                axes.errorbar(SPREADS_NS, means, halves, marker=marker, label=way, capsize=2)
            axes.set_xscale("symlog", linthresh=SPREADS_NS[1], linscale=0.5)
            axes.set_xticks(SPREADS_NS, map(str, SPREADS_NS))
            axes.set(
                title=link, xlabel="RMS delay spread of each hop (ns)", ylabel="Sum error (dB)"
            )
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    main()
