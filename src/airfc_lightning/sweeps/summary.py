"""What a grid sweep found."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from airfc_lightning.console import pasteable
from airfc_lightning.errors import InputError
from airfc_lightning.plotting.finished_runs import read_run
from airfc_lightning.plotting.plot_files import describe_intervals, write_plot
from airfc_lightning.plotting.plot_series import arrange
from airfc_lightning.reports.dashboards import Dashboards, wandb_logger
from airfc_lightning.reports.records import columns_of, read_metrics, write_csv
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.loggers import destination
from airfc_lightning.runs.monitor import headline
from airfc_lightning.sweeps.grid import Grid
from airfc_lightning.sweeps.hydra_jobs import sweep_name

Row = dict[str, Any]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Summary:
    """A row for each job, the keys that vary, the files written, and where the dashboards are."""

    rows: list[Row]
    swept: list[str]
    written: list[Path]
    whereabouts: dict[str, str]
    about_plot: dict[str, str] = field(default_factory=dict)


def summarise(grid: Grid) -> Summary:
    """Write the table and the plot over all jobs, also those that finished earlier."""
    root, settings = grid.root, grid.sound[0]
    values = [_values(point.overrides) for point in grid.points]
    swept = [key for key in values[0] if len({str(own[key]) for own in values}) > 1]
    rows = [
        _row(root, point.folder, {key: own[key] for key in swept})
        for point, own in zip(grid.points, values, strict=True)
    ]
    finished = [row for row in rows if row["status"] == "finished"]
    metric = headline(settings.monitor, columns_of(finished)) if finished else None
    write_csv(root / "summary.csv", rows)
    about_plot = _plot(root, finished, metric)
    written = [root / "summary.csv", *([root / "summary.png"] if about_plot else [])]
    whereabouts = {}
    if settings.logger.name == "tensorboard":
        whereabouts["TensorBoard"] = f"tensorboard --logdir {pasteable(root)}"
    elif settings.logger.name == "wandb":
        place, config = destination(settings, sweep_name(root)), {"swept": swept}
        board = Dashboards([wandb_logger(place, root, "summary", "summary", config, alone=False)])
        board.log_table("sweep", rows)
        for picture in written[1:]:
            board.log_picture(picture)
        every_run = f"{pasteable(root)}/*/wandb/offline-run-* {pasteable(root)}/wandb/offline-run-*"
        upload = {"W&B": f"offline; upload with: wandb sync {every_run}"}
        whereabouts = upload if board.is_offline else board.whereabouts
        board.close(succeeded=True)
    return Summary(rows, swept, written, whereabouts, about_plot)


def _plot(root: Path, finished: Sequence[Row], metric: str | None) -> dict[str, str]:
    """Draw as ``airfc-plot`` does by default, and return lines for the terminal."""
    png, pdf, points = (root / f"summary{end}" for end in (".png", ".pdf", "_points.csv"))
    for stale in (png, pdf, points):
        stale.unlink(missing_ok=True)
    if metric is None:
        return {}
    errors = {"emulation/sum_error"}.intersection(columns_of(finished)) - {metric}
    try:
        runs = [read_run(root / row["job"]) for row in finished]
        plot = arrange(runs, ys=[metric, *errors])
    except InputError as error:
        logger.warning("The sweep has no plot: %s", error)
        return {}
    intervals = describe_intervals(plot)
    data = ", ".join(sorted({run.get("data") for run in runs}))
    title = f"{data}; intervals: {intervals.partition(';')[0].partition(',')[0]}"
    write_plot(plot, [png, pdf], points, title)
    return {"as PDF": pasteable(pdf), "points": pasteable(points), "intervals": intervals}


def _values(overrides: Sequence[str]) -> dict[str, Any]:
    values = {}
    for override in OverridesParser.create().parse_overrides(list(overrides)):
        value = override.value()
        values[override.key_or_group] = str(value) if isinstance(value, list | dict) else value
    return values


def _row(root: Path, folder: RunFolder, swept: Row) -> Row:
    row = {"job": str(folder.path.relative_to(root)), **swept}
    if folder.metrics.exists() and not folder.error.exists():
        return row | {"status": "finished"} | read_metrics(folder.metrics) | swept
    return row | {"status": "failed", "error": folder.failure}
