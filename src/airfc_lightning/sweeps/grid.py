"""A grid sweep under any launcher: each job's settings and folder, and the launch."""

import itertools
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from airfc_lightning.config.composing import as_current_job
from airfc_lightning.config.saved import settings_of
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.runs.fingerprint import fingerprint
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.gpus import gpu_workers
from airfc_lightning.runs.job import Job
from airfc_lightning.sweeps.cancelling import cancelling_on_signal
from airfc_lightning.sweeps.hydra_jobs import ComposedOverride, ReusingLoader, numbered
from airfc_lightning.sweeps.staleness import warn_of_stale_jobs
from airfc_lightning.sweeps.watching import watching

logger = logging.getLogger(__name__)


@dataclass
class Point:
    """One point of the grid.

    Attributes:
        settings: or why they are refused.
        key: the fingerprint of the settings.
    """

    overrides: Sequence[str]
    config: DictConfig
    folder: RunFolder
    settings: RunSettings | InputError = field(init=False)
    key: str | None = None

    def place(self, folder: RunFolder) -> None:
        """Read the settings as they are in ``folder``, which they may name."""
        self.folder = folder
        try:
            with as_current_job(self.config, folder.path):
                self.settings = settings_of(self.config, self.config.hydra)
            # Reads the data, so that a download happens once and before any worker starts.
            self.key = fingerprint(self.settings, folder.path)
        except InputError as error:
            self.settings = error


class Grid:
    """The points of a sweep, and which of them have not finished in its folder."""

    def __init__(
        self, context: HydraContext, config: DictConfig, all_overrides: Sequence[Sequence[str]]
    ) -> None:
        self.context, self.config = context, config
        self.root = Path(os.path.normpath(Path(config.hydra.sweep.dir).absolute()))
        self.points = []
        for number, overrides in enumerate(all_overrides):
            own = numbered(context.config_loader.load_sweep_config(config, list(overrides)), number)
            OmegaConf.update(own, "hydra.sweep.place_in_grid", number, force_add=True)
            point = Point(overrides, own, RunFolder(self.root / str(own.hydra.sweep.subdir)))
            point.place(point.folder)
            self.points.append(point)
        any_is_sound = any(isinstance(point.settings, RunSettings) for point in self.points)
        for point in self.points:
            if isinstance(point.settings, InputError):
                require(any_is_sound, str(point.settings))
                logger.warning("A job is refused, and the others go on: %s", point.settings)
        sweep: Any = OmegaConf.to_container(config.hydra.sweep)
        if sweep["subdir"] == "${hydra.job.num}":
            self._keep_folders()
        keys: dict[RunFolder, str] = {}
        for point in self.points:
            require(
                point.key is None or keys.setdefault(point.folder, point.key) == point.key,
                f"Jobs that differ would share the folder {point.folder.path}, and one result. "
                "Name every swept key in hydra.sweep.subdir, or leave it out.",
            )
        self._drop_duplicates()
        sound = [(p.settings, p.folder) for p in self.points if isinstance(p.settings, RunSettings)]
        self.sound = [settings for settings, _ in sound]
        warn_of_stale_jobs(sound)
        self.pending = {
            point.folder: (point, Job(point.settings, point.folder))
            for point in self.points
            if isinstance(point.settings, RunSettings)
            and not point.folder.is_finished(point.settings)
        }

    def launch(self, launcher: Launcher) -> Sequence[JobReturn]:
        """Run the pending jobs."""
        for point in self.points:
            if isinstance(point.settings, InputError):
                point.folder.record_failure(point.settings)
        launched = []
        for point, job in self.pending.values():
            job.folder.claim(job.settings)
            subdir = point.config.hydra.sweep.subdir = str(job.folder.path.relative_to(self.root))
            carrier = ComposedOverride(f"hydra.sweep.subdir='{subdir}'")
            carrier.config = point.config
            launched.append([*point.overrides, carrier])
        write_atomically(self.root / "multirun.yaml", OmegaConf.to_yaml(self.config))
        if not launched:
            return []
        self.context.config_loader = ReusingLoader(self.context.config_loader)  # type: ignore[assignment]
        try:
            jobs = [job for _, job in self.pending.values()]
            _share_gpus(launcher, jobs)
            with watching("Sweep", jobs), cancelling_on_signal(launcher):
                return launcher.launch(launched, initial_job_idx=0)
        except Exception as error:  # A dead worker takes the launcher down; the rest is kept.
            logger.warning("The launcher failed: %s", first_line(error))
            return []

    def _drop_duplicates(self) -> None:
        """A job that is listed twice runs once, and is one row of the summary."""
        first: dict[str | None, Point] = {}
        distinct: list[Point] = []
        repeated: list[Point] = []
        for point in self.points:
            twin = first.setdefault(point.key, point)
            is_same = twin.folder == point.folder or twin.settings == point.settings
            (repeated if point.key and twin is not point and is_same else distinct).append(point)
        if repeated:
            shared = set.intersection(*(set(point.overrides) for point in self.points))
            example = " ".join(text for text in repeated[0].overrides if text not in shared)
            logger.warning(
                "%d of the %d jobs are duplicates of others, and are left out%s.",
                len(repeated),
                len(self.points),
                f", such as {example}" if example else "",
            )
        self.points = distinct

    def _keep_folders(self) -> None:
        """A job keeps the numbered folder that it had; a new job never takes another's."""
        existing = [RunFolder(path) for path in self.root.glob("*") if path.name.isdigit()]
        owned = {folder.owner: folder for folder in existing if folder.owner}
        taken = {folder for folder in existing if folder.owner or folder.metrics.exists()}
        in_order = (RunFolder(self.root / str(number)) for number in itertools.count())
        free = (folder for folder in in_order if folder not in taken)
        for point in self.points:
            keys = [point.key]
            if isinstance(point.settings, RunSettings):
                keys.append(fingerprint(point.settings, point.folder.path, as_released=True))
            folder = next((owned[key] for key in keys if key in owned), None) or next(free)
            if point.key:
                owned[point.key] = folder
            if folder != point.folder:
                point.place(folder)


def _share_gpus(launcher: Launcher, jobs: Sequence[Job]) -> None:
    """Left to itself, Hydra's joblib launcher starts a worker for each core."""
    options = getattr(launcher, "joblib", {})
    if options.get("n_jobs") == -1:
        options["n_jobs"] = gpu_workers(job.settings.trainer for job in jobs) or -1
