"""Draws a plot at the width of a journal's column."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from airfc_lightning.plotting.plot_series import Plot, Series
from airfc_lightning.plotting.short_labels import legend_labels
from airfc_lightning.plotting.x_scale import lay_out_x
from airfc_lightning.reports.result_curves import is_number
from airfc_lightning.reports.style import AXIS_LABELS, MARKERS, picture, use_log_scale

WIDTH = 3.5
_PANEL_HEIGHT, _ROW_HEIGHT = 2.3, 0.15
_FONTS = {"font.size": 8, "legend.fontsize": 7.5, "axes.titlesize": 7.5}
# Okabe and Ito's colours, with dark and light in turn.
_COLOURS = ("#0072B2", "#E69F00", "#000000", "#CC79A7", "#009E73", "#56B4E9", "#D55E00")
_DASHES: Any = ("-", (0, (4, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1)), (0, (3, 1, 1, 1, 1, 1)))
_LEVEL_DASHES: Any = ((0, (7, 3)), (0, (1, 2)), (0, (7, 2, 1, 2)), (0, (3, 3)), "-")
# The legend's room in characters, and how many of them a line's sample takes.
_LEGEND_WIDTH, _SAMPLE_WIDTH = 58, 8


def draw_plot(paths: Sequence[Path], plot: Plot, title: str = "") -> None:
    """Save the plot to each path. The legend has a strip of its own, so it hides no curve."""
    labels = legend_labels([series.name for series in plot.series])
    labels = [textwrap.fill(label, _LEGEND_WIDTH - _SAMPLE_WIDTH - 4) for label in labels]
    widest = max(len(row) for label in labels for row in label.split("\n"))
    rows = math.ceil(len(labels) / max(_LEGEND_WIDTH // (widest + _SAMPLE_WIDTH), 1))
    columns = math.ceil(len(labels) / rows)
    text_rows = rows * any(labels) + "".join(labels).count("\n") + bool(title)
    height = _PANEL_HEIGHT * len(plot.ys) + _ROW_HEIGHT * text_rows
    looks = _looks(plot)
    with picture(*paths, size=(WIDTH, height), dpi=300, style=_FONTS) as figure:
        panels = figure.subplots(len(plot.ys), squeeze=False, sharex=True)[:, 0]
        for axes, y in zip(panels, plot.ys, strict=True):
            _draw_panel(axes, plot, y, looks)
            axes.label_outer()
        panels[0].set_title(textwrap.fill(title, 50))
        if any(labels):
            handles = [Line2D([], [], **look) for look in looks]
            spacing = {"handlelength": 2.8, "columnspacing": 1.0, "handletextpad": 0.5}
            figure.legend(handles, labels, loc="outside lower center", ncols=columns, **spacing)


def _looks(plot: Plot) -> list[dict[str, Any]]:
    """Marker, fill and dashes each tell the series apart where colour is lost."""
    curves = [series for series in plot.series if not series.is_reference]
    is_joined = all(is_number(point.x) for series in curves for point in series.points)
    looks: list[dict[str, Any]] = [
        {
            "color": _COLOURS[number % len(_COLOURS)],
            "marker": MARKERS[number % len(MARKERS)],
            "markerfacecolor": "white" if number % 2 else None,
            "linestyle": _DASHES[number % len(_DASHES)] if is_joined else "none",
            "linewidth": 1.1,
        }
        for number in range(len(curves))
    ]
    return looks + [
        {"color": "0.3", "linestyle": _LEVEL_DASHES[number % len(_LEVEL_DASHES)], "linewidth": 0.9}
        for number in range(len(plot.series) - len(curves))
    ]


def _draw_panel(axes: Axes, plot: Plot, y: str, looks: Sequence[dict[str, Any]]) -> None:
    label = AXIS_LABELS.get(y, y)
    scale = 100 if "%" in label else 1
    curves = [series for series in plot.series if not series.is_reference]
    places = lay_out_x(axes, plot.x, [point.x for series in curves for point in series.points])
    for number, (series, look) in enumerate(zip(plot.series, looks, strict=True)):
        if series.is_reference:
            _draw_level(axes, series, y, scale, look)
            continue
        # Side by side within a category, so that no bar hides another.
        shift = (number - (len(curves) - 1) / 2) * min(0.15, 0.7 / len(curves))
        shift *= look["linestyle"] == "none"
        found = [(places[p.x] + shift, p.results[y]) for p in series.points if y in p.results]
        axes.plot([x for x, _ in found], [scale * own.mean for _, own in found], zorder=3, **look)
        for x, own in found:
            if own.low is not None and own.high is not None:
                ends = [scale * own.low, scale * own.high]
                axes.plot([x, x], ends, "_-", color=look["color"], linewidth=0.7, mew=0.7)
    means = [p.results[y].mean for series in plot.series for p in series.points if y in p.results]
    if scale == 1 and not y.endswith(("_db", "_dbm")) and 0 < 50 * min(means) <= max(means):
        use_log_scale(axes)
    elif scale == 100:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, -2), min(high, 102))
    # Only y is drawn in per cent.
    axes.set(xlabel=AXIS_LABELS.get(plot.x, plot.x).removesuffix(" (%)"), ylabel=label)


def _draw_level(axes: Axes, series: Series, y: str, scale: int, look: dict[str, Any]) -> None:
    for own in (point.results[y] for point in series.points if y in point.results):
        axes.axhline(scale * own.mean, **look)
        if own.low is not None and own.high is not None:
            axes.axhspan(scale * own.low, scale * own.high, color="0.5", alpha=0.18, linewidth=0)
