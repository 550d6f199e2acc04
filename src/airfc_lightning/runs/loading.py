"""Builds a run's model again from its checkpoint alone."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from lightning.pytorch import LightningModule
from torch import nn

from airfc_lightning.channels.source import Channel
from airfc_lightning.compat.released_runs import stored_task
from airfc_lightning.config.plugins import targets_in
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.config.trust import is_own_class, require_trusted
from airfc_lightning.conversion.convert import convert_by_plan
from airfc_lightning.errors import require
from airfc_lightning.physical.impairments import Impairment
from airfc_lightning.runs.parts import choose_blueprint
from airfc_lightning.runs.process import borrowed_process
from airfc_lightning.runs.run_data import Task
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.training.checkpoints import STAMP, load_weights, read_checkpoint
from airfc_lightning.training.classifier import Classifier

# The model is built without these, so their code need not be trusted.
_NOT_BUILT = ("data", "callbacks", "logger", "trainer")
# What this process has been asked to run, and so may run again.
_vouched: set[str] = set()


@dataclass(frozen=True)
class Saved:
    """A checkpoint's settings, and its model with and without our classifier round it."""

    settings: RunSettings
    module: LightningModule
    network: nn.Module


def vouch_for(settings: RunSettings) -> None:
    """Let later loads in this process use the code that ``settings`` name."""
    _vouched.update(target for _, target in targets_in(settings.model_dump()))


def load_saved(path: Path, targets: Collection[str] = ()) -> Saved:
    """The model in a run's checkpoint; ``targets`` are trusted, alone or as ``key=target``."""
    checkpoint = read_checkpoint(path)
    settings = parse(RunSettings, checkpoint["config"])
    built = settings.model_dump(exclude=set(_NOT_BUILT))
    kinds = (nn.Module, Channel, Impairment, Solver)
    imported = {target for _, target in targets_in(built) if is_own_class(target, kinds)}
    named = {target.rpartition("=")[2] for target in targets}
    require_trusted(path, built, _vouched | imported | named)
    with borrowed_process():
        blueprint = choose_blueprint(settings, lambda: Task(**stored_task(checkpoint)))
        network = blueprint.build(digital=blueprint.converts or not settings.traits.has_link)
        if blueprint.converts:
            plans = blueprint.plan_links(network, checkpoint["state_dict"])
            network = convert_by_plan(network, plans, [], solves=False)
        module = blueprint.wrap(network)
    if settings.trainer.precision in ("64-true", 64):
        module.double()
    module.on_load_checkpoint(checkpoint)
    load_weights(module, checkpoint["state_dict"], path)
    if isinstance(module, Classifier):
        kept = {key: checkpoint[key] for key in ("config", "task", "teacher") if key in checkpoint}
        module.origin = STAMP | kept | {"fingerprint": "", "curves": [], "validation": None}
    return Saved(settings, module, network)


def load_classifier(path: Path) -> LightningModule:
    """The classifier in a run's checkpoint."""
    saved = load_saved(path)
    require(
        saved.settings.module.target is None,
        f"{path} holds a {saved.settings.module.target}. Open it with airfc_lightning.runs.load.",
    )
    return saved.module
