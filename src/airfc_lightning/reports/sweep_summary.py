"""A sweep's answer: one table and one plot."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airfc_lightning.reports.records import write_csv
from airfc_lightning.reports.result_curves import (
    Curve,
    draw_curve,
    is_number,
    lay_out_axis,
    value_label,
)
from airfc_lightning.reports.style import AXIS_LABELS, picture

Row = dict[str, Any]


def write_sweep_summary(
    folder: Path, rows: Sequence[Row], swept: Sequence[str], metric: str | None
) -> list[Path]:
    """Write ``summary.csv``, and ``summary.png`` of ``metric`` if any job has it; return both."""
    table, plot = folder / "summary.csv", folder / "summary.png"
    write_csv(table, rows)
    finished = [row for row in rows if row["status"] == "finished"]
    if metric is None:
        plot.unlink(missing_ok=True)
        return [table]
    _draw(plot, finished, swept, metric)
    return [table, plot]


def _draw(path: Path, rows: Sequence[Row], swept: Sequence[str], metric: str) -> None:
    def suitability(key: str) -> tuple[bool, int]:
        values = {row[key] for row in rows}
        return all(map(is_number, values)), len(values)

    keys = [key for key in swept if key != "seed"] or list(swept) or ["job"]
    x_key = max(keys, key=suitability)
    results = [
        name
        for name in dict.fromkeys((metric, "emulation/sum_error"))
        if any(name in row for row in rows)
    ]
    with picture(path, size=(4.2 * len(results) + 2.2, 3.8)) as figure:
        panels = figure.subplots(1, len(results), squeeze=False)[0]
        labels = [
            ", ".join(f"{key}={value_label(row[key])}" for key in keys if key != x_key)
            for row in rows
        ]
        for axes, result in zip(panels, results, strict=True):
            positions = lay_out_axis(axes, [row[x_key] for row in rows])
            for number, label in enumerate(dict.fromkeys(labels)):
                samples = defaultdict(list)
                for row, own_label in zip(rows, labels, strict=True):
                    if own_label == label and result in row:
                        samples[row[x_key]].append(
                            float(row[result]) * (100 if "%" in AXIS_LABELS.get(result, "") else 1)
                        )
                draw_curve(axes, Curve(label, samples), positions, number, dashed=number % 14 >= 7)
            axes.set(xlabel=AXIS_LABELS.get(x_key, x_key), ylabel=AXIS_LABELS.get(result, result))
        if len(keys) > 1:
            figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
        repeats = (
            "; mean and standard deviation over seeds"
            if "seed" in swept and x_key != "seed"
            else ""
        )
        figure.suptitle(", ".join(sorted({row["data"] for row in rows})) + repeats)
