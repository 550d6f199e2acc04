"""Connected and amplifying surfaces: ``python surfaces.py WEIGHT_FILE [CHANNELS]``."""

import math
import sys
import time
from pathlib import Path

import torch
from torch import Tensor

from airfc_lightning import (
    ActiveSurface,
    ConnectedSurface,
    ParallelMedium,
    RicianChannel,
    Surface,
    UnitSurface,
    solve,
)
from airfc_lightning.files.weights import read_matrix

ELEMENTS = 100
# The total power and the path gain, in dB.
BUDGETS = ((70, -100), (70, -80), (70, -60), (10, 0))


def measure(
    weight: Tensor, surface: Surface, channels: int, total_db: float = 10, gain_db: float = 0
) -> tuple[float, float, float]:
    """The mean error, iterations and CPU seconds. An amplifier gets half of the total power."""
    channel = RicianChannel(weight.shape[1], weight.shape[0], ELEMENTS, k_db=10, gain_db=gain_db)
    power_db = total_db - 10 * math.log10(2 if surface.amplifies else 1)
    started = time.process_time()
    found = solve(
        weight, ParallelMedium(channel, surface), power_db=power_db, realisations=channels
    )
    seconds = (time.process_time() - started) / channels
    iterations = sum(len(history.costs) - 1 for history in found.histories) / channels
    return float(found.sum_error.mean()), iterations, seconds


def compare(name: str, weight: Tensor, surface: Surface, channels: int, *budget: float) -> None:
    """Print a surface beside the passive diagonal one, on the same channels."""
    plain_error, _, plain_seconds = measure(weight, UnitSurface(), channels, *budget)
    error, iterations, seconds = measure(weight, surface, channels, *budget)
    print(
        f"{name}: {error:.4g} against {plain_error:.4g} ({error / plain_error - 1:+.1%}), "
        f"{iterations:.0f} iterations, {1e3 * seconds:.0f} ms against {1e3 * plain_seconds:.0f} "
        f"({seconds / plain_seconds:.1f} times)",
        flush=True,
    )


def main() -> None:
    torch.set_num_threads(1)
    weight = read_matrix(Path(sys.argv[1]), "weight")
    channels = int(sys.argv[2]) if len(sys.argv) > 2 else 10
    measure(weight, ConnectedSurface(1), 1)  # Imports SciPy, and starts autograd.
    for group in (2, 4, 10, 100):
        compare(f"g = {group}", weight, ConnectedSurface(group), channels)
    for budget in BUDGETS:
        compare(f"active at {budget} dB", weight, ActiveSurface(), channels, *budget)


if __name__ == "__main__":
    main()
