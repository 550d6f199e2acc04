"""The seam for what a figure's points are: runs, or solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.reproduction.planning import SolvedPoint
from airfc_lightning.reproduction.solved_point import SolveJob, solve_key
from airfc_lightning.runs.fingerprint import fingerprint
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.job import Job
from airfc_lightning.sweeps.batching import plan_batches
from airfc_lightning.sweeps.duration import estimated_seconds
from airfc_lightning.sweeps.workers import run_batch

Settings = TypeVar("Settings")
Work = TypeVar("Work")
Task = Callable[[], object]

SOLVE_S = 3.0


class PointKind(ABC, Generic[Settings, Work]):
    """How one kind of point is named, resumed and computed."""

    @abstractmethod
    def key(self, settings: Settings) -> str:
        """The name of its folder."""

    @abstractmethod
    def job(self, settings: Settings, folder: RunFolder) -> Work:
        """Its job, which has ``settings`` and ``folder``."""

    @abstractmethod
    def is_finished(self, job: Work) -> bool:
        """Whether its folder holds the result."""

    @abstractmethod
    def seconds(self, job: Work) -> float:
        """Roughly how long it takes."""

    @abstractmethod
    def tasks(self, jobs: Sequence[Work], workers: int) -> Sequence[Task]:
        """The jobs as calls that may run side by side."""


class Runs(PointKind[RunSettings, Job]):
    """A network is trained or emulated, and tested."""

    def key(self, settings: RunSettings) -> str:
        return fingerprint(settings)

    def job(self, settings: RunSettings, folder: RunFolder) -> Job:
        return Job(settings, folder, continues=True, draws=False)

    def is_finished(self, job: Job) -> bool:
        return job.folder.is_finished(job.settings)

    def seconds(self, job: Job) -> float:
        return estimated_seconds(job.settings)

    def tasks(self, jobs: Sequence[Job], workers: int) -> Sequence[Task]:
        return [partial(run_batch, batch) for batch in plan_batches(jobs, workers)]


class Solves(PointKind[SolvedPoint, SolveJob]):
    """A link is fitted to a known matrix."""

    def key(self, settings: SolvedPoint) -> str:
        return solve_key(settings)

    def job(self, settings: SolvedPoint, folder: RunFolder) -> SolveJob:
        return SolveJob(settings, folder)

    def is_finished(self, job: SolveJob) -> bool:
        return job.folder.metrics.is_file()

    def seconds(self, job: SolveJob) -> float:
        return SOLVE_S

    def tasks(self, jobs: Sequence[SolveJob], workers: int) -> Sequence[Task]:
        return jobs


KINDS: dict[type, PointKind[Any, Any]] = {RunSettings: Runs(), SolvedPoint: Solves()}


def kind_of(settings: object) -> PointKind[Any, Any]:
    """The kind of point that these settings describe."""
    return KINDS[type(settings)]
