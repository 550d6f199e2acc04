"""``hydra/launcher=stacked``: jobs that share a graph train as one vectorised fit."""

from collections.abc import Sequence

from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class StackedLauncher(Launcher):
    """Each worker fits a stack and then tests its jobs. A job that cannot be stacked runs alone.

    Args:
        n_jobs: worker processes; -1 is one for each GPU that the jobs take, or else one a core.
        max_stack: the most jobs in one fit.
    """

    def __init__(self, n_jobs: int = -1, max_stack: int = 32) -> None:
        self.n_jobs, self.max_stack = n_jobs, max(max_stack, 1)

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.context, self.task, self.config = hydra_context, task_function, config

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        from airfc_lightning.sweeps.hydra_jobs import launch_in_batches, numbered

        load = self.context.config_loader.load_sweep_config
        configs = [
            numbered(load(self.config, list(overrides)), number)
            for number, overrides in enumerate(job_overrides, start=initial_job_idx)
        ]
        return launch_in_batches(self.context, self.task, configs, self.n_jobs, self.max_stack)
