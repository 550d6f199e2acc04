"""The seam for what a figure's points are: runs, or solves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.reproduction.planning import SolvedPoint
from airfc_lightning.reproduction.solved_point import SolveJob, solve_key
from airfc_lightning.runs.fingerprint import fingerprint
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.job import Job
from airfc_lightning.sweeps.batching import plan_batches
from airfc_lightning.sweeps.duration import estimated_seconds
from airfc_lightning.sweeps.workers import run_batch

SOLVE_S = 3.0


@dataclass(frozen=True)
class PointKind:
    """How one kind of point is named, resumed and computed."""

    key: Callable[[Any], str]  # From its settings, the name of its folder.
    job: Callable[[Any, RunFolder], Any]  # Its job, which has ``settings`` and ``folder``.
    is_finished: Callable[[Any], bool]
    seconds: Callable[[Any], float]
    tasks: Callable[[Any, int], Sequence[Callable[[], object]]]  # The jobs as calls for n workers.


KINDS: dict[type, PointKind] = {
    RunSettings: PointKind(
        key=fingerprint,
        job=partial(Job, continues=True, draws=False),
        is_finished=lambda job: job.folder.is_finished(job.settings),
        seconds=lambda job: estimated_seconds(job.settings),
        tasks=lambda jobs, n: [partial(run_batch, batch) for batch in plan_batches(jobs, n)],
    ),
    SolvedPoint: PointKind(
        key=solve_key,
        job=SolveJob,
        is_finished=lambda job: job.folder.metrics.is_file(),
        seconds=lambda job: SOLVE_S,
        tasks=lambda jobs, n: jobs,
    ),
}


def kind_of(settings: object) -> PointKind:
    """The kind of point that these settings describe."""
    return KINDS[type(settings)]
