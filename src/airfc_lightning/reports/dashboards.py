"""Lightning's loggers for a run, and one way to report to any of them.

They mirror the run's local files, which remain the record.
"""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from airfc_lightning.errors import InputError
from airfc_lightning.reports.boards import Results, board_for, share_with_ranks
from airfc_lightning.reports.overview import LinkView
from airfc_lightning.reports.records import Metrics
from airfc_lightning.reports.wandb_logger import OwnRunLogger
from airfc_lightning.reports.wandb_session import Destination, RunRequest
from airfc_lightning.solvers.problem import History


def csv_logger(folder: Path) -> CSVLogger:
    """Writes into ``logs/csv/version_N``, with a new N for each run in ``folder``."""
    logger = CSVLogger(folder / "logs", name="csv")
    share_with_ranks(logger)
    return logger


def tensorboard_logger(folder: Path) -> TensorBoardLogger:
    """Writes into ``logs/tensorboard/version_N``, with a new N for each run in ``folder``."""
    try:
        logger = TensorBoardLogger(folder / "logs", name="tensorboard", default_hp_metric=False)
    except ModuleNotFoundError as error:
        raise InputError("logger=tensorboard needs TensorBoard: pip install tensorboard") from error
    _ = logger.version  # Chosen now, so that spawned ranks and their parent agree on it.
    return logger


def wandb_logger(
    destination: Destination,
    folder: Path,
    name: str,
    kind: str,
    config: Mapping[str, Any],
    run_id: str | None = None,
    alone: bool = True,
) -> WandbLogger:
    """A W&B run of its own, which lasts until :meth:`Dashboards.close`.

    ``run_id`` continues an earlier run. ``WANDB_RUN_ID``, ``WANDB_NAME`` and ``WANDB_JOB_TYPE``
    count only for a run that is ``alone``, and not for the jobs of a sweep.
    """
    return OwnRunLogger(RunRequest(destination, folder, name, kind, config, run_id, alone))


class Dashboards:
    """A run's loggers, of whatever kinds. Only rank 0 writes."""

    def __init__(self, loggers: Sequence[Logger]) -> None:
        self.loggers = list(loggers)
        self._boards = [board_for(logger) for logger in self.loggers]
        self._is_closed = False

    @property
    def run_id(self) -> str | None:
        """The W&B run's id, if there is one."""
        return next((board.run_id for board in self._boards if board.run_id), None)

    @property
    def is_offline(self) -> bool:
        """Whether a W&B run waits for ``wandb sync``."""
        return any(board.is_offline for board in self._boards)

    @property
    def whereabouts(self) -> dict[str, str]:
        """Summary lines that say where to look; none for a logger without a viewer."""
        return {name: line for board in self._boards for name, line in board.whereabouts.items()}

    @rank_zero_only
    def log_settings(self, config: Mapping[str, Any]) -> None:
        """Record the hyperparameters."""
        for board in self._boards:
            board.log_settings(config)

    @rank_zero_only
    def log_epoch(self, row: Mapping[str, float], step: int) -> None:
        """Send a row of ``curves.csv`` as a Trainer would have, whose epochs count from 0."""
        for board in self._boards:
            board.log_numbers({**row, "epoch": int(row["epoch"]) - 1}, step)

    @rank_zero_only
    def log_results(
        self,
        metrics: Metrics,
        step: int,
        *,
        already_logged: Collection[str] = (),
        confusion: np.ndarray | None = None,
        classes: Sequence[str] = (),
        histories: Sequence[History] = (),
        link: LinkView | None = None,
    ) -> None:
        """Send the final figures that a Trainer has not; W&B also gets charts."""
        results = Results(metrics, step, already_logged, confusion, classes, histories, link)
        for board in self._boards:
            board.log_results(results)

    @rank_zero_only
    def log_picture(self, path: Path) -> None:
        """Send a PNG, under its own name, to W&B and TensorBoard."""
        for board in self._boards:
            board.log_picture(path)

    @rank_zero_only
    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Send rows to W&B as a table."""
        for board in self._boards:
            board.log_table(name, rows)

    @rank_zero_only
    def close(self, succeeded: bool) -> None:
        """Finalize the loggers and finish the W&B run, once."""
        if not self._is_closed:
            self._is_closed = True
            for board in self._boards:
                board.close(succeeded)
