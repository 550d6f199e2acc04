"""From figure configs to the jobs that they need."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import yaml
from hydra.errors import HydraException
from pydantic import Field

from airfc_lightning.config.composing import compose, conf_folder, plain
from airfc_lightning.config.dbm import warn_if_normalised, with_db_keys
from airfc_lightning.config.flat import flatten, unflatten
from airfc_lightning.config.saved import with_last_checkpoints
from airfc_lightning.config.schema import (
    AbsolutePath,
    Count,
    LinkSettings,
    RunSettings,
    Section,
    parse,
)
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.modes import MODES
from airfc_lightning.reproduction.spec import FigureSet, FigureSpec, KnownWeight, Overrides, Variant

_LINK_GROUPS = ("ris", "medium", "channel", "solver")
_GROUPS = ("mode", "data", *_LINK_GROUPS)
SOLVED_RESULTS = {
    "solve/relative_error_db": "Relative error (dB)",
    "link/loss_db": "Power lost (dB)",
}


class Budget(Section):
    """How much work each point gets; ``data`` maps a figure's data set to the one to use."""

    name: str
    note: str
    seeds: Count
    data: dict[str, str]
    trained: Overrides
    emulation: Overrides


class DataRoot(Section):
    root: AbsolutePath | None


class ReproduceSettings(Section):
    """The settings of ``airfc-reproduce``."""

    output: AbsolutePath
    figures: Annotated[list[int | str], Field(min_length=1)] | int | str
    workers: Count | None
    budget: Budget
    data: DataRoot
    weight_energy: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None
    teacher: Overrides
    assumptions: list[str]
    readings: dict[str, Variant]
    curves: dict[str, Variant]


class SolvedPoint(LinkSettings):
    """The settings of a point that is a solve."""

    weight: KnownWeight


@dataclass(frozen=True)
class PlannedPart:
    """One ``FigureSpec``, with the run for each reading, curve, x and seed."""

    spec: FigureSpec
    curves: dict[str, Variant]
    readings: dict[str, Variant]
    runs: dict[tuple[str, str, Any, int], RunSettings | SolvedPoint]


@dataclass(frozen=True)
class PlannedFigure:
    """A figure: one of the paper's by its number, or a user's by its name."""

    name: int | str
    title: str
    parts: list[PlannedPart]

    @property
    def stem(self) -> str:
        """The name of its files."""
        return f"figure_{self.name:02d}" if isinstance(self.name, int) else f"figure_{self.name}"


def plan_figures(settings: ReproduceSettings) -> list[PlannedFigure]:
    """Read and check the figures that are asked for."""
    names = settings.figures if isinstance(settings.figures, list) else [settings.figures]
    return [_plan_figure(settings, str(name)) for name in dict.fromkeys(names)]


def _plan_figure(settings: ReproduceSettings, name: str) -> PlannedFigure:
    known = {
        path.stem.lstrip("0"): path for path in sorted((conf_folder() / "figure").glob("*.yaml"))
    }
    path = known.get(name.lstrip("0"), Path(name).expanduser())
    require(
        path.is_file(),
        f"There is no figure {name}. Choose from {', '.join(known)}, or give a YAML file.",
    )
    try:
        config = yaml.safe_load(path.read_bytes())
        require(isinstance(config, dict), "a figure is a mapping of keys, as in conf/figure.")
        whole = parse(FigureSet, config) if "panels" in config else None
        specs = whole.panels if whole else [parse(FigureSpec, config)]
        parts = [_plan_part(settings, spec) for spec in specs]
    except (yaml.YAMLError, HydraException, InputError) as error:
        raise InputError(
            f"{path}: {first_line(error) if not isinstance(error, InputError) else error}"
        ) from error
    title = (whole or specs[0]).title
    if path.stem.isdigit():
        return PlannedFigure(int(path.stem), f"Figure {int(path.stem)}. {title}", parts)
    return PlannedFigure(path.stem, title, parts)


def _plan_part(settings: ReproduceSettings, spec: FigureSpec) -> PlannedPart:
    values = [float(value) if value in ("inf", "-inf") else value for value in spec.values]
    spec = spec.model_copy(update={"values": values})
    curves = _look_up("curve", spec.curves, settings.curves | spec.own_curves)
    readings = _look_up("reading", spec.readings, settings.readings)
    _check_claims(spec)
    _check_places(spec, [*curves.values(), *readings.values()])
    runs = {
        (reading, curve, x, seed): _point_settings(
            settings,
            spec,
            spec.set,
            spec.set_at.get(x, {}),
            readings[reading].at(x),
            curves[curve].at(x),
            {spec.x: x} if spec.x_is_key else {},
            {"seed": seed},
        )
        for reading in readings
        for curve in curves
        for x in spec.values
        for seed in range(settings.budget.seeds)
    }
    return PlannedPart(spec, curves, readings, runs)


def _look_up(kind: str, names: list[str], known: dict[str, Variant]) -> dict[str, Variant]:
    for name in names:
        require(name in known, f"there is no {kind} {name!r}. Choose from: {', '.join(known)}.")
    return {name: known[name] for name in names}


def _check_claims(spec: FigureSpec) -> None:
    for claim in spec.claims:
        for check in claim.checks:
            low, high = check.over or (float("-inf"), float("inf"))
            points = [x for x in spec.values if isinstance(x, int | float) and low <= x <= high]
            needed = {"equals": 1, "above": 1, "peaks": 3, "turns": 3}.get(check.rule, 2)
            require(
                set(check.curves) <= set(spec.curves)
                and len(check.curves) >= 1 + (check.rule in ("above", "gap_closes"))
                and len(points) >= needed
                and (check.rule != "equals" or (check.x in points and bool(check.value))),
                f"the claim {claim.claim!r} needs curves or values that the figure lacks.",
            )


def _check_places(spec: FigureSpec, variants: list[Variant]) -> None:
    places = [*spec.set_at, *(x for variant in variants for x in variant.set_at)]
    require(
        spec.x_is_key or bool(places),
        f"with x_is_key false, {spec.x} changes nothing. Give set_at for its values.",
    )
    for x in (*places, *(x for source in spec.published for x in source.points)):
        require(x in spec.values, f"set_at or published names {x}, which is not among the values.")
    for source in spec.published:
        require(source.y in spec.y, f"published names the result {source.y}, which is not in y.")
    for y in spec.y if spec.weight else ():
        require(y in SOLVED_RESULTS, f"a solve has no {y}. Set y to {' or '.join(SOLVED_RESULTS)}.")


def _point_settings(
    settings: ReproduceSettings, spec: FigureSpec, *layers: Overrides
) -> RunSettings | SolvedPoint:
    """A later layer wins, in whichever unit each gives a level."""
    own = {key: value for layer in layers for key, value in with_db_keys(layer).items()}
    point = _run_settings(settings, own) if spec.weight is None else _solve_settings(spec, own)
    warn_if_normalised(point, [key for layer in layers for key in layer if layer[key] is not None])
    return point


def _solve_settings(spec: FigureSpec, own: Overrides) -> SolvedPoint:
    choices = tuple(f"{group}={own.pop(group)}" for group in _LINK_GROUPS if group in own)
    link = {
        key: value
        for key, value in _composed(choices, "solve").items()
        if key.partition(".")[0] in LinkSettings.model_fields
    }
    require(
        own.get("solver.objective", "weights") == "weights",
        "a solve has no data, so solver.objective must be weights.",
    )
    return parse(SolvedPoint, unflatten(link | own) | {"weight": spec.weight})


def _run_settings(settings: ReproduceSettings, own: Overrides) -> RunSettings:
    budget, mode = settings.budget, MODES.get(str(own.get("mode")))
    shared = settings.teacher | budget.emulation if mode and not mode.trains else budget.trained
    shared = with_db_keys(shared)
    overrides: Overrides = {"data": "mnist", "data.root": settings.data.root} | shared | own
    overrides["data"] = budget.data.get(overrides["data"], overrides["data"])
    choices = tuple(f"{group}={overrides.pop(group)}" for group in _GROUPS if group in overrides)
    # Hydra takes a tenth of a second to compose, so it only chooses the groups.
    return parse(RunSettings, with_last_checkpoints(unflatten(_composed(choices) | overrides)))


@cache
def _composed(choices: tuple[str, ...], command: str = "train") -> Overrides:
    extra = ["channel.path=unset"] if "channel=file" in choices else []
    extra += ["weight=unset", "output=unset"] if command == "solve" else []
    return flatten(plain(compose(command, [*choices, *extra])))
