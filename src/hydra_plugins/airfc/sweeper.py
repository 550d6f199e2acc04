"""Hydra's grid sweep, made resumable and ending in a summary."""

from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser


class SummarisingSweeper(BasicSweeper):
    """Expands the grid as Hydra does, and hands it to ``airfc_lightning.cli.sweep``."""

    def __init__(self, params: dict[str, str] | None = None) -> None:
        super().__init__(max_batch_size=None, params=params)

    def sweep(self, arguments: list[str]) -> Any:
        from airfc_lightning.cli.sweep import run_sweep

        assert (
            self.config is not None and self.hydra_context is not None and self.launcher is not None
        )
        loader = self.hydra_context.config_loader
        texts = [f"{key}={values}" for key, values in self.params.items()] + arguments
        overrides = OverridesParser.create(config_loader=loader).parse_overrides(texts)
        (jobs,) = self.split_arguments(overrides, max_batch_size=None)
        return [run_sweep(self.hydra_context, self.config, self.launcher, jobs)]
