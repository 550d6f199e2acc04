"""``airfc-eval``: test a saved run again."""

from airfc_lightning.cli.app import run_command
from airfc_lightning.cli.train import run_task, show_saved_settings


def main() -> None:
    """The command. It is the job of ``airfc-train``, with ``checkpoint`` in place of training."""
    run_command("eval", run_task, show_saved_settings)
