"""The joint solver with small transceivers: ``python transceivers.py WEIGHT_FILE [CHANNELS]``."""

import math
import sys
import time
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor
from torch.profiler import profile

from airfc_lightning import JointSolver, RicianChannel, solve
from airfc_lightning.choices import TransceiverName
from airfc_lightning.files.weights import read_matrix
from airfc_lightning.solvers.costs import gains

SCALING_ITERATIONS = 60


def measure(
    weight: Tensor,
    elements: int,
    k_db: float,
    channels: int,
    kind: TransceiverName = "scalar",
    max_iterations: int = 5000,
) -> str:
    """Means over channels, in the CPU time of this process."""
    channel = RicianChannel(weight.shape[1], weight.shape[0], elements, k_db=k_db)
    solver = JointSolver(max_iterations=max_iterations)
    started = time.process_time()
    found = solve(weight, channel, solver=solver, realisations=channels, transceiver=kind)
    seconds = (time.process_time() - started) / channels
    iterations = sum(len(history.costs) - 1 for history in found.histories) / channels
    relative = found.sum_error.mean() / weight.abs().square().sum()
    return (
        f"{list(weight.shape)} {kind}, M = {elements}, K = {k_db} dB: {relative:.3%}, "
        f"{iterations:.0f} iterations, {seconds:.2f} s, {1e3 * seconds / iterations:.1f} ms each"
    )


def peak_megabytes(weight: Tensor, elements: int) -> float:
    """The most that the tensors of a short solve hold at once."""
    with profile(profile_memory=True) as record:
        measure(weight, elements, 0, 1, max_iterations=4)
    held = peak = 0
    for event in sorted(record.events(), key=lambda event: event.time_range.start):
        held += event.self_cpu_memory_usage
        peak = max(peak, held)
    return peak / 1e6


def main() -> None:
    torch.set_num_threads(1)
    weight = read_matrix(Path(sys.argv[1]), "weight")
    channels = int(sys.argv[2]) if len(sys.argv) > 2 else 2
    measure(weight, 100, 0, 1, max_iterations=2)  # Imports SciPy.
    for kind in ("scalar", "diagonal"):
        print(measure(weight[:10, :16], 320, -math.inf, 10, kind), flush=True)
        for k_db in (0, 10):
            print(measure(weight, 4800, k_db, channels, kind), flush=True)
    with patch.object(gains, "STIFF_RATIO", math.inf):
        print("No warm-up:", measure(weight, 4800, 10, channels, max_iterations=200), flush=True)
    for elements in (1000, 10000):
        timing = measure(weight, elements, 0, 1, max_iterations=SCALING_ITERATIONS)
        print(f"{timing}, {peak_megabytes(weight, elements):.1f} MB", flush=True)


if __name__ == "__main__":
    main()
