"""One job from start to end: build, train or restore, test, and report."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from airfc_lightning.cli.console import quieten
from airfc_lightning.cli.fitting import (
    build_classifier,
    build_data,
    checkpoints_of,
    fit,
    saved_epochs,
)
from airfc_lightning.cli.folder import RunFolder, recorded
from airfc_lightning.cli.networks import (
    build_air_network,
    build_digital,
    build_run_medium,
    convert_teacher,
)
from airfc_lightning.cli.retest import restore_trained
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.cli.teacher import load_teacher
from airfc_lightning.cli.testing import Outcome, run_test
from airfc_lightning.cli.trainers import is_parallel, set_threads
from airfc_lightning.cli.workers import exit_with_parent
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import require
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.reports.overview import LinkView, draw_overview
from airfc_lightning.reports.records import write_csv, write_metrics
from airfc_lightning.reports.wandb_mirror import Destination, WandbMirror
from airfc_lightning.training.classifier import Classifier


@dataclass(frozen=True)
class Job:
    """A run's settings and its place.

    Attributes:
        name: for pictures and W&B.
        group: the sweep that it belongs to.
        continues: go on from a checkpoint of the same run in the folder, if there is one.
    """

    settings: RunSettings
    folder: RunFolder
    name: str = ""
    group: str | None = None
    continues: bool = False
    shows_progress: bool = False
    draws: bool = True

    def run(self) -> Outcome | None:
        """Do the job and write its files. Further ranks of a multi-node run return nothing."""
        settings, folder = self.settings, self.folder
        require(
            not settings.checkpoint
            or Path(settings.checkpoint).resolve() != folder.checkpoint.resolve(),
            "hydra.run.dir is the folder of the saved run, whose results would be lost. Change it.",
        )
        quieten()
        set_threads(settings)
        data, files = build_data(settings), checkpoints_of(settings, folder)
        network, teacher = self._build_networks(data)
        classifier = build_classifier(settings, data, network)
        if teacher is not None:
            files.extras["teacher"] = dict(teacher.state_dict())
        if settings.checkpoint and settings.mode != "emulation":
            restore_trained(settings, classifier, Path(settings.checkpoint))
        folder.claim(settings)
        with self._open_mirror() as mirror:
            # A W&B run cannot follow spawned ranks; it gets their curves at the end.
            if mirror is not None and not is_parallel(settings):
                files.listeners = [*files.listeners, mirror.log_curves]
            if settings.mode != "emulation" and not settings.checkpoint:
                label = "Training" if self.shows_progress else None
                if not fit(settings, classifier, data, files, self._start(), label):
                    return None
            outcome = run_test(settings, classifier, teacher, data, files, self.shows_progress)
            self._report(outcome, classifier, data, mirror)
        write_metrics(folder.metrics, outcome.metrics)
        return outcome

    def run_guarded(self) -> None:
        """Run unless already finished. A failure is left in the folder, and stops no other job."""
        exit_with_parent()
        try:
            if not self.folder.is_finished(self.settings):
                self.run()
        except Exception as error:
            self.folder.record_failure(error)

    def _build_networks(self, data: ImageData) -> tuple[nn.Module, nn.Module | None]:
        settings = self.settings
        if settings.mode == "digital":
            return build_digital(settings, data), None
        medium = build_run_medium(settings, data)
        if not settings.converts:
            return build_air_network(settings, data, medium), None
        teacher = load_teacher(settings, data, self.shows_progress)
        return convert_teacher(settings, data, medium, teacher), teacher

    def _start(self) -> Path | None:
        if self.continues and saved_epochs(self.settings, self.folder):
            return self.folder.checkpoint
        return Path(self.settings.resume) if self.settings.resume else None

    def _open_mirror(self) -> AbstractContextManager[WandbMirror | None]:
        settings = self.settings
        if settings.logger.name != "wandb":
            return nullcontext()
        place = destination(settings, self.group)
        return WandbMirror(place, self.folder.path, self.name, settings.mode, recorded(settings))

    def _report(
        self, outcome: Outcome, classifier: Classifier, data: ImageData, mirror: WandbMirror | None
    ) -> None:
        metrics, histories = outcome.metrics, outcome.histories
        if outcome.layers:
            rows = [{"layer": name, **vars(row)} for name, row in outcome.layers.items()]
            write_csv(self.folder.layers, rows)
        media = (part for part in classifier.eval().modules() if isinstance(part, SimulatedMedium))
        link = next(map(LinkView.of, media), None)
        if self.draws:
            title = f"{self.name}: {metrics['test/accuracy']:.1%} on {data.images.name}"
            draw_overview(self.folder.overview, title, classifier.curves, histories, link)
        if mirror is not None:
            mirror.log_curves(classifier.curves)
            confusion = classifier.confusion.compute().numpy()
            mirror.log_results(metrics, confusion, data.images.classes, histories, link)
            if self.draws:
                mirror.log_picture(self.folder.overview)
            outcome.wandb = mirror.whereabouts


def destination(settings: RunSettings, group: str | None) -> Destination:
    """Where the run goes in W&B."""
    section = settings.logger
    return Destination(
        section.project or "airfc-lightning",
        section.entity,
        section.group or group,
        section.offline,
    )
