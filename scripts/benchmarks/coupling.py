"""What it costs to solve a link without its surface's mutual coupling.

    python scripts/benchmarks/coupling.py FILE.s54p [--loss-db 0.5] [--seeds 10]

Each seed has its own complex Gaussian weight and its own first phases. Errors are on the true
channel, in dB relative to ‖W‖², with 95% intervals over the seeds.
"""

import argparse
from dataclasses import replace
from statistics import fmean

import torch
from torch import Tensor

from airfc_lightning import (
    ArrayChannel,
    Channel,
    Impairment,
    JointSolver,
    ParallelMedium,
    PhaseError,
    Realisation,
    Solution,
    TouchstoneChannel,
    solve,
)
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.seeding import stream
from airfc_lightning.units import from_db, to_db

ONLY_THE_ENDS = JointSolver(max_iterations=0)


class UnknownCoupling(Impairment):
    """Signals meet the coupling, and the designer believes that there is none."""

    def estimate(self, known: Realisation, generator: torch.Generator) -> Realisation:
        return replace(known, coupling=torch.zeros_like(known.coupling))


def with_loss(truth: Realisation, loss_db: float, seed: int) -> Channel:
    """Elements that reflect a·v give the same H as lossless ones with a·H1 and a·G."""
    amplitude, (h1, h2) = from_db(-loss_db) ** 0.5, truth.hops
    return ArrayChannel(amplitude * h1, h2, truth.direct, g=amplitude * truth.coupling, seed=seed)


def errors_db(weight: Tensor, channel: Channel, power_db: float) -> dict[str, float]:
    def solved(*impairments: Impairment, **options: object) -> Solution:
        medium = ParallelMedium(channel, impairments=impairments)
        return solve(weight, medium, power_db=power_db, **options)

    aware, unaware = solved(), solved(UnknownCoupling())
    found = {
        "with G": aware,
        "without G": unaware,
        "without G, ends fitted to the true H": solved(start=unaware.setting, solver=ONLY_THE_ENDS),
        "random phases, ends fitted to the true H": solved(solver=ONLY_THE_ENDS),
        "with G, 1° of phase error": solved(
            PhaseError(1), start=aware.setting, solver=ONLY_THE_ENDS
        ),
    }
    energy = float(weight.abs().square().sum())
    return {way: to_db(float(own.sum_error) / energy) for way, own in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path")
    parser.add_argument("--tx-ports", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--rx-ports", type=int, nargs="+", default=[4, 5, 6])
    parser.add_argument("--carrier-hz", type=float, default=3.5e9)
    parser.add_argument("--power-db", type=float, default=60, help="P/σ²")
    parser.add_argument("--loss-db", type=float, default=0, help="of each element's reflection")
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    torch.set_num_threads(1)
    ends = {"tx_ports": given.tx_ports, "rx_ports": given.rx_ports}
    truth = ParallelMedium(TouchstoneChannel(given.path, carrier_hz=given.carrier_hz, **ends)).truth
    rows = []
    for seed in range(given.seeds):
        generator = stream(seed, "weight")
        weight = torch.randn(truth.direct.shape, dtype=torch.complex128, generator=generator)
        rows.append(errors_db(weight, with_loss(truth, given.loss_db, seed), given.power_db))
    columns = {way: [row[way] for row in rows] for way in rows[0]}
    for way in list(columns)[1:4]:
        columns[f"gain over {way}"] = [row[way] - row["with G"] for row in rows]
    for name, own in columns.items():
        print(
            f"{name}: {fmean(own):.1f} ± {half_width(own):.1f} ({min(own):.1f} to {max(own):.1f})"
        )


if __name__ == "__main__":
    main()
