"""Runs from Python. They raise rather than exit, and leave the process as they found it."""

from dataclasses import dataclass, field
from pathlib import Path

from torch import nn

from airfc_lightning.config.composing import as_current_job, compose, new_run_id
from airfc_lightning.config.overrides import explaining, prepare_overrides
from airfc_lightning.config.saved import settings_of
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.errors import require
from airfc_lightning.reports.records import Metrics, read_metrics
from airfc_lightning.runs.datasets import load_images
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.job import Job, job_name
from airfc_lightning.runs.loading import load_saved, vouch_for
from airfc_lightning.runs.process import borrowed_cuda, borrowed_process
from airfc_lightning.runs.unread import unread_warning


@dataclass(frozen=True)
class Run:
    """A finished or saved run, as ``runs.run`` and ``runs.load`` return it.

    Attributes:
        metrics: those of ``metrics.json``; empty for a checkpoint that was not tested.
        network: in evaluation mode, with the noise on; with ``module._target_``, that module.
        settings: the config, as in ``settings.link.P_max_db``.
        folder: holds the run's files.

    Example:
        >>> run = runs.run("data=mnist_sample", "trainer.max_epochs=1")
        >>> run.settings.data.name, run.network(torch.rand(32, 1, 28, 28)).shape
        ('mnist_sample', torch.Size([32, 10]))
    """

    metrics: Metrics
    network: nn.Module = field(repr=False)
    settings: RunSettings = field(repr=False)
    folder: Path


def run(*overrides: str) -> Run:
    """Do one job of ``airfc-train``, or with ``checkpoint=`` one of ``airfc-eval``.

    Bad input raises ``ValueError``.

    Args:
        *overrides: the command's arguments, each as a string of its own, such as ``"ris.L=5"``.

    Returns:
        The run's metrics, network, settings and folder.

    Example:
        >>> run = runs.run("data=mnist_sample", "trainer.max_epochs=1", "ris.L=5")
        >>> 0 <= run.metrics["test/accuracy"] <= 1
        True
    """
    for override in overrides:
        require(
            isinstance(override, str) and not override.startswith("-"),
            f"run() takes one job's overrides as separate strings, not {override!r}. For a sweep, "
            "call it in a loop, or use airfc-train -m.",
        )
    name = "eval" if any(text.startswith("checkpoint=") for text in overrides) else "train"
    with borrowed_process(), borrowed_cuda():
        new_run_id()
        with explaining(name, overrides):
            config = compose(name, prepare_overrides(overrides))
            with as_current_job(config, Path()):
                folder = Path(config.hydra.run.dir).absolute()
        with as_current_job(config, folder):
            settings = settings_of(config, config.hydra)
        vouch_for(settings)
        if settings.data.name == "image_folder":
            load_images.cache_clear()  # The images may have changed since the last call.
        job = Job(settings, RunFolder(folder), job_name(settings, overrides), shows_progress=True)
        job.warning = unread_warning([(settings, config.hydra)])
        outcome = job.run()
        return Run(outcome.metrics if outcome else {}, job.parts.network.eval(), settings, folder)


def load(folder_or_checkpoint: str | Path, *targets: str) -> Run:
    """Open a saved run. It reads no data set.

    Args:
        folder_or_checkpoint: the run's folder, or one of its checkpoints.
        *targets: the dotted names of your own classes that the run used. A checkpoint never runs
            code on its own, so name them here or import them first.

    Returns:
        The run as it was saved.

    Example:
        >>> run = runs.run("data=mnist_sample", "trainer.max_epochs=1", "hydra.run.dir=short")
        >>> runs.load("short").metrics == run.metrics
        True
    """
    path = Path(folder_or_checkpoint).expanduser().absolute()
    folder = RunFolder(path) if path.is_dir() else RunFolder.of_checkpoint(path)
    path = folder.checkpoint if path.is_dir() else path
    saved = load_saved(path, targets)
    was_tested = path == folder.checkpoint and folder.metrics.is_file()
    metrics = read_metrics(folder.metrics) if was_tested else {}
    return Run(metrics, saved.network.eval(), saved.settings, folder.path)
