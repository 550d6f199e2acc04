"""Fits one run, or a stack of them, up to their checkpoints."""

import gc
from collections.abc import Sequence
from pathlib import Path

from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.multiprocessing import ProcessRaisedException

from airfc_lightning.cli.allocator import keep_freed_memory
from airfc_lightning.cli.datasets import load_images
from airfc_lightning.cli.folder import RunFolder, fingerprint, recorded
from airfc_lightning.cli.networks import build_air_network, build_run_medium
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.cli.trainers import build_fit_trainer, build_recipe, set_threads
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import InputError, first_line
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.checkpoints import Checkpoint, RunCheckpoints, read_checkpoint
from airfc_lightning.training.classifier import Classifier, Learner
from airfc_lightning.training.progress import Progress
from airfc_lightning.training.stack import Stack, StackCheckpoints


def build_data(settings: RunSettings) -> ImageData:
    """The run's data module."""
    return ImageData(load_images(settings.data), settings.data.batch_size, settings.seed)


def build_classifier(settings: RunSettings, data: ImageData, network: nn.Module) -> Classifier:
    """The run's LightningModule."""
    return Classifier(
        network.train(), len(data.images.classes), build_recipe(settings), settings.seed
    )


def checkpoints_of(settings: RunSettings, folder: RunFolder) -> RunCheckpoints:
    """Writes the run's checkpoint, and its curves after it."""
    extras = {"config": recorded(settings), "fingerprint": fingerprint(settings)}
    return RunCheckpoints(folder.checkpoint, extras, [folder.write_curves])


def saved_epochs(settings: RunSettings, folder: RunFolder) -> int:
    """How many epochs of this very run the folder's checkpoint holds."""
    try:
        checkpoint = read_checkpoint(folder.checkpoint)
    except InputError:
        return 0
    return len(checkpoint["curves"]) if checkpoint["fingerprint"] == fingerprint(settings) else 0


def load_weights(module: nn.Module, state: Checkpoint, source: Path) -> None:
    """``load_state_dict``, with a refusal where the shapes do not fit."""
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        cause = first_line(RuntimeError(str(error).partition("\n")[2]))
        raise InputError(f"{source} does not fit this network, link or data: {cause}") from error


def fit(
    settings: RunSettings,
    classifier: Classifier,
    data: ImageData,
    files: RunCheckpoints,
    start: Path | None,
    label: str | None,
) -> bool:
    """Train up to ``max_epochs``, from the checkpoint ``start`` if there is one.

    Returns:
        Whether this process should go on to test; further ranks of a multi-node run should not.
    """
    if start is not None:
        checkpoint = read_checkpoint(start)
        load_weights(classifier, checkpoint["state_dict"], start)
        if len(checkpoint["curves"]) >= settings.trainer.max_epochs:
            classifier.on_load_checkpoint(checkpoint)
            files.write(checkpoint)
            return True
    callbacks: list[Callback] = [ChannelSchedule(settings.channel.coherence)]
    trainer = build_fit_trainer(settings, files, callbacks + ([Progress(label)] if label else []))
    _fit(trainer, classifier, data, start)
    if trainer.world_size > 1 and trainer.is_global_zero:
        # The ranks were other processes; what they learnt is in the checkpoint.
        checkpoint = read_checkpoint(files.path)
        classifier.load_state_dict(checkpoint["state_dict"])
        classifier.on_load_checkpoint(checkpoint)
    return trainer.is_global_zero


def fit_stack(jobs: Sequence[tuple[RunSettings, RunFolder]]) -> None:
    """Train jobs that share a graph, and have saved equally many epochs, as one fit."""
    first, first_folder = jobs[0]
    set_threads(first)
    keep_freed_memory()
    data = ImageData(
        load_images(first.data), first.data.batch_size, [settings.seed for settings, _ in jobs]
    )
    classifiers = []
    for settings, folder in jobs:
        network = build_air_network(settings, data, build_run_medium(settings, data))
        classifiers.append(build_classifier(settings, data, network))
        folder.claim(settings)
    stack = Stack(classifiers)
    files = StackCheckpoints(stack, [checkpoints_of(*job) for job in jobs])
    trainer = build_fit_trainer(first, files, [ChannelSchedule(first.channel.coherence)])
    _fit(trainer, stack, data, files.path if saved_epochs(first, first_folder) else None)


def _fit(trainer: Trainer, module: Learner, data: ImageData, start: Path | None) -> None:
    # The garbage collector would walk the libraries' million objects again and again.
    gc.freeze()
    try:
        trainer.fit(module, datamodule=data, ckpt_path=start)
    except ProcessRaisedException as error:
        # A rank's error arrives as the text of its traceback.
        _, is_ours, cause = str(error).rpartition(f"{InputError.__name__}: ")
        if is_ours:
            raise InputError(cause.strip()) from error
        raise
    finally:
        gc.unfreeze()
