"""Tests a run's network, and its teacher if it has one."""

from dataclasses import dataclass, field

from lightning.pytorch import Callback
from torch import nn

from airfc_lightning.cli.fitting import build_classifier
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.cli.trainers import build_test_trainer
from airfc_lightning.data.module import ImageData
from airfc_lightning.models.link_report import LinkReport, link_report
from airfc_lightning.reports.records import Metrics
from airfc_lightning.solvers.problem import History
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.checkpoints import RunCheckpoints
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.power_meter import PowerMeter
from airfc_lightning.training.progress import Progress


@dataclass
class Outcome:
    """What a job has to say at its end.

    Attributes:
        histories: the solver's progress on each realisation, in emulation.
        layers: each converted layer's figures, for a user's network.
        wandb: where its W&B run is.
    """

    metrics: Metrics
    histories: list[History] = field(default_factory=list)
    layers: LinkReport | None = None
    wandb: str | None = None


def run_test(
    settings: RunSettings,
    classifier: Classifier,
    teacher: nn.Module | None,
    data: ImageData,
    files: RunCheckpoints,
    shows_progress: bool,
) -> Outcome:
    """Test with the noise on. Emulation solves as it goes, and saves its checkpoint afterwards."""
    is_emulation = settings.mode == "emulation"
    schedule = (Emulation if is_emulation else ChannelSchedule)(settings.channel.coherence)
    meter = PowerMeter()
    callbacks: list[Callback] = [schedule, meter]
    if is_emulation and shows_progress:
        callbacks.append(Progress("Emulating"))
    trainer = build_test_trainer(settings, files, callbacks)
    trainer.test(classifier, datamodule=data, verbose=False)
    outcome = Outcome({"data": data.images.name, **classifier.metrics(), **meter.metrics()})
    if isinstance(schedule, Emulation):
        outcome.metrics |= schedule.metrics()
        outcome.histories = schedule.histories
        trainer.save_checkpoint(files.path, weights_only=True)
    if teacher is None:
        return outcome

    # Without a link the batch size changes nothing, so the same images go in large batches.
    same_images = data.test_dataloader().first(outcome.metrics["test/samples"], batch_size=256)
    digital = build_classifier(settings, data, teacher)
    build_test_trainer(settings, files, [], limited=False).test(digital, same_images, verbose=False)
    outcome.metrics["teacher/accuracy"] = digital.metrics()["test/accuracy"]
    if settings.network.target:
        dtype = next(classifier.parameters()).dtype
        batches = (images.to(dtype) for images, _ in data.val_dataloader())
        outcome.layers = link_report(classifier.network, batches)
    return outcome
