"""A figure as a picture."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from airfc_lightning.reports.result_curves import Curve, draw_curve, lay_out_axis
from airfc_lightning.reports.style import AXIS_LABELS, add_title, picture, use_log_scale
from airfc_lightning.reproduction.measurements import FigureData
from airfc_lightning.reproduction.planning import SOLVED_RESULTS

COLUMNS = 3


def draw_figure(paths: Sequence[Path], title: str, note: str, parts: Sequence[FigureData]) -> None:
    """One panel for each part, reading and result, under a title and a note on the budget."""
    panels = [
        (part, reading, y) for part in parts for reading in part.readings for y in part.spec.y
    ]
    rows = math.ceil(len(panels) / COLUMNS)
    columns = math.ceil(len(panels) / rows)
    with picture(*paths, size=(max(3.4 * columns, 6.4), 2.9 * rows + 1.2), dpi=110) as figure:
        grid = figure.subplots(rows, columns, squeeze=False).ravel()
        labels: list[str] = []
        for axes, (part, reading, y) in zip(grid, panels, strict=False):
            _draw_panel(axes, part, reading, y, labels)
            if len(parts) > 1 or len(part.readings) > 1:
                axes.set_title(part.spec.title if len(parts) > 1 else part.readings[reading].label)
        for axes in grid[len(panels) :]:
            axes.remove()
        legend: dict[str, Any] = {}
        for axes in grid[: len(panels)]:
            handles, names = axes.get_legend_handles_labels()
            legend |= dict(zip(names, handles, strict=True))
        order = sorted(
            legend, key=lambda name: labels.index(name) if name in labels else len(labels)
        )
        handles = [legend[name] for name in order]
        figure.legend(handles=handles, labels=order, loc="outside lower center", ncols=columns + 1)
        add_title(figure, title, note)


def _draw_panel(axes: Axes, part: FigureData, reading: str, y: str, labels: list[str]) -> None:
    spec = part.spec
    positions = lay_out_axis(axes, spec.values, evenly=spec.x_label is not None)
    shown = []
    for name, variant in part.curves.items():
        label = f"Ours: {variant.label}" if variant.ours else variant.label
        if label not in labels:
            labels.append(label)
        series = part.series(reading, name, y)
        draw_curve(axes, Curve(label, series), positions, labels.index(label), dashed=variant.ours)
        shown += [value for values in series.values() for value in values]
    for check in (check for claim in spec.claims for check in claim.checks):
        if check.rule == "equals" and (check.y or spec.y[0]) == y and check.value is not None:
            star = positions[check.x], check.value, "k*"
            axes.plot(*star, markersize=9, label="Quoted in the paper", zorder=5)
    for source in spec.published:
        if source.y == y:
            places = [positions[x] for x in source.points]
            axes.plot(places, list(source.points.values()), "k*", markersize=7, label=source.label)
    if ("error" in y or y.endswith("_power")) and shown and 0 < 5 * min(shown) < max(shown):
        use_log_scale(axes)
    y_label = (AXIS_LABELS | SOLVED_RESULTS).get(y, y)
    if y.startswith("emulation/") and y in AXIS_LABELS and part.weight_energy:
        y_label += f" (‖W‖² = {part.weight_energy:g})"
    axes.set(xlabel=spec.x_label or AXIS_LABELS.get(spec.x, spec.x), ylabel=y_label)
