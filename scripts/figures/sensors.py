"""The figure of docs/results-transmitters.md: accuracy and air time for 1 to 16 sensors.

    python scripts/figures/sensors.py OUTPUT

Each run is kept in OUTPUT/points.csv as it finishes, and a second call does only what is left.
The model is that of examples/sensors.py. Every scheme radiates the same energy for an image.
"""

import argparse
import csv
import runpy
from ast import literal_eval
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import airfc_lightning as airfc
from airfc_lightning.data.mnist import load_sample
from airfc_lightning.link.traffic import wide_energy
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.reports.records import write_csv
from airfc_lightning.reports.style import COLOURS, MARKERS, add_title, picture
from airfc_lightning.training.recipe import Recipe, surface_parameters
from airfc_lightning.units import to_db

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sensors.py"))
ENERGY_DB, BATCH, TEST_DRAWS = -15.0, 250, 4
RECIPE = Recipe(partial(torch.optim.Adam, fused=True), learning_rate=0.02, surface_rate=0.1)
AT_ONCE, IN_TURNS = "at once", "in turns"
PANELS = {
    "Equal energy": (AT_ONCE, IN_TURNS, "random surface", "no surface", "one sensor alone"),
    "Faults, sending at once": (AT_ONCE, "20°", "40°", "40°, met in training", "one silent"),
}

Point = dict[str, Any]


def channel_for(sensors: int, seed: int) -> airfc.Channel:
    return airfc.RicianChannel(16, 8, 64, k_db=0, direct_db=0, seed=seed, transmitters=sensors)


def at_once(
    sensors: int, seed: int, *faults: Any, surface: Any = None, power_db: float = ENERGY_DB
) -> Callable[[int, int], nn.Module]:
    medium = airfc.ParallelMedium(channel_for(sensors, seed), surface, faults)
    options: Any = {"power_db": power_db, "budget": "per_sample", "transmitters": sensors}
    return partial(airfc.AirLinear, medium=medium, seed=seed, **options)


class InTurns(nn.Module):
    """Each sensor has a channel use to itself, and the surface is set anew for each turn."""

    def __init__(self, sensors: int, seed: int, n_in: int, n_out: int) -> None:
        super().__init__()
        first, second, direct = airfc.ParallelMedium(channel_for(sensors, seed)).truth.matrices
        self.turns = nn.ModuleList(
            airfc.AirLinear(
                n_in // sensors,
                n_out,
                airfc.ArrayChannel(own_first, second, own_direct),
                power_db=ENERGY_DB - to_db(sensors),
                budget="per_sample",
                seed=seed * sensors + number,
            )
            for number, (own_first, own_direct) in enumerate(
                zip(first.chunk(sensors, 1), direct.chunk(sensors, 1), strict=True)
            )
        )

    def forward(self, inputs: Tensor) -> Tensor:
        parts = zip(self.turns, inputs.chunk(len(self.turns), 1), strict=True)
        return torch.stack([turn(own) for turn, own in parts]).sum(0) / len(self.turns) ** 0.5


class Experiment:
    """One number of sensors and one seed, which fixes the channel, the weights and the noise."""

    def __init__(self, sensors: int, seed: int, epochs: int) -> None:
        self.sensors, self.seed, self.epochs = sensors, seed, epochs
        self.data = load_sample("mnist")

    def points(self, scheme: str) -> Iterator[tuple[str, Point]]:
        """Train one scheme, and give its test and those of the faults that it never met."""
        sensors, link = self.sensors, partial(at_once, self.sensors, self.seed)
        rows, columns = EXAMPLE["GRIDS"][sensors]
        central, numbers = (rows - 1) // 2 * columns + (columns + 1) // 2, range(1, sensors + 1)
        others = airfc.Silence([own for own in numbers if own != central])
        makers: dict[str, Callable[[], Any]] = {
            AT_ONCE: link,
            IN_TURNS: lambda: partial(InTurns, sensors, self.seed),
            "random surface": lambda: link(surface=airfc.RandomSurface()),
            "no surface": lambda: link(surface=airfc.NoSurface()),
            "one sensor alone": lambda: link(others, power_db=ENERGY_DB + to_db(sensors)),
            "40°, met in training": lambda: link(airfc.SyncError(40)),
        }
        model = self._trained(makers[scheme]())
        yield scheme, self._tested(model)
        if scheme != AT_ONCE:
            return

        def under(fault: Any) -> Point:
            faulty = self._built(link(fault))
            faulty.load_state_dict(faulty.state_dict() | model.state_dict())
            return self._tested(faulty)

        for degrees in (20, 40):
            yield f"{degrees}°", under(airfc.SyncError(degrees))
        if sensors > 1:
            each = [under(airfc.Silence([number])) for number in numbers]
            yield "one silent", {key: fmean(own[key] for own in each) for key in each[0]}

    def _built(self, link: Any) -> Any:
        torch.manual_seed(self.seed)
        return EXAMPLE["SensorClassifier"](link, self.sensors)

    def _trained(self, link: Any) -> nn.Module:
        model, train = self._built(link), self.data.train
        for name, parameter in model.named_parameters():
            if name.endswith("log_share"):  # Every device spends exactly its budget.
                parameter.requires_grad_(False)
        optimizer = RECIPE.optimizer(RECIPE.groups(model.parameters(), surface_parameters(model)))
        orders = [torch.randperm(len(train)).split(BATCH) for _ in range(self.epochs)]
        batches = [batch for order in orders for batch in order]
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
        for batch in batches:
            optimizer.zero_grad()
            cross_entropy(model(train.images[batch] / 255), train.labels[batch]).backward()
            optimizer.step()
            decay.step()
        return model

    @torch.no_grad()
    def _tested(self, model: nn.Module) -> Point:
        """The accuracy, with the channel uses and the energy that were seen on the air."""
        sent, test = [], self.data.test
        for link in model.eval().modules():
            if isinstance(link, airfc.AirLinear):
                link.listeners = [lambda passed: sent.append(passed.radiated)]
        hits = [model(test.images / 255).argmax(1) == test.labels for _ in range(TEST_DRAWS)]
        images = TEST_DRAWS * len(test)
        return {
            "accuracy": 100 * float(torch.cat(hits).float().mean()),
            "uses": sum(map(len, sent)) / images,
            "energy_db": to_db(sum(map(wide_energy, sent)) / images),
        }


def read_points(path: Path) -> list[Point]:
    """The runs that an earlier call has finished."""
    rows = csv.DictReader(path.read_text("utf-8").splitlines() if path.exists() else [])
    return [
        {key: text if key == "scheme" else literal_eval(text) for key, text in row.items()}
        for row in rows
    ]


def summarise(points: list[Point]) -> list[Point]:
    """The mean over the seeds of each point, and half the width of the accuracy's interval."""
    groups = defaultdict(list)
    for point in points:
        groups[point["scheme"], point["sensors"]].append(point)
    return [
        {"scheme": scheme, "sensors": sensors, "seeds": len(own)}
        | {key: fmean(row[key] for row in own) for key in ("accuracy", "uses", "energy_db")}
        | {"accuracy_ci": half_width([row["accuracy"] for row in own])}
        for (scheme, sensors), own in sorted(groups.items())
    ]


def draw(rows: list[Point], path: Path) -> None:
    with picture(path, size=(10, 4.3)) as figure:
        *panels, cost = every = figure.subplots(1, 3, width_ratios=(3, 3, 2))
        plots = [
            (axes, *panel, "accuracy") for axes, panel in zip(panels, PANELS.items(), strict=True)
        ]
        for axes, title, schemes, key in (*plots, (cost, "Air time", (AT_ONCE, IN_TURNS), "uses")):
            for scheme, colour, marker in zip(schemes, COLOURS, MARKERS, strict=False):
                own = [row for row in rows if row["scheme"] == scheme]
                x, y = ([row[name] for row in own] for name in ("sensors", key))
                bars = [row.get(f"{key}_ci", 0) for row in own]
                style = {"color": colour, "marker": marker, "capsize": 2}
                line = "-" if scheme in PANELS["Equal energy"] else "--"
                axes.errorbar(x, y, bars, linestyle=line, label=scheme, **style)
            axes.set(title=title, xlabel="Sensors K", xscale="log")
            axes.set_ylabel("Channel uses per image" if key == "uses" else "Test accuracy (%)")
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
        for axes in every:
            axes.set_xticks(list(EXAMPLE["GRIDS"]), list(EXAMPLE["GRIDS"]))
            axes.minorticks_off()
        seeds = min(row["seeds"] for row in rows)
        add_title(figure, f"MNIST sample in K patches; means and 95% intervals of {seeds} seeds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--sensors", type=int, nargs="+", default=list(EXAMPLE["GRIDS"]))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=10)
    options = parser.parse_args()
    torch.set_num_threads(1)
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "points.csv"
    points = read_points(path)
    if any(point["epochs"] != options.epochs for point in points):
        parser.error(f"{path} was made with other --epochs. Name another folder.")
    done = {(own["scheme"], own["sensors"], own["seed"]) for own in points}
    for seed in range(options.seeds):
        for sensors in options.sensors:
            experiment = Experiment(sensors, seed, options.epochs)
            for scheme in (*PANELS["Equal energy"], "40°, met in training"):
                if (scheme, sensors, seed) not in done:
                    run = {"sensors": sensors, "seed": seed, "epochs": options.epochs}
                    points += [{"scheme": n} | run | own for n, own in experiment.points(scheme)]
                    write_csv(path, points)
    write_csv(options.output / "sensors.csv", rows := summarise(points))
    draw(rows, options.output / "sensors.png")


if __name__ == "__main__":
    main()
