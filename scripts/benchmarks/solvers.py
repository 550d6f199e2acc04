"""The solvers side by side, on the same channels and from the same phases, on one thread.

    python scripts/benchmarks/solvers.py WEIGHT_FILE [--key NAME] [--channels 10] [--plot FILE]

It needs the benchmarks extra. The rivals' step sizes are tuned first, on other channels.
"""

import argparse
import gc
import time
from pathlib import Path

import numpy as np
import torch
from rivals import Adam, ConjugateGradient
from torch import Tensor

from airfc_lightning import (
    AlternatingSolver,
    JointSolver,
    ParallelMedium,
    QuantizedSurface,
    RicianChannel,
    solve,
)
from airfc_lightning.files.weights import read_weight
from airfc_lightning.reports.style import picture
from airfc_lightning.solvers.problem import History
from airfc_lightning.solvers.solver import Solver

SETTINGS = [(-20, 10, 1), (-20, 10, 5), (10, 10, 1), (10, 10, 5), (10, 30, 1), (10, 30, 5)]
PAPER, JOINT = AlternatingSolver(), JointSolver()
TIMES = np.geomspace(0.005, 1.5, 60)


class Runs:
    """One method's errors, whole solve times and histories over the channels."""

    def __init__(self) -> None:
        self.errors: list[float] = []
        self.seconds: list[float] = []
        self.histories: list[History] = []

    def error_by(self, seconds: float) -> float:
        """The mean over channels of the best error found by then; infinite before the first."""
        found = (np.array(own.costs)[np.array(own.seconds) <= seconds] for own in self.histories)
        return float(np.mean([costs.min(initial=np.inf) for costs in found]))


def race(
    weight: Tensor,
    solvers: dict[str, Solver],
    seeds: range,
    setting: tuple[int, int, int],
    elements: int = 100,
    bits: int | None = None,
) -> dict[str, Runs]:
    power_db, k_db, surfaces = setting
    runs = {name: Runs() for name in solvers}
    for seed in seeds:
        channel = RicianChannel(*weight.shape[::-1], elements, surfaces, k_db=k_db, seed=seed)
        medium = ParallelMedium(channel, QuantizedSurface(bits) if bits else None)
        for name, solver in solvers.items():
            started = time.perf_counter()
            solution = solve(weight, medium, power_db=power_db, solver=solver)
            runs[name].seconds.append(time.perf_counter() - started)
            runs[name].errors.append(float(solution.sum_error))
            runs[name].histories.append(solution.histories[0])
    return runs


def tuned(
    weight: Tensor, kind: type[Adam | ConjugateGradient], rates: list[float], iterations: int
) -> Solver:
    trials = {str(rate): kind(rate=rate, max_iterations=iterations // 3) for rate in rates}
    runs = race(weight, trials, range(1000, 1002), (10, 10, 1))
    best = min(rates, key=lambda rate: np.mean(runs[str(rate)].errors))
    print(f"{kind.__name__}: rate {best} is the best of {rates}")
    return kind(rate=best, max_iterations=iterations)


def compare_methods(weight: Tensor, seeds: range, plot: Path) -> None:
    solvers = {
        "Algorithm 1": PAPER,
        "Algorithm 1, 50 phase steps": AlternatingSolver(phase_steps=50),
        "Pymanopt's conjugate gradient": tuned(weight, ConjugateGradient, [10, 30, 100, 300], 400),
        "Adam": tuned(weight, Adam, [0.03, 0.1, 0.3, 1.0], 900),
        "joint": JOINT,
        "closed form alone": JointSolver(max_iterations=0),
    }
    with picture(plot, size=(8.5, 3.6)) as figure:
        for axes, surfaces in zip(figure.subplots(1, 2), (1, 5), strict=True):
            runs = race(weight, solvers, seeds, (10, 10, surfaces))
            paper, joint = runs["Algorithm 1"], runs["joint"]
            print(f"\nL = {surfaces}\n| method | error | ms | speed |\n|---|---|---|---|")
            for name, own in runs.items():
                error, seconds = np.mean(own.errors), np.mean(own.seconds)
                ratio = np.mean(paper.seconds) / seconds
                print(f"| {name} | {error:.3f} | {1e3 * seconds:.0f} | {ratio:.1f} |")
                if len(own.histories[0].costs) > 1:
                    axes.plot(np.log10(TIMES), [own.error_by(t) for t in TIMES], label=name)
            fine = np.geomspace(1e-4, 1, 400)
            matched = next(t for t in fine if joint.error_by(t) <= np.mean(paper.errors))
            print(f"Matches Algorithm 1 {np.mean(paper.seconds) / matched:.0f} times sooner")
            rivals = [
                own for name, own in runs.items() if name not in ("joint", "closed form alone")
            ]
            behind = [
                t for t in TIMES if any(own.error_by(t) < joint.error_by(t) for own in rivals)
            ]
            print(f"Times at which a rival is ahead: {np.round(behind, 3).tolist() or 'none'}")
            axes.set(ylim=np.mean(joint.errors) * np.array([0.9, 2.5]))
            axes.set(title=f"L = {surfaces}", xlabel="Time (ms)", ylabel="Sum error")
            axes.set_xticks([-2, -1, 0], ["10", "100", "1000"])
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)


def compare_with_restarts(weight: Tensor, seeds: range) -> None:
    solvers = {"paper": PAPER, "joint": JOINT, "best": JointSolver(tolerance=1e-6, restarts=8)}
    print("\n| P | K | L | Algorithm 1 | joint | best of 8 tight | gap |\n" + "|---" * 7 + "|")
    for setting in SETTINGS:
        paper, joint, best = (
            np.mean(own.errors) for own in race(weight, solvers, seeds, setting).values()
        )
        cells = [*setting, f"{paper:.4g}", f"{joint:.4g}", f"{best:.4g}", f"{joint / best - 1:.1%}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare_sizes(weight: Tensor, seeds: range) -> None:
    small, large = (
        np.mean([own.seconds[-1] / len(own.costs) for own in runs["joint"].histories])
        for runs in (
            race(weight, {"joint": JOINT}, seeds, (10, 10, 1), size) for size in (100, 1000)
        )
    )
    print(f"\nAn iteration takes {large / small:.1f} times as long at M = 1000 as at M = 100")
    one_bit = race(weight, {"joint": JOINT}, seeds, (10, 10, 1), bits=1)["joint"]
    print(f"With one-bit phases the joint solver's error is {np.mean(one_bit.errors):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weight", type=Path)
    parser.add_argument(
        "--key", help="state_dict.network.middle.weight for a checkpoint of mode=digital"
    )
    parser.add_argument("--channels", type=int, default=10)
    parser.add_argument("--plot", type=Path, default=Path("solvers.png"))
    parser.add_argument("--skip-restarts", action="store_true", help="leave out the slowest table")
    options = parser.parse_args()
    torch.set_num_threads(1)
    weight, seeds = read_weight(options.weight, options.key), range(options.channels)
    solve(weight, RicianChannel(*weight.shape[::-1]))
    gc.freeze()  # A full collection over the libraries' objects takes longer than a whole solve.
    compare_methods(weight, seeds, options.plot)
    compare_sizes(weight, seeds)
    if not options.skip_restarts:
        compare_with_restarts(weight, seeds)


if __name__ == "__main__":
    main()
