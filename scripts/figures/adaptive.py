"""The two figures of docs/adaptive.md: accuracy on new channels against SNR and coherence time.

    python scripts/figures/adaptive.py OUTPUT

Each point is kept in OUTPUT/points.csv as it finishes, and a second call does only what is left.
Every scheme is tested on the same new channels, each of which carries its share of the test set.
"""

import argparse
import csv
import json
import logging
import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from lightning.pytorch import Callback, Trainer
from torch import nn

from airfc_lightning import retune, runs
from airfc_lightning.coded.tunable_layer import through_quantiser
from airfc_lightning.config.composing import as_current_job, compose
from airfc_lightning.config.overrides import prepare_overrides
from airfc_lightning.config.saved import settings_of
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import InputError, require
from airfc_lightning.physical.medium import Medium
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.reports.records import write_csv, write_json
from airfc_lightning.reports.style import COLOURS, add_title, picture
from airfc_lightning.runs.datasets import load_images
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.job import Job
from airfc_lightning.runs.link_building import build_run_medium
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.coding import Coding
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.link_monitor import LinkMonitor
from airfc_lightning.training.recipe import Recipe
from airfc_lightning.units import from_db, to_db

ENERGY_DB = -20.0
SURFACE_RATE = 0.05
RANDOM = "ris=random"
# Pilots for each sample, over a surface that is never set and so may take as few as it likes.
PILOT_SHARE = 0.25
TITLES = {"mnist": "MNIST", "fashion_mnist": "Fashion-MNIST"}
# What may differ between calls that share a folder.
SELECTIONS = ("output", "data", "seeds", "times", "only")

Point = dict[str, Any]


@dataclass
class Experiment:
    """One data set and seed. A scheme is a method of a power in dB and the link's overrides."""

    options: argparse.Namespace
    data: str
    seed: int

    def adaptive(self, power_db: float, *link: str) -> Point:
        """One model for all the powers."""
        low, high = min(self.options.powers), max(self.options.powers)
        model = self._run("mode=adaptive", f"adaptive.power_range_db=[{low},{high}]", *link)
        return self._score(retune(model, power_db=power_db), ChannelSchedule(1))

    def specialist(self, power_db: float, *link: str) -> Point:
        model = self._run("mode=adaptive", f"link.P_max_db={power_db}", *link)
        return self._score(model, ChannelSchedule(1))

    def centralized(self, power_db: float, *link: str, coherence: int | None = 1) -> Point:
        recipe = "link.budget=per_sample", f"optimizer.surface_lr={SURFACE_RATE}"
        model = self._run("mode=centralized", f"link.P_max_db={power_db}", *recipe, *link)
        return self._score(model, ChannelSchedule(coherence))

    def own_channel(self, power_db: float, *link: str) -> Point:
        return self.centralized(power_db, *link, coherence=None)

    def emulation(self, power_db: float, *link: str) -> Point:
        mode = "mode=emulation", "solver=joint", "solver.objective=task"
        return self._score(self._converted(mode, power_db, link), Emulation(1))

    def coded(self, power_db: float, *link: str) -> Point:
        model = self._converted(("mode=coded",), power_db, link)
        return self._score(model, Coding(1))

    def tuned(self, power_db: float, *link: str) -> Point:
        """Half of the steps train the teacher, and the rest fine-tune it through the quantiser."""
        options = self.options
        model = self._converted(("mode=coded",), power_db, link, share=0.5)
        model = through_quantiser(model, options.pool)
        module = Classifier(model, Recipe(learning_rate=options.rate), self.seed).train()
        # In the teacher's order it would meet only the teacher's half of the images again.
        batches = ImageData(self._images, options.batch_size, self.seed + 1)
        trainer = _trainer(max_epochs=options.epochs, limit_train_batches=0.5, limit_val_batches=0)
        trainer.fit(module, batches)
        return self._score(model, Coding(1))

    def medium(self, power_db: float, *link: str) -> Medium:
        """The medium of a run with these overrides, whose pilots are sent at that power."""
        settings = self._settings(*self._link, f"link.P_max_db={power_db}", *link)
        return build_run_medium(settings, self.options.antennas, self.options.antennas)

    def _converted(
        self, mode: tuple[str, ...], power_db: float, link: tuple[str, ...], share: float = 1.0
    ) -> nn.Module:
        digital = "mode=digital", f"trainer.limit_train_batches={share}"
        self._run(*digital)
        model = self._run(*mode, f"teacher={self._folder(digital)}/checkpoints/last.ckpt")
        return retune(model, power_db=power_db, medium=self.medium(power_db, *link))

    def _run(self, *overrides: str) -> nn.Module:
        """The network of a run, which is done only if its folder lacks it."""
        options, folder = self.options, self._folder(overrides)
        if (folder / "metrics.json").is_file():
            return runs.load(folder).network
        shared = [
            *self._link,
            "network.mixer=true",
            f"link.P_max_db={max(options.powers)}",
            f"data.batch_size={options.batch_size}",
            f"optimizer.lr={options.rate}",
            f"adaptive.pool={options.pool}",
            f"trainer.max_epochs={options.epochs}",
            "trainer.limit_val_batches=1",
            "trainer.limit_test_batches=1",  # The run's own test is not used.
        ]
        job = Job(self._settings(*shared, *overrides), RunFolder(folder), draws=False)
        job.run()
        return job.parts.network.eval()

    def _score(self, model: nn.Module, schedule: Callback) -> Point:
        data, monitor = ImageData(self._images, 1), LinkMonitor()
        batches = data.val_dataloader() if self.options.validate else data.test_dataloader()
        count = len(batches.indices)
        batches = batches.first(count, math.ceil(count / self.options.channels))
        module, trainer = Classifier(model, seed=self.seed), _trainer(callbacks=[schedule, monitor])
        # Validation has channels of its own.
        step = trainer.validate if self.options.validate else trainer.test
        found = step(module, batches, verbose=False)[0]
        return {
            "accuracy": found["val/accuracy" if self.options.validate else "test/accuracy"],
            "radiated_power": monitor.metrics()["link/radiated_power"],
            "bits": monitor.metrics().get("coded/bits"),
        }

    def _folder(self, overrides: tuple[str, ...]) -> Path:
        words = (Path(own).parts[-3] if own.startswith("teacher=") else own for own in overrides)
        name = "_".join(own.split("=")[-1].strip("[]").replace(",", "_") for own in words)
        return self.options.output.absolute() / "runs" / self.data / str(self.seed) / name

    @property
    def _link(self) -> list[str]:
        antennas = self.options.antennas
        sizes = f"link.N_tx={antennas}", f"link.N_rx={antennas}", f"ris.M={self.options.elements}"
        return [f"data={self.data}", f"seed={self.seed}", "channel.K_db=-inf", *sizes]

    @cached_property
    def _images(self) -> Any:
        return load_images(self._settings(*self._link).data)

    @staticmethod
    @cache
    def _settings(*overrides: str) -> RunSettings:
        config = compose("train", prepare_overrides(overrides))
        with as_current_job(config, Path()):
            return settings_of(config, config.hydra)


class Line(NamedTuple):
    label: str
    scheme: Callable[..., Point]
    colour: int
    style: str
    link: tuple[str, ...] = ()


FIGURES = {
    "snr": {
        "adaptive": Line("Adaptive, one model for all powers", Experiment.adaptive, 0, "o-"),
        "specialist": Line("Adaptive, a model for each power", Experiment.specialist, 0, "^--"),
        "random": Line(
            "Adaptive, random surface (control)", Experiment.adaptive, 5, "v:", (RANDOM,)
        ),
        "tuned": Line("Coded, fine-tuned for each power", Experiment.tuned, 1, "s-"),
        "coded": Line("Coded, frozen network", Experiment.coded, 4, "s--"),
        "emulation": Line("Emulation, frozen network", Experiment.emulation, 2, "D--"),
        "centralized": Line("Trained on one channel", Experiment.centralized, 6, "x-"),
        "own": Line("The same, tested on that channel", Experiment.own_channel, 6, "+:"),
    },
    "coherence": {
        "specialist": Line("Adaptive", Experiment.specialist, 0, "o-"),
        "random": Line(
            "Adaptive, random surface (control)", Experiment.specialist, 5, "v:", (RANDOM,)
        ),
        "tuned": Line("Coded, fine-tuned", Experiment.tuned, 1, "s-"),
        "coded": Line("Coded, frozen network", Experiment.coded, 4, "s--"),
        "emulation": Line("Emulation, frozen network", Experiment.emulation, 2, "D--"),
    },
}


def measure(experiment: Experiment, figure: str, line: Line, x: float) -> Point:
    """At the SNR x; or for channels that last x samples, whose energy also pays for the pilots."""
    link, power_db, pilots = line.link, x, 0
    if figure == "coherence":
        options, repeats = experiment.options, 1
        if RANDOM in link:
            repeats = min(math.ceil(PILOT_SHARE * x / options.antennas), options.elements)
        link = (*link, f"impairments.pilots.repeats={repeats}")
        pilots = experiment.medium(ENERGY_DB, *link).pilot_uses
        power_db = round(ENERGY_DB + to_db(x / (x + pilots)), 4)
    point = line.scheme(experiment, power_db, *link)
    share = point.pop("radiated_power") / from_db(power_db)
    return {"power_db": power_db, "pilot_uses": pilots, "radiated_share": share} | point


def collect(options: argparse.Namespace) -> list[Point]:
    """Every point of the folder, once those that were asked for are there."""
    path, points = options.output / "points.csv", []
    if path.is_file():
        points = list(csv.DictReader(path.read_text().splitlines()))
    done = {(p["figure"], p["line"], p["data"], int(p["seed"]), float(p["x"])) for p in points}
    for figure, lines in FIGURES.items():
        for name, line in lines.items():
            if options.only is not None and not {figure, f"{figure}/{name}"} & set(options.only):
                continue
            for data in options.data:
                for seed in options.seeds:
                    experiment = Experiment(options, data, seed)
                    for x in options.powers if figure == "snr" else options.times:
                        place = {"figure": figure, "line": name, "data": data, "seed": seed, "x": x}
                        if tuple(place.values()) not in done:
                            points.append(place | measure(experiment, figure, line, x))
                            write_csv(path, points)
    return points


def summarise(points: list[Point]) -> list[Point]:
    """Means in per cent, with Student's 95% intervals over the seeds."""
    groups = defaultdict(list)
    for point in points:
        groups[point["figure"], point["line"], point["data"], float(point["x"])].append(point)
    rows = []
    for place, group in sorted(groups.items()):
        accuracies = [100 * float(point["accuracy"]) for point in group]
        rows.append(
            dict(zip(("figure", "line", "data", "x"), place, strict=True))
            | {"accuracy": fmean(accuracies), "ci": half_width(accuracies), "seeds": len(group)}
            | {"radiated_share": fmean(float(point["radiated_share"]) for point in group)}
        )
    return rows


def draw(options: argparse.Namespace, figure: str, rows: list[Point]) -> None:
    """A panel for each data set."""
    path, is_snr = options.output / f"adaptive_{figure}.png", figure == "snr"
    with picture(path, size=(8, 4.2), dpi=150) as canvas:
        panels = canvas.subplots(1, len(options.data), sharey=True, squeeze=False)[0]
        for axes, data in zip(panels, options.data, strict=True):
            for name, line in FIGURES[figure].items():
                if own := [row for row in rows if (row["line"], row["data"]) == (name, data)]:
                    x, y, bars = ([row[key] for row in own] for key in ("x", "accuracy", "ci"))
                    look = {"color": COLOURS[line.colour], "lw": 2 if line.style[1:] == "-" else 1}
                    look |= {"elinewidth": 0.7, "capsize": 2, "label": line.label}
                    axes.errorbar(x, y, bars, fmt=line.style, **look)
            ticks = sorted({row["x"] for row in rows})
            axes.set(title=TITLES.get(data, data), xscale="linear" if is_snr else "log")
            axes.set_xlabel(
                "Transmit SNR P/σ² (dB)" if is_snr else "Samples T that a channel lasts"
            )
            axes.set_xticks(ticks, [f"{tick:,g}".replace("-", "−") for tick in ticks])
            axes.minorticks_off()
        panels[0].set(ylabel="Accuracy (%)", ylim=(0, 100))
        canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        subject = "Accuracy on new channels" if is_snr else "Pilots paid from one energy budget"
        add_title(
            canvas, f"{subject} ({options.antennas} antennas, M = {options.elements}, Rayleigh)"
        )


def _trainer(**options: Any) -> Trainer:
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **options)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("output", type=Path, help="the folder for the runs, the tables and the pictures")
    add("--data", nargs="+", default=list(TITLES), help="a panel for each")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add("--powers", nargs="+", type=float, default=[-30.0, -20.0, -10.0, 0.0], help="P/σ² in dB")
    add("--times", nargs="+", type=float, default=[100.0, 1000.0, 10000.0], help="T")
    names = [*FIGURES, *(f"{figure}/{name}" for figure in FIGURES for name in FIGURES[figure])]
    add("--only", nargs="*", choices=names, metavar="FIGURE[/LINE]", help="with none, only draw")
    add("--antennas", type=int, default=8, help="at each end")
    add("--elements", type=int, default=64, help="of the surface")
    add("--channels", type=int, default=10, help="new channels for each seed")
    add("--pool", type=int, default=32, help="channels to train on")
    add("--epochs", type=int, default=1, help="for each scheme in all")
    add("--batch-size", type=int, default=128)
    add("--rate", type=float, default=0.03, help="the learning rate")
    add("--validate", action="store_true", help="score on validation, to choose the rate")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    fixed = {key: value for key, value in vars(options).items() if key not in SELECTIONS}
    record = options.output / "options.json"
    require(
        not record.is_file() or json.loads(record.read_text()) == fixed,
        f"{options.output} holds points of other options, as {record} says. Name another folder.",
    )
    options.output.mkdir(parents=True, exist_ok=True)
    write_json(record, fixed)
    rows = summarise(collect(options))
    write_csv(options.output / "means.csv", rows)
    for figure in FIGURES:
        if own := [row for row in rows if row["figure"] == figure]:
            draw(options, figure, own)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    try:
        main()
    except InputError as error:
        raise SystemExit(str(error)) from None
