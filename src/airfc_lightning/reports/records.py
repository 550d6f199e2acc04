"""The JSON and CSV files that runs leave."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.files.versions import METRICS_VERSION, VERSION_KEY, require_readable

Metrics = dict[str, Any]


def finite_json(value: Any) -> Any:
    """``value`` with infinities spelled as text, since JSON has no number for them."""
    if isinstance(value, Mapping):
        return {key: finite_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    """Strict, readable JSON."""
    write_atomically(path, json.dumps(finite_json(value), indent=2, ensure_ascii=False) + "\n")


def write_metrics(path: Path, metrics: Metrics) -> None:
    """A run's flat ``metrics.json``."""
    write_json(path, {VERSION_KEY: METRICS_VERSION, **metrics})


def read_metrics(path: Path) -> Metrics:
    """The inverse of :func:`write_metrics`."""
    try:
        metrics = json.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise InputError(
            f"{path} is damaged ({first_line(error)}). Delete it and run again."
        ) from error
    require(isinstance(metrics, dict), f"{path} holds no metrics. Delete it and run again.")
    require_readable(path, metrics.pop(VERSION_KEY, None), METRICS_VERSION)
    spelt = [key for key, own in metrics.items() if own in ("inf", "-inf", "nan") and key != "data"]
    return metrics | {key: float(metrics[key]) for key in spelt}


def columns_of(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Every key of ``rows``, in order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A table whose text stays text in a spreadsheet."""
    content, columns = io.StringIO(), columns_of(rows)
    writer = csv.writer(content)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    write_atomically(path, content.getvalue())


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
