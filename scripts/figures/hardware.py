"""The figure of docs/results-hardware.md: what each imperfection costs, ignored and designed for.

    python scripts/figures/hardware.py OUTPUT --table varactor.csv --touchstone surface.s54p

Each run keeps its folder below OUTPUT, and a second call does only the runs that are left.
"""

import argparse
import logging
import math
import warnings
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from airfc_lightning import (
    ArrayChannel,
    Channel,
    DirectMedium,
    ParallelMedium,
    Solution,
    Surface,
    TableSurface,
    TouchstoneChannel,
    solve,
)
from airfc_lightning.config.composing import as_current_job, compose
from airfc_lightning.config.overrides import prepare_overrides
from airfc_lightning.config.saved import settings_of
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.reports.records import read_metrics, write_csv
from airfc_lightning.reports.style import COLOURS, add_title, picture
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.job import Job
from airfc_lightning.seeding import stream
from airfc_lightning.units import from_db, to_db

POWER_DB = -15.0
LINK = "link.N_tx=8", "link.N_rx=8", "ris.M=64", "channel.K_db=-inf", f"link.P_max_db={POWER_DB}"
TRAINED = "mode=centralized", "link.budget=per_sample", "optimizer.surface_lr=0.05"
EMULATED = "mode=emulation", "solver=joint", "solver.objective=task", "channel.coherence=null"
SOLVED_LEVELS = {"power_db": 60.0, "noise_db": 0.0}
TRAINED_LABELS = {
    "table": "Measured\nvaractor",
    "amplifier": "Amplifier,\nno back-off",
    "dac": "1-bit\nDAC",
    "adc": "1-bit\nADC",
    "chain": "3-bit DAC, ADC;\n3 dB back-off",
}
SOLVED_LABELS = {"coupling": "Mutual\ncoupling", "table": "Measured\nvaractor", "both": "Both"}
SCHEMES = {
    "ignored": ("Ignored", COLOURS[1], "s"),
    "ends": ("Ignored; F1, F2 solved again", COLOURS[2], "^"),
    "designed": ("Designed for", COLOURS[0], "o"),
    "control": ("Ideal link at equal radiated power", "grey", "D"),
    "random": ("Random surface", "grey", "v"),
}

Point = dict[str, Any]
Points = dict[tuple[str, str], Point]


class SlightlyLossy(Surface):
    """Any phase, at a loss of 0.5 dB. Lossless coupled elements would resonate without limit."""

    def forward(self, setting: Tensor) -> Tensor:
        return from_db(-0.5) ** 0.5 * torch.exp(1j * setting)


def imperfections(table: Path) -> dict[str, tuple[str, ...]]:
    """The overrides of each."""
    dac, amplifier, adc = (
        f"impairments.{key}=" for key in ("dac.bits", "amplifier.backoff_db", "adc.bits")
    )
    return {
        "table": ("ris=table", f"ris.path={table.absolute()}"),
        "amplifier": (f"{amplifier}0",),
        "dac": (f"{dac}1",),
        "adc": (f"{adc}1",),
        "chain": (f"{dac}3", f"{amplifier}3", f"{adc}3"),
    }


def run(folder: Path, *overrides: str, command: str = "train") -> Point:
    """A run's figures; it is done only if its folder lacks them."""
    files = RunFolder(folder)
    if not files.metrics.is_file():
        config = compose(command, prepare_overrides(overrides))
        with as_current_job(config, folder):
            Job(settings_of(config, config.hydra), files, draws=False).run()
    metrics: Any = read_metrics(files.metrics)
    share = metrics["link/radiated_power"] / from_db(POWER_DB)
    return {"accuracy": 100 * metrics["test/accuracy"], "radiated_share": share}


def measure_trained(options: argparse.Namespace, seed: int) -> Points:
    """A network's accuracy under every imperfection and scheme, on one seed's channel."""
    folder = options.output.absolute() / "runs" / str(seed)
    recipe = f"data={options.data}", f"trainer.max_epochs={options.epochs}", "network.mixer=true"
    shared = *LINK, *recipe, f"seed={seed}", "data.batch_size=64", "trainer.limit_val_batches=1"
    points = {
        ("ideal", "designed"): run(folder / "ideal", *shared, *TRAINED),
        ("ideal", "emulated"): run(folder / "ideal_emulated", *shared, *EMULATED),
    }
    ideal = f"checkpoint={RunFolder(folder / 'ideal').checkpoint}"
    for name, flaw in imperfections(options.table).items():
        points[name, "ignored"] = run(folder / f"{name}_ignored", ideal, *flaw, command="eval")
        points[name, "designed"] = own = run(folder / name, *shared, *TRAINED, *flaw)
        points[name, "emulated"] = run(folder / f"{name}_emulated", *shared, *EMULATED, *flaw)
        points[name, "control"] = points["ideal", "designed"]
        if name not in ("table", "adc"):  # The others radiate less.
            change_db = to_db(own["radiated_share"] / points[name, "control"]["radiated_share"])
            weaker = *shared, *TRAINED, f"link.P_max_db={POWER_DB + change_db:.3f}"
            points[name, "control"] = run(folder / f"{name}_control", *weaker)
    return points


def measure_solved(options: argparse.Namespace, seed: int) -> Points:
    """The true error of links that are solved for one seed's random weight."""
    plain, coupled = (
        TouchstoneChannel(
            options.touchstone,
            tx_ports=options.tx_ports,
            rx_ports=options.rx_ports,
            carrier_hz=options.carrier_hz,
            coupling=coupling,
            seed=seed,
        )
        for coupling in (False, True)
    )
    shape, generator = (plain.n_rx, plain.n_tx), stream(seed, "weight")
    weight = torch.randn(shape, dtype=torch.complex128, generator=generator)
    phases = math.tau * torch.rand(plain.surface_sizes, dtype=torch.float64, generator=generator)
    usual, table = SlightlyLossy(), TableSurface(options.table)

    def solved(channel: Channel, surface: Surface) -> Solution:
        return solve(weight, ParallelMedium(channel, surface), **SOLVED_LEVELS)

    def matrix_of(channel: Channel, reflection: Tensor) -> Tensor:
        return ParallelMedium(channel).double().truth.matrix(reflection)

    def error(matrix: Tensor, ends: Solution | None = None) -> Point:
        """‖F2 H F1 − W‖² + σ²‖F2‖² over ‖W‖², where σ² is 1; by default with the best ends."""
        ends = ends or solve(weight, DirectMedium(ArrayChannel(hd=matrix)), **SOLVED_LEVELS)
        f1, f2 = ends.precoder[0], ends.combiner[0]
        total = (f2 @ matrix @ f1 - weight).norm() ** 2 + f2.norm() ** 2
        return {"error_db": to_db(float(total / weight.norm() ** 2))}

    naive = solved(plain, usual)
    points = {("ideal", "designed"): error(matrix_of(plain, naive.reflection[0]), naive)}
    for name, channel, surface in (
        ("coupling", coupled, usual),
        ("table", plain, table),
        ("both", coupled, table),
    ):
        setting = naive.setting if surface is usual else table.nearest(naive.reflection)
        kept, designed = surface(setting[0]), solved(channel, surface)
        at_random = surface(surface.setting_for(phases))
        points[name, "ignored"] = error(matrix_of(channel, kept), naive)
        points[name, "ends"] = error(matrix_of(channel, kept))
        points[name, "designed"] = error(matrix_of(channel, designed.reflection[0]), designed)
        points[name, "random"] = error(matrix_of(channel, at_random))
    return points


def summarise(seeds: list[Points], figure: str) -> list[Point]:
    """Means with Student's 95% intervals over the seeds, and paired changes against others."""
    rows = []
    for name, scheme in seeds[0]:
        values = [own[name, scheme][figure] for own in seeds]
        row = {"imperfection": name, "scheme": scheme, "seeds": len(seeds)}
        row |= {
            key: fmean(own[name, scheme][key] for own in seeds) for key in seeds[0][name, scheme]
        }
        row["ci"] = half_width(values)
        others = {other: (name, other) for other in SCHEMES} | {"ideal": ("ideal", "designed")}
        if scheme == "emulated":
            others = {"ideal": ("ideal", scheme)}
        for other, key in others.items():
            if key in seeds[0]:
                changes = [
                    value - own[key][figure] for value, own in zip(values, seeds, strict=True)
                ]
                row |= {f"minus_{other}": fmean(changes), f"minus_{other}_ci": half_width(changes)}
        rows.append(row)
    return rows


def draw(axes: Any, rows: list[Point], figure: str, labels: dict[str, str]) -> None:
    """A column for each imperfection, with the ideal link as a band."""
    found = {(row["imperfection"], row["scheme"]): row for row in rows}
    mean, width = (found["ideal", "designed"][key] for key in (figure, "ci"))
    axes.axhline(mean, color="black", lw=1, label="Ideal link")
    axes.axhspan(mean - width, mean + width, color="black", alpha=0.08, lw=0)
    schemes = [scheme for scheme in SCHEMES if ("table", scheme) in found]
    for number, scheme in enumerate(schemes):
        label, colour, marker = SCHEMES[scheme]
        y, bars = ([found[name, scheme][key] for name in labels] for key in (figure, "ci"))
        x = [place + 0.18 * (number - (len(schemes) - 1) / 2) for place in range(len(labels))]
        axes.errorbar(x, y, bars, fmt=marker, ms=4, color=colour, capsize=2, lw=0.8, label=label)
    axes.set_xticks(range(len(labels)), labels.values(), fontsize=8)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, fontsize=8, frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("output", type=Path, help="the folder for the runs, the table and the picture")
    add("--table", type=Path, required=True, help="a measured element")
    add("--touchstone", type=Path, required=True, help="antennas and a coupled surface")
    add("--tx-ports", nargs="+", type=int, default=[1, 2, 3])
    add("--rx-ports", nargs="+", type=int, default=[4, 5, 6])
    add("--carrier-hz", type=float, default=3.5e9)
    add("--data", default="mnist")
    add("--epochs", type=int, default=2)
    add("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    add("--weights", type=int, default=10, help="how many random weights are solved")
    options = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    trained = summarise([measure_trained(options, seed) for seed in options.seeds], "accuracy")
    write_csv(options.output / "trained.csv", trained)
    solved = [measure_solved(options, seed) for seed in range(options.weights)]
    write_csv(options.output / "solved.csv", rows := summarise(solved, "error_db"))
    with picture(options.output / "hardware.png", size=(10, 4.4), dpi=130) as canvas:
        left, right = canvas.subplots(1, 2, width_ratios=(5, 3.5))
        draw(left, trained, "accuracy", TRAINED_LABELS)
        left.set(ylabel="Test accuracy (%)", title="A trained network, on a Rayleigh channel")
        draw(right, rows, "error_db", SOLVED_LABELS)
        right.set(
            ylabel="Relative error (dB; lower is better)",
            title="A solved link, on a simulated surface",
        )
        add_title(canvas, "What each imperfection costs, in simulation (95% intervals)")


if __name__ == "__main__":
    main()
