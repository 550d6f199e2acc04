"""What a grid sweep found."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from airfc_lightning.console import pasteable
from airfc_lightning.reports.dashboards import Dashboards, wandb_logger
from airfc_lightning.reports.records import columns_of, read_metrics
from airfc_lightning.reports.sweep_summary import Row, write_sweep_summary
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.loggers import destination
from airfc_lightning.runs.monitor import headline
from airfc_lightning.sweeps.grid import Grid
from airfc_lightning.sweeps.hydra_jobs import sweep_name


@dataclass(frozen=True)
class Summary:
    """A row for each job, the keys that vary, the files written, and where the dashboards are."""

    rows: list[Row]
    swept: list[str]
    written: list[Path]
    whereabouts: dict[str, str]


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
    written = write_sweep_summary(root, rows, swept, metric)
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
    return Summary(rows, swept, written, whereabouts)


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
