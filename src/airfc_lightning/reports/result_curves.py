"""Curves of a result against a setting, with the spread over repeats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from airfc_lightning.reports.style import COLOURS, MARKERS


@dataclass(frozen=True)
class Curve:
    """For each value of a setting, the result of each repeat."""

    label: str
    samples: dict[Any, list[float]]


def is_number(value: Any) -> bool:
    """Whether a setting's value can go on a numeric axis."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def spread(samples: Sequence[float]) -> float:
    """The sample standard deviation; 0 for a single sample."""
    return float(np.std(samples, ddof=1)) if len(samples) > 1 else 0.0


def lay_out_axis(axes: Axes, values: Sequence[Any], evenly: bool = False) -> dict[Any, float]:
    """Where each value goes on the x axis. Names and infinities are spaced evenly, and labelled."""
    values = list(dict.fromkeys(values))
    if all(map(is_number, values)):
        values.sort()
        if all(map(math.isfinite, values)) and not evenly:
            if len(values) <= 8:
                axes.set_xticks(values, [value_label(value) for value in values])
            return {value: float(value) for value in values}
    axes.set_xticks(range(len(values)), [value_label(value) for value in values])
    return {value: float(position) for position, value in enumerate(values)}


def draw_curve(
    axes: Axes, curve: Curve, positions: dict[Any, float], number: int, dashed: bool = False
) -> None:
    """The mean, with a bar of one standard deviation either way."""
    values = sorted(curve.samples, key=positions.__getitem__)
    axes.errorbar(
        [positions[value] for value in values],
        [float(np.mean(curve.samples[value])) for value in values],
        [spread(curve.samples[value]) for value in values],
        label=curve.label,
        color=COLOURS[number % len(COLOURS)],
        marker=MARKERS[number % len(MARKERS)],
        markerfacecolor="white" if dashed else None,
        linestyle="--" if dashed else "-",
        linewidth=1.2,
        elinewidth=0.8,
        capsize=2,
    )


def value_label(value: Any) -> str:
    """A setting's value for a tick or a legend."""
    return f"{value:g}".replace("inf", "∞").replace("-", "−") if is_number(value) else str(value)
