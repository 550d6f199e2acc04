"""``airfc-reproduce``: the paper's figures, and a verdict on each of its claims."""

from omegaconf import DictConfig

from airfc_lightning.cli.app import plain, refusing, run_command
from airfc_lightning.cli.figure_plan import ReproduceSettings, plan_figures
from airfc_lightning.cli.schema import parse


def main() -> None:
    """The command."""
    run_command("reproduce", _task)


def _task(config: DictConfig) -> None:
    with refusing():
        settings = parse(ReproduceSettings, plain(config))
        figures = plan_figures(settings)
        # Lightning takes seconds to import; a refusal should not wait for it.
        from airfc_lightning.cli.reproduction import reproduce

        reproduce(settings, figures)
