"""Writes a plot as pictures and as a table of its points."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airfc_lightning.errors import require
from airfc_lightning.plotting.column_figure import draw_plot
from airfc_lightning.plotting.plot_series import Plot
from airfc_lightning.plotting.short_labels import legend_labels
from airfc_lightning.reports.records import write_csv

FORMATS = (".pdf", ".svg", ".png")
_OWN_COLUMN = "interval_over"


def table_beside(output: Path) -> Path:
    """Where the points of the picture ``output`` go. Another table is never replaced."""
    require(output.suffix.lower() in FORMATS, f"output={output} must end in .pdf, .svg or .png.")
    table = output.with_suffix(".csv")
    require(
        not table.exists() or _OWN_COLUMN.encode() in table.read_bytes().partition(b"\n")[0],
        f"The points would replace {table}, which is another table. Give output= another name.",
    )
    return table


def write_plot(plot: Plot, pictures: Sequence[Path], table: Path, title: str = "") -> None:
    """Draw ``plot`` into each of ``pictures``, and list its points in ``table``."""
    draw_plot(pictures, plot, title)
    write_csv(table, _rows(plot))


def describe_intervals(plot: Plot) -> str:
    """What the intervals are over, such as "95% over 3 seeds"."""
    counts = defaultdict(list)
    for point in (point for series in plot.series for point in series.points):
        for own in list(point.results.values())[:1]:
            counts[own.over].append(own.count)
    single = len(counts.pop("none", []))
    if not counts:
        return "none, as each point is a single result; sweep seed, or set test.draws"
    spans = (
        f"{min(own)}{f' to {max(own)}' * (min(own) < max(own))} {over}"
        for over, own in counts.items()
    )
    rest = f"; none for a single result ({single} of the points)" if single else ""
    return f"95% over {' or '.join(spans)}{rest}"


def _rows(plot: Plot) -> list[dict[str, Any]]:
    names = [series.name for series in plot.series]
    keys = dict.fromkeys(key for name in names for key in name)
    rows = []
    for series, label in zip(plot.series, legend_labels(names), strict=True):
        for point in series.points:
            place = {} if series.is_reference else {plot.x: point.x}
            given = series.name | point.setting | place
            row = {"line": label, **keys} | {
                k: "null" if v is None else v for k, v in given.items()
            }
            for y, own in point.results.items():
                bounds = {f"{y}_low": own.low, f"{y}_high": own.high}
                prefix = "" if y == plot.ys[0] else f"{y}_"
                basis = {prefix + _OWN_COLUMN: own.over, f"{prefix}count": own.count}
                row |= {y: own.mean} | bounds | basis
            rows.append(row)
    return rows
