"""``airfc-solve``: fit a link to a user's weight matrix."""

from contextlib import chdir

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from airfc_lightning.cli.app import run_command
from airfc_lightning.config.saved import solve_settings_of


def main() -> None:
    """The command."""
    run_command("solve", _task)


def _task(config: DictConfig) -> None:
    with chdir(HydraConfig.get().runtime.cwd):
        settings = solve_settings_of(config, HydraConfig.get())
        # PyTorch takes seconds to import; a refusal should not wait for it.
        from airfc_lightning.cli.solution_summary import print_solution
        from airfc_lightning.link.transceivers import transceiver_named
        from airfc_lightning.runs.solve_job import solve_to_file
        from airfc_lightning.runs.unread import unread_warning

        solved = solve_to_file(settings, unread_warning([(settings, HydraConfig.get())]))
        print_solution(solved, transceiver_named(settings.link.transceiver))
