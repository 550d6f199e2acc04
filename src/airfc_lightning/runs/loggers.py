"""From settings to Lightning's loggers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from airfc_lightning.config.plugins import build, instantiated
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.errors import require
from airfc_lightning.reports.dashboards import (
    Dashboards,
    csv_logger,
    tensorboard_logger,
    wandb_logger,
)
from airfc_lightning.reports.wandb_session import DEFAULT_PROJECT, Destination
from airfc_lightning.runs.fingerprint import recorded


def open_dashboards(
    settings: RunSettings, folder: Path, name: str, group: str | None, run_id: str | None
) -> Dashboards:
    """The run's loggers, with its settings sent.

    Args:
        group: the sweep that the run belongs to.
        run_id: of the W&B run to continue.
    """
    section, config = settings.logger, recorded(settings)
    if section.target is not None:
        keys = section.model_dump(exclude={"target", *section.options}, exclude_defaults=True)
        keys = {key: value for key, value in keys.items() if value not in ("wandb", "tensorboard")}
        offered = {"save_dir": str(folder)} if "save_dir" not in section.options else {}
        chosen = build("logger", section, Logger, **offered, **keys)
    elif section.name == "wandb":
        place = destination(settings, group)
        chosen = wandb_logger(place, folder, name, settings.mode, config, run_id, group is None)
    else:
        chosen = (csv_logger if section.name == "csv" else tensorboard_logger)(folder)
    dashboards = Dashboards([*_trainers_own(settings.trainer.model_extra or {}), chosen])
    dashboards.log_settings(config)
    return dashboards


def destination(settings: RunSettings, group: str | None) -> Destination:
    """Where the run goes in W&B."""
    own = settings.logger
    return Destination(own.project or DEFAULT_PROJECT, own.entity, own.group or group, own.offline)


def _trainers_own(options: Mapping[str, Any]) -> list[Logger]:
    if isinstance(options.get("logger"), bool | None):
        return []
    own = instantiated({"logger": options["logger"]}, "trainer.")["logger"]
    own = own if isinstance(own, list) else [own]
    require(
        all(isinstance(item, Logger) for item in own),
        "trainer.logger must name Lightning loggers by _target_. See also logger=.",
    )
    return own
