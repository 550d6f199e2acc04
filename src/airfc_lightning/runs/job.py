"""One job from start to end: build, train or restore, test, and report."""

import gc
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from airfc_lightning.adaptive.following import FollowsChannel
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.refitting import one_surface
from airfc_lightning.errors import require
from airfc_lightning.link.link import Link
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.reports.overview import LinkView, draw_overview
from airfc_lightning.reports.records import write_csv, write_metrics
from airfc_lightning.reports.style import metric_text
from airfc_lightning.runs.converting import convert_teacher
from airfc_lightning.runs.datasets import build_data
from airfc_lightning.runs.draw_notes import check_draws
from airfc_lightning.runs.evaluation import Outcome, evaluate
from airfc_lightning.runs.fitting import fit
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.loggers import open_dashboards
from airfc_lightning.runs.monitor import headline
from airfc_lightning.runs.parts import Parts, choose_blueprint
from airfc_lightning.runs.process import set_threads
from airfc_lightning.runs.restoring import restore_trained
from airfc_lightning.runs.teacher import load_teacher
from airfc_lightning.training.checkpoints import read_checkpoint
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.link_callback import parts_of

# Beyond this a confusion matrix is no picture.
MAX_CHARTED_CLASSES = 1000

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Job:
    """A run's settings and its place.

    Attributes:
        name: for pictures and W&B.
        group: the sweep that it belongs to.
        continues: go on from a checkpoint of the same run in the folder, if there is one.
        is_trial: a sweeper will judge it, on validation.
        warning: given once nothing is left to refuse, and before any long work.
    """

    settings: RunSettings
    folder: RunFolder
    name: str = ""
    group: str | None = None
    continues: bool = False
    is_trial: bool = False
    shows_progress: bool = False
    draws: bool = True
    warning: str = ""

    @cached_property
    def parts(self) -> Parts:
        """Built on first use. Whatever can be refused is, before a teacher is trained."""
        settings = self.settings
        set_threads(settings)
        data = build_data(settings)
        blueprint = choose_blueprint(settings, lambda: data.task)
        torch.cuda.manual_seed_all(settings.seed)  # For a model that makes its weights there.
        model = blueprint.build(digital=blueprint.converts or not settings.traits.has_link)
        blueprint.check(model, data)
        plans = blueprint.plan_links(model) if blueprint.converts else None
        if self.warning:
            logger.warning(self.warning)
        if plans is None:
            return Parts.around(model, blueprint, data, self.folder)
        load_teacher(model, settings, data, self.shows_progress)
        # Emulation solves as it meets each realisation, and a checkpoint brings its own solution.
        solves = not (settings.is_solved or settings.checkpoint or settings.resume)
        converted = convert_teacher(model.eval(), plans, data.calibration_batches, solves)
        return Parts.around(converted, blueprint, data, self.folder, teacher=model)

    @cached_property
    def start(self) -> Path | None:
        """The checkpoint that training goes on from."""
        if self.continues and self.parts.own_checkpoint():
            return self.folder.checkpoint
        return Path(self.settings.resume) if self.settings.resume else None

    def begin(self) -> None:
        """Take the folder and open the dashboards, unless a stack has done so."""
        parts = self.parts
        if parts.dashboards.loggers:
            return
        for link in () if self.settings.checkpoint else parts_of(parts.module, FollowsChannel):
            link.adaptation.reserve(link.medium)
        check_draws(parts)
        self.folder.claim(self.settings)
        run_id = read_checkpoint(self.start).get("wandb_id") if self.start else None
        parts.dashboards = open_dashboards(
            self.settings, self.folder.path, self.name, self.group, run_id
        )
        parts.files.extras["wandb_id"] = parts.dashboards.run_id or run_id

    def run(self) -> Outcome | None:
        """Do the job and write its files. Further ranks of a multi-node run return nothing."""
        settings, folder = self.settings, self.folder
        require(
            not settings.checkpoint
            or RunFolder.of_checkpoint(Path(settings.checkpoint).resolve()).checkpoint
            != folder.checkpoint.resolve(),
            "hydra.run.dir is the folder of the saved run, whose results would be lost. Change it.",
        )
        parts, outcome = self.parts, None
        is_trained = not settings.is_solved
        if settings.checkpoint and is_trained:
            restore_trained(parts, Path(settings.checkpoint))
        self.begin()
        try:
            label = "Training" if self.shows_progress else None
            if is_trained and not settings.checkpoint and not fit(parts, self.start, label):
                return None
            validates = self.is_trial or (settings.monitor or "").startswith("val")
            outcome = self._report(evaluate(parts, validates, self.shows_progress))
        finally:
            parts.dashboards.close(succeeded=outcome is not None)
        write_metrics(folder.metrics, outcome.metrics)
        return outcome

    def release(self) -> None:
        """Forget the parts, to free their memory or to start again from the checkpoint."""
        vars(self).pop("start", None)
        if "parts" in vars(self):
            vars(self).pop("parts").dashboards.close(succeeded=False)
            if self.settings.own_model:
                # It may be large, and the Trainer's cycles would keep it for several more jobs.
                gc.collect()

    def _report(self, outcome: Outcome) -> Outcome:
        parts, metrics = self.parts, outcome.metrics
        if outcome.layers:
            rows = [{"layer": name, **vars(row)} for name, row in outcome.layers.items()]
            write_csv(self.folder.layers, rows)
        link = _first_link(parts, outcome)
        confusion, classes = _confusion(parts)
        parts.dashboards.log_results(
            metrics,
            parts.files.curves.step,
            already_logged=outcome.logged,
            confusion=confusion,
            classes=classes,
            histories=outcome.histories,
            link=link,
        )
        if self.draws:
            name = headline(self.settings.monitor, metrics)
            result = f": {metric_text(name, metrics[name])}" if name else ""
            title, rows = f"{self.name}{result} on {parts.data.name}", parts.files.curves.rows
            draw_overview(self.folder.overview, title, rows, outcome.histories, link, name)
            parts.dashboards.log_picture(self.folder.overview)
        outcome.whereabouts = parts.dashboards.whereabouts
        return outcome


def job_name(settings: RunSettings, overrides: Sequence[str]) -> str:
    """A job's name in pictures and W&B."""
    # Paths and logging say nothing about the experiment, and would crowd a legend.
    telling = [
        text.lstrip("+")
        for text in overrides
        if "/" not in text and not text.lstrip("+").startswith(("logger", "hydra."))
    ]
    return " ".join(telling) or f"mode={settings.mode}"


def _first_link(parts: Parts, outcome: Outcome) -> LinkView | None:
    for link in parts_of(parts.module.eval(), ConvertedLayer) + parts_of(parts.module, Link):
        # Of tiles with a setting each, the first is shown.
        medium = one_surface(link) if isinstance(link, ConvertedLayer) else link.medium
        if isinstance(medium, SimulatedMedium):
            return LinkView.of(medium, None, outcome.subcarrier_powers.get(link, ()))
    return next(map(LinkView.of, parts_of(parts.module, SimulatedMedium)), None)


def _confusion(parts: Parts) -> tuple[np.ndarray | None, list[str]]:
    if not isinstance(parts.module, Classifier) or not parts.module.verdicts.numel():
        return None, []
    verdicts, named = parts.module.verdicts.numpy(), parts.data.task.classes
    count = max(len(named), int(verdicts.max()) + 1)
    if count > MAX_CHARTED_CLASSES:
        return None, []
    counts = np.bincount(verdicts[0] * count + verdicts[1], minlength=count**2)
    return counts.reshape(count, count), [*named, *map(str, range(len(named), count))]
