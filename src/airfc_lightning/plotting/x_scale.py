"""The x axis that suits some values: linear, logarithmic, or evenly spaced."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from airfc_lightning.plotting.short_labels import short_values
from airfc_lightning.reports.result_curves import is_number, value_label

_MOST_TICKS = 7
_CHARACTERS_ACROSS = 48


def lay_out_x(axes: Axes, key: str, values: Sequence[Any]) -> dict[Any, float]:
    """Scale and label the axis, and return the place of each value."""
    values = list(dict.fromkeys(values))
    numbers = sorted(filter(is_number, values))
    is_level = key.endswith(("_db", "_dbm"))
    is_log = not is_level and _spans_decades([value for value in numbers if value > 0])
    is_finite = len(numbers) == len(values) and all(map(math.isfinite, numbers))
    if not is_finite or (is_log and numbers[0] <= 0):
        return _evenly(axes, numbers + [value for value in values if not is_number(value)])
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: value_label(value)))
    places = np.log(numbers) if is_log else np.array(numbers)
    is_roomy = len(numbers) <= _MOST_TICKS and all(np.diff(places) >= np.ptp(places) / 10)
    if is_roomy and all(float(f"{value:.4g}") == value for value in numbers):
        axes.set_xticks(numbers, [value_label(value) for value in numbers])
    elif not is_log:
        is_whole = all(value == int(value) for value in numbers)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=is_whole))
    return {value: float(value) for value in numbers}


def _spans_decades(rising: Sequence[float]) -> bool:
    """Whether the values cover over a decade, and lie more evenly on a logarithmic axis."""
    if len(rising) < 2 or not 10 * rising[0] < rising[-1] < math.inf:
        return False
    if len(rising) == 2:
        return rising[1] >= 100 * rising[0]
    linear, logarithmic = (np.diff(own).max() / np.ptp(own) for own in (rising, np.log(rising)))
    return bool(logarithmic < linear)


def _evenly(axes: Axes, values: Sequence[Any]) -> dict[Any, float]:
    labels = list(short_values(values).values())
    is_crowded = (max(map(len, labels)) + 1) * len(labels) > _CHARACTERS_ACROSS
    slant: Any = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(len(values)), labels, **slant)
    axes.set_xlim(-0.5, len(values) - 0.5)
    axes.grid(False, axis="x")
    return {value: float(place) for place, value in enumerate(values)}
