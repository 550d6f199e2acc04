"""One job from start to end: build, train or restore, test, and report."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from lightning.pytorch import Callback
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
from airfc_lightning.cli.trainers import build_test_trainer, is_parallel, set_threads
from airfc_lightning.cli.workers import exit_with_parent
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import require
from airfc_lightning.models.link_report import LinkReport, link_report
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.reports.overview import LinkView, draw_overview
from airfc_lightning.reports.records import Metrics, write_csv, write_metrics
from airfc_lightning.reports.wandb_mirror import Destination, WandbMirror
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.checkpoints import RunCheckpoints
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.power_meter import PowerMeter
from airfc_lightning.training.progress import Progress


@dataclass
class Outcome:
    """What a job has to say at its end."""

    metrics: Metrics = field(default_factory=dict)
    layers: LinkReport | None = None
    wandb: str | None = None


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

    def run(self) -> Outcome:
        """Do the job and write its files."""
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
        with ExitStack() as resources:
            mirror = None
            if settings.logger.name == "wandb":
                config = recorded(settings)
                mirror = resources.enter_context(
                    WandbMirror(
                        destination(settings, self.group),
                        folder.path,
                        self.name,
                        settings.mode,
                        config,
                    )
                )
                # A W&B run cannot follow spawned ranks; it gets their curves at the end.
                if not is_parallel(settings):
                    files.listeners = [*files.listeners, mirror.log_curves]
            if settings.mode != "emulation" and not settings.checkpoint:
                label = "Training" if self.shows_progress else None
                if not fit(settings, classifier, data, files, self._start(), label):
                    return Outcome()
            outcome = self._test(classifier, teacher, data, files, mirror)
        write_metrics(folder.metrics, outcome.metrics)
        return outcome

    def run_guarded(self) -> Outcome | None:
        """Run unless already finished. A failure is left in the folder, and stops no other job."""
        exit_with_parent()
        try:
            return None if self.folder.is_finished(self.settings) else self.run()
        except Exception as error:
            self.folder.record_failure(error)
            return None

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

    def _test(
        self,
        classifier: Classifier,
        teacher: nn.Module | None,
        data: ImageData,
        files: RunCheckpoints,
        mirror: WandbMirror | None,
    ) -> Outcome:
        settings = self.settings
        is_emulation = settings.mode == "emulation"
        schedule = (Emulation if is_emulation else ChannelSchedule)(settings.channel.coherence)
        meter = PowerMeter()
        callbacks: list[Callback] = [schedule, meter]
        if is_emulation and self.shows_progress:
            callbacks.append(Progress("Emulating"))
        trainer = build_test_trainer(settings, files, callbacks)
        trainer.test(classifier, datamodule=data, verbose=False)
        outcome = Outcome({"data": data.images.name, **classifier.metrics(), **meter.metrics()})
        histories = []
        if isinstance(schedule, Emulation):
            outcome.metrics |= schedule.metrics()
            histories = schedule.histories
            trainer.save_checkpoint(files.path, weights_only=True)
        if teacher is not None:
            digital = build_classifier(settings, data, teacher)
            # Without a link the batch size changes nothing, so the same images go in large batches.
            images = data.test_dataloader().first(outcome.metrics["test/samples"], batch_size=256)
            build_test_trainer(settings, files, [], limited=False).test(
                digital, images, verbose=False
            )
            outcome.metrics["teacher/accuracy"] = digital.metrics()["test/accuracy"]
        if teacher is not None and settings.network.target:
            batches = (
                images.to(next(classifier.parameters()).dtype)
                for images, _ in data.val_dataloader()
            )
            outcome.layers = link_report(classifier.network, batches)
            rows = [{"layer": name, **vars(row)} for name, row in outcome.layers.items()]
            write_csv(self.folder.path / "layers.csv", rows)

        media = (part for part in classifier.eval().modules() if isinstance(part, SimulatedMedium))
        link = next(map(LinkView.of, media), None)
        if self.draws:
            title = f"{self.name}: {outcome.metrics['test/accuracy']:.1%} on {data.images.name}"
            draw_overview(self.folder.overview, title, classifier.curves, histories, link)
        if mirror is not None:
            mirror.log_curves(classifier.curves)
            confusion = classifier.confusion.compute().numpy()
            mirror.log_results(outcome.metrics, confusion, data.images.classes, histories, link)
            if self.draws:
                mirror.log_picture(self.folder.overview)
            outcome.wandb = mirror.whereabouts
        return outcome


def destination(settings: RunSettings, group: str | None) -> Destination:
    """Where the run goes in W&B."""
    section = settings.logger
    return Destination(
        section.project or "airfc-lightning",
        section.entity,
        section.group or group,
        section.offline,
    )
