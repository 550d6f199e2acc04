"""``hydra/launcher=stacked``: jobs that share a graph train as one vectorised fit."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.utils import JobReturn
from hydra_plugins.hydra_joblib_launcher.joblib_launcher import JoblibLauncher


class StackedLauncher(JoblibLauncher):
    """Fits the stacks first, then launches every job through joblib.

    A stacked job finds its finished checkpoint, and only tests and reports. Any other trains.

    Args:
        n_jobs: worker processes; -1 is one a core.
        max_stack: the most jobs in one fit.
    """

    def __init__(self, n_jobs: int = -1, max_stack: int = 32) -> None:
        super().__init__(n_jobs=n_jobs)
        self.n_jobs, self.max_stack = n_jobs, max_stack

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        from joblib import Parallel, delayed, effective_n_jobs

        from airfc_lightning.cli.folder import RunFolder
        from airfc_lightning.cli.job import Job
        from airfc_lightning.cli.stacking import fit_guarded, plan_stacks
        from airfc_lightning.cli.sweep import job_settings

        assert self.config is not None and self.hydra_context is not None
        jobs = []
        for number, overrides in enumerate(job_overrides, start=initial_job_idx):
            numbered = [*overrides, f"hydra.job.num={number}"]
            settings, own = job_settings(self.hydra_context.config_loader, self.config, numbered)
            jobs.append(
                Job(
                    settings,
                    RunFolder(Path(own.hydra.sweep.dir, str(own.hydra.sweep.subdir)).absolute()),
                )
            )
        stacks = plan_stacks(jobs, effective_n_jobs(self.n_jobs), max(self.max_stack, 1))
        Parallel(self.n_jobs, batch_size=1)(delayed(fit_guarded)(stack) for stack in stacks)
        return super().launch(job_overrides, initial_job_idx)
