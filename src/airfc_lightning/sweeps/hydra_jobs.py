"""A sweep's jobs as Hydra sees them: composed once, launched in batches, and run as its tasks."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, run_job, setup_globals
from hydra.types import HydraContext, TaskFunction
from joblib import Parallel, delayed, effective_n_jobs
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from airfc_lightning.config.composing import as_current_job
from airfc_lightning.config.plugins import make_importable
from airfc_lightning.config.saved import settings_of
from airfc_lightning.errors import Diverged, InputError
from airfc_lightning.reports.records import read_metrics
from airfc_lightning.runs.evaluation import Outcome
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.gpus import gpu_workers
from airfc_lightning.runs.job import Job, job_name
from airfc_lightning.runs.monitor import objective
from airfc_lightning.runs.unread import unread_warning
from airfc_lightning.sweeps.batching import plan_batches
from airfc_lightning.sweeps.staleness import record_folders
from airfc_lightning.sweeps.workers import prepare_batch, recording_failure

logger = logging.getLogger(__name__)

# Hydra hands a task only its config, so a stack leaves the jobs that it has built here.
_built: dict[RunFolder, Job] = {}


class ComposedOverride(str):
    """An override that carries its job's config through any launcher, into any process."""

    config: DictConfig


@dataclass
class ReusingLoader:
    """Stands in for Hydra's config loader, and composes no job a second time."""

    loader: Any

    def load_sweep_config(self, master: DictConfig, overrides: list[str]) -> DictConfig:
        """The config that a :class:`ComposedOverride` carries, else a new one."""
        carried = [text.config for text in overrides if isinstance(text, ComposedOverride)]
        if not carried:
            return self.loader.load_sweep_config(master, overrides)
        # A requeued job brings the config that Hydra froze when it first ran.
        OmegaConf.set_readonly(carried[0].hydra, None)
        return carried[0]

    def __getattr__(self, name: str) -> Any:
        if name == "loader":  # While it is being unpickled.
            raise AttributeError(name)
        return getattr(self.loader, name)


def sweep_name(folder: Path) -> str:
    """A sweep's name in W&B: the end of its folder's path."""
    return "-".join(folder.absolute().parts[-2:]).strip("/-")[-120:]


def sweep_job(config: DictConfig, hydra: Any) -> Job:
    """The job for a config of a sweep, whose own part is ``hydra``."""
    with read_write(hydra):
        # A launcher counts only the jobs that are left, and a setting may be ${hydra:job.num}.
        hydra.job.num = hydra.sweep.get("place_in_grid", hydra.job.get("num"))
    settings = settings_of(config, hydra)
    return Job(
        settings,
        RunFolder(Path(hydra.runtime.output_dir)),
        job_name(settings, hydra.overrides.task),
        sweep_name(Path(hydra.runtime.cwd, hydra.sweep.dir)),
        continues=True,
        is_trial=not is_grid(hydra) and "BasicSweeper" not in hydra.sweeper._target_,
        # Our own sweeper has warned for all of its jobs at once.
        warning="" if is_grid(hydra) else unread_warning([(settings, hydra)]),
    )


def is_grid(hydra: Any) -> bool:
    """Whether the sweeper is ours, which summarises at the end and asks for no result."""
    return "hydra_plugins.airfc" in hydra.sweeper._target_


def run_task(config: DictConfig, hydra: Any) -> tuple[Job, Outcome | None]:
    """Run a sweep's job unless it has finished. A failure is left in its folder, and raised."""
    folder = RunFolder(Path(hydra.runtime.output_dir))
    try:
        job = _built.pop(folder, None) or sweep_job(config, hydra)
    except InputError as error:
        folder.record_failure(error)
        raise
    prepare_batch([job])
    try:
        with recording_failure(job):
            if folder.is_finished(job.settings):
                return job, Outcome(read_metrics(folder.metrics))
            outcome = job.run()
            record_folders(job.settings, folder)
            return job, outcome
    except Diverged as error:
        if not job.is_trial:
            raise
        logger.warning("The trial in %s counts as the worst: %s", folder.path, error)
        return job, None
    finally:
        job.release()


def trial_result(job: Job, outcome: Outcome | None, hydra: Any) -> float:
    """What a sweeper optimises; the worst value for a trial that gave no number."""
    direction = str(hydra.sweeper.get("direction", "maximize"))
    worst = math.inf if "minimize" in direction else -math.inf
    if outcome is None:
        return worst
    name = objective(job.settings.monitor, outcome.metrics)
    if "minimize" in direction and "accuracy" in name:  # It is Optuna's default.
        logger.warning(
            "The sweeper seeks the lowest %s. Add hydra.sweeper.direction=maximize.", name
        )
    value = float(outcome.metrics[name])
    return worst if math.isnan(value) else value


def launch_in_batches(
    context: HydraContext,
    task: TaskFunction,
    configs: Sequence[DictConfig],
    workers: int,
    max_stack: int,
) -> list[JobReturn]:
    """Run each config as a Hydra job; a worker first trains the jobs of its batch as stacks."""
    positions: dict[Job, int] = {}
    for position, config in enumerate(configs):
        folder = Path(config.hydra.sweep.dir, str(config.hydra.sweep.subdir))
        # A job that is refused says so itself, as a Hydra job.
        with as_current_job(config, folder), suppress(InputError):
            job = sweep_job(config, HydraConfig.get())
            if not job.folder.is_finished(job.settings):
                positions[job] = position
    if workers == -1:
        workers = gpu_workers(job.settings.trainer for job in positions) or workers
    batches = plan_batches(list(positions), effective_n_jobs(workers), max_stack)
    work = [(batch, [positions[job] for job in batch]) for batch in batches]
    work += [([], [n]) for n in sorted(set(range(len(configs))) - set(positions.values()))]
    state = Singleton.get_state()
    results = Parallel(workers, batch_size=1)(
        delayed(_run_batch)(context, task, state, jobs, [configs[n] for n in numbers])
        for jobs, numbers in work
    )
    returns = {
        number: result
        for (_, numbers), own in zip(work, results, strict=True)
        for number, result in zip(numbers, own, strict=True)
    }
    return [returns[number] for number in range(len(configs))]


def _run_batch(
    context: HydraContext,
    task: TaskFunction,
    hydra_state: Any,
    jobs: Sequence[Job],
    configs: Sequence[DictConfig],
) -> list[JobReturn]:
    setup_globals()
    Singleton.set_state(hydra_state)
    make_importable(Path(configs[0].hydra.runtime.cwd))
    prepare_batch(jobs)
    _built.update({job.folder: job for job in jobs})
    keys = "hydra.sweep.dir", "hydra.sweep.subdir"
    return [run_job(task, config, *keys, hydra_context=context) for config in configs]


def numbered(config: DictConfig, number: int) -> DictConfig:
    """``config``, as job ``number`` of its sweep."""
    with open_dict(config):
        config.hydra.job.num, config.hydra.job.id = number, f"{config.hydra.job.name}_{number}"
    return config
