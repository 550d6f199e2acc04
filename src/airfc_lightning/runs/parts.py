"""One object that holds a run's parts, each built once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from lightning.pytorch import Callback, LightningModule
from torch import nn

from airfc_lightning.config.plugins import build
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.errors import InputError, require
from airfc_lightning.reports.dashboards import Dashboards
from airfc_lightning.runs.blueprints import (
    Blueprint,
    ModuleBlueprint,
    NetworkBlueprint,
    PaperBlueprint,
)
from airfc_lightning.runs.fingerprint import fingerprint, recorded
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.run_data import RunData, Task
from airfc_lightning.training.checkpoints import Checkpoint, RunCheckpoints, read_checkpoint


@dataclass
class Parts:
    """What fitting and testing work on.

    Attributes:
        module: what the Trainer gets.
        files: writes the checkpoints, and keeps the curves.
        callbacks: the user's.
        teacher: the digital model that a converted one came from.
    """

    settings: RunSettings
    folder: RunFolder
    data: RunData
    blueprint: Blueprint
    module: LightningModule
    files: RunCheckpoints
    callbacks: list[Callback]
    teacher: nn.Module | None = None
    dashboards: Dashboards = field(default_factory=lambda: Dashboards([]))

    @classmethod
    def around(
        cls,
        model: nn.Module,
        blueprint: Blueprint,
        data: RunData,
        folder: RunFolder,
        teacher: nn.Module | None = None,
    ) -> Self:
        """The parts for a model that ``blueprint`` built."""
        settings, module = blueprint.settings, blueprint.wrap(model)
        extras: Checkpoint = {
            "config": recorded(settings),
            "fingerprint": fingerprint(settings, folder.path),
        }
        if blueprint.task is not None:
            extras["task"] = vars(blueprint.task)
        if teacher is not None:
            extras["teacher"] = dict(teacher.state_dict())
        files = RunCheckpoints(folder.checkpoint, module, extras, [folder.write_curves])
        callbacks = [
            build(f"callbacks.{name}", section, Callback)
            for name, section in settings.callbacks.items()
            if section is not None
        ]
        return cls(settings, folder, data, blueprint, module, files, callbacks, teacher)

    @property
    def network(self) -> nn.Module:
        """The model, without our classifier round it."""
        return self.module if self.settings.module.target else self.module.get_submodule("network")

    def own_checkpoint(self) -> Checkpoint | None:
        """The folder's checkpoint, if it is sound and of this very run."""
        try:
            saved = read_checkpoint(self.folder.checkpoint)
        except InputError:
            return None
        return saved if saved["fingerprint"] == self.files.extras["fingerprint"] else None


def choose_blueprint(settings: RunSettings, task: Callable[[], Task]) -> Blueprint:
    """The run's kind of model. ``task`` is called only if that needs the data's sizes."""
    if settings.own_model is None:
        blueprint: Blueprint = PaperBlueprint(settings, task())
    else:
        blueprint = (ModuleBlueprint if settings.module.target else NetworkBlueprint)(settings)
    require(
        not (settings.link.whiten and blueprint.converts),
        "link.whiten is for links trained from scratch, and this one is solved. Remove it.",
    )
    return blueprint
