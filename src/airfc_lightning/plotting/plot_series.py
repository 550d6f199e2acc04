"""Sorts runs into lines and points, so that a point's runs differ only in their seed."""

import logging
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from airfc_lightning.config.flat import Flat
from airfc_lightning.console import pasteable
from airfc_lightning.errors import require
from airfc_lightning.plotting.config_groups import GROUPS
from airfc_lightning.plotting.depth import unequal_depth
from airfc_lightning.plotting.finished_runs import FinishedRun
from airfc_lightning.plotting.plot_keys import (
    Runs,
    default_x,
    default_y,
    grouped,
    require_known,
    setting_behind,
    varied_keys,
    varies,
)
from airfc_lightning.plotting.point_estimate import Estimate, estimate
from airfc_lightning.plotting.power_axis import BUDGET, unequal_power
from airfc_lightning.reports.result_curves import is_number

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PlotPoint:
    """The results at one place. ``setting`` is what was varied to get there, if x is a metric."""

    x: Any
    setting: Flat
    results: dict[str, Estimate]


@dataclass(frozen=True)
class Series:
    """One entry of the legend. A reference has no x: its one point is drawn as a level."""

    name: Flat
    points: list[PlotPoint]
    is_reference: bool


@dataclass(frozen=True)
class Plot:
    """What to draw: a panel for each of ``ys``."""

    x: str
    ys: list[str]
    series: list[Series]


def arrange(
    runs: Runs, x: str | None = None, ys: Sequence[str] = (), lines: Sequence[str] = ()
) -> Plot:
    """The plot of ``ys`` against ``x``. Any other setting that varies splits the lines further."""
    for role, keys in (("x", [x] if x else []), ("y", ys), ("lines", lines)):
        for key in keys:
            require_known(runs, role, key)
    ys = list(ys) or [default_y(runs)]
    runs = _with_result(runs, ys)
    varied = varied_keys(runs)
    x = x or default_x(runs, [key for key in varied if key not in lines])
    identity = varied + ["seed"] * ("seed" in (x, *lines))
    runs = _sharing_means(_each_seed_once(runs, varied, ys[0]), identity, [x, *lines])
    placed = [run for run in runs if run.has(x)]
    require(bool(placed), f"No run has both x={x} and y={ys[0]}. Choose another x or y.")
    along = setting_behind(placed, x, varied, lines) if x in placed[0].metrics else x
    keys = _splitting(placed, lines, [key for key in varied if key != along])
    levels = [run for run in runs if not run.has(x)]
    level_keys = _splitting(levels, [*_setting_apart(levels, placed), *keys], varied)
    series = [
        Series(_name(own[0], names), _points(own, identity, x, along, ys), not own[0].has(x))
        for members, names in ((placed, keys), (levels, level_keys))
        for own in _in_order(members, names)
    ]
    if lines and (added := [key for key in keys if key not in lines]):
        logger.warning("The runs also differ in %s, so the lines are split.", ", ".join(added))
    if hidden := [key for key in varied if key not in (x, along, *keys, *level_keys)]:
        logger.warning("The lines also differ in %s, which the legend omits.", ", ".join(hidden))
    powers = [(run.settings, run.metrics) for run in runs]
    if BUDGET in (x, *keys) and (warning := unequal_power(powers)):
        logger.warning("%s", warning)
    if warning := unequal_depth([run.settings for run in runs]):
        logger.warning("%s", warning)
    return Plot(x, ys, series)


def _with_result(runs: Runs, ys: Sequence[str]) -> Runs:
    for y in ys:
        require(
            any(_has_number(run, y) for run in runs),
            f"y={y} is not a finite number in any run. Give it as x or lines, or choose another.",
        )
    if lacking := [run for run in runs if not any(_has_number(run, y) for y in ys)]:
        logger.warning("Left out, as they have no finite %s: %s.", ys[0], _folders(lacking))
    return [run for run in runs if run not in lacking]


def _each_seed_once(runs: Runs, varied: Sequence[str], y: str) -> Runs:
    """A repeat of a run, such as a digital one at another power, must not narrow an interval."""
    repeats = grouped(runs, [*varied, "seed"]).values()
    if others := [run for first, *rest in repeats for run in rest if run.get(y) != first.get(y)]:
        logger.warning(
            "Left out, as they repeat another run's settings and seed, though with another %s: %s.",
            *(y, _folders(others)),
        )
    return [first for first, *_ in repeats]


def _sharing_means(runs: Runs, identity: Sequence[str], keys: Sequence[str]) -> Runs:
    """The runs, with each metric among ``keys`` replaced by its mean over the point's seeds."""
    shared = []
    for point in grouped(runs, identity).values():
        found = {k: [run.get(k) for run in point if is_number(run.metrics.get(k))] for k in keys}
        means = {key: statistics.mean(values) for key, values in found.items() if values}
        shared += [replace(run, metrics=run.metrics | means) for run in point]
    return shared


def _splitting(runs: Runs, given: Sequence[str], candidates: Sequence[str]) -> list[str]:
    keys = list(dict.fromkeys(given))
    for key in candidates:
        if any(varies(line, key) for line in grouped(runs, keys).values()):
            keys.append(key)
    return keys


def _setting_apart(levels: Runs, placed: Runs) -> list[str]:
    """The group that says what a reference is, such as its mode."""
    return [
        group
        for group in GROUPS
        if {run.get(group) for run in levels} - {run.get(group) for run in placed}
    ][:1]


def _in_order(runs: Runs, keys: Sequence[str]) -> list[list[FinishedRun]]:
    """Names in the order of the sweep, and numbers rising."""
    seen = {key: list(dict.fromkeys(run.get(key) for run in runs)) for key in keys}

    def rank(line: Runs) -> list[tuple[bool, float]]:
        values = ((key, line[0].get(key)) for key in keys)
        return [(False, v) if is_number(v) else (True, seen[key].index(v)) for key, v in values]

    return sorted(grouped(runs, keys).values(), key=rank)


def _points(
    line: Runs, identity: Sequence[str], x: str, along: str, ys: Sequence[str]
) -> list[PlotPoint]:
    points = []
    for runs in grouped(line, identity).values():
        measured = {y: [run for run in runs if _has_number(run, y)] for y in ys}
        results = {y: estimate(own, y) for y, own in measured.items() if own}
        points.append(PlotPoint(runs[0].get(x), _name(runs[0], [along] * (along != x)), results))
    is_numeric = all(is_number(point.x) for point in points)
    return sorted(points, key=lambda point: point.x) if is_numeric else points


def _name(run: FinishedRun, keys: Sequence[str]) -> Flat:
    return {key: run.get(key) for key in keys if run.has(key)}


def _has_number(run: FinishedRun, key: str) -> bool:
    return is_number(run.get(key)) and math.isfinite(run.get(key))


def _folders(runs: Runs) -> str:
    return ", ".join(pasteable(run.folder) for run in runs[:10]) + (" and more" * (len(runs) > 10))
