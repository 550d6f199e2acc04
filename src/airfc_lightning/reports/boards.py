"""What each kind of Lightning logger can show of a run, behind one interface."""

import csv
import math
import shlex
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from lightning.pytorch.loggers.csv_logs import ExperimentWriter
from lightning.pytorch.utilities import rank_zero_only

from airfc_lightning.reports.overview import LinkView
from airfc_lightning.reports.records import Metrics, finite_json
from airfc_lightning.reports.wandb_charts import result_charts, table_of
from airfc_lightning.solvers.problem import History


@dataclass(frozen=True)
class Results:
    """A finished run, as :meth:`Dashboards.log_results` is given it."""

    metrics: Metrics
    step: int
    already_logged: Collection[str]
    confusion: np.ndarray | None
    classes: Sequence[str]
    histories: Sequence[History]
    link: LinkView | None


class Board:
    """Any logger: it takes hyperparameters and numbers."""

    def __init__(self, logger: Any) -> None:
        self.logger = logger

    @property
    def run_id(self) -> str | None:
        """The id by which a later run continues this one."""
        return None

    @property
    def is_offline(self) -> bool:
        """Whether it waits to be uploaded."""
        return False

    @property
    def whereabouts(self) -> dict[str, str]:
        """Summary lines that say where to look."""
        return {}

    def log_settings(self, config: Mapping[str, Any]) -> None:
        """Record the hyperparameters."""
        self.logger.log_hyperparams(dict(config))

    def log_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        """Record and flush, as a Trainer does."""
        self.logger.log_metrics(dict(numbers), step)
        self.logger.save()

    def log_results(self, results: Results) -> None:
        """Record the finite numbers that the Trainer has not."""
        numbers = {
            name: float(value)
            for name, value in results.metrics.items()
            if isinstance(value, Real) and math.isfinite(value)
            if name not in results.already_logged
        }
        if numbers:
            self.log_numbers(numbers, results.step)

    def log_picture(self, path: Path) -> None:
        """Show a PNG under its own name, if the logger can."""

    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Show a table, if the logger can."""

    def close(self, succeeded: bool) -> None:
        """Write what is left."""
        self.logger.finalize("success" if succeeded else "failed")


class _TensorBoard(Board):
    @property
    def whereabouts(self) -> dict[str, str]:
        return {"TensorBoard": f"tensorboard --logdir {shlex.quote(self.logger.root_dir)}"}

    def log_settings(self, config: Mapping[str, Any]) -> None:
        from torch.utils.tensorboard.summary import hparams

        self.logger.hparams.update(config)
        # Lightning's way fixes the HParams tab's metrics before any is known. With the session's
        # start alone, the tab shows every scalar that follows.
        _, session_start, _ = hparams(dict(_flattened(finite_json(config))), {})
        self.logger.experiment._get_file_writer().add_summary(session_start)
        self.logger.save()
        # TensorBoard may never return to this file once a spawned rank has begun a newer one.
        self.logger.experiment.close()

    def log_picture(self, path: Path) -> None:
        from PIL import Image

        with Image.open(path) as picture:
            pixels = np.asarray(picture.convert("RGB"))
        self.logger.experiment.add_image(path.stem, pixels, dataformats="HWC")


class _WandbBoard(Board):
    def __init__(self, logger: WandbLogger) -> None:
        super().__init__(logger)
        # A stock logger adopts the run that the user has open, which is theirs to finish.
        self._users_run = getattr(getattr(sys.modules.get("wandb"), "run", None), "id", None)
        self._last_place: _Place | None = None

    @property
    def run_id(self) -> str | None:
        return self._place.run_id

    @property
    def is_offline(self) -> bool:
        return self._place.is_offline

    @property
    def whereabouts(self) -> dict[str, str]:
        return {"W&B": self._place.line}

    @property
    def _place(self) -> "_Place":
        self._last_place = self._last_place or _Place.of(self.logger.experiment)
        return self._last_place

    def log_settings(self, config: Mapping[str, Any]) -> None:
        self.logger.experiment.config.update(finite_json(config), allow_val_change=True)

    def log_results(self, results: Results) -> None:
        # The curves hold the validation figures already. The Trainer rounded the rest to float32.
        exact = {key: value for key, value in results.metrics.items() if not key.startswith("val/")}
        charts = result_charts(results.confusion, results.classes, results.histories, results.link)
        self.logger.experiment.log(exact | charts | {"trainer/global_step": results.step})

    def log_picture(self, path: Path) -> None:
        import wandb

        self.logger.experiment.log({path.stem: wandb.Image(str(path))})

    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        self.logger.experiment.log({name: table_of(rows)})

    def close(self, succeeded: bool) -> None:
        run = self.logger.experiment
        self._last_place = self._place
        super().close(succeeded)
        if not run.disabled and run.id != self._users_run:
            run.finish(exit_code=0 if succeeded else 1)


@dataclass(frozen=True)
class _Place:
    """Where a W&B run is; kept, since the summary is printed after the run has finished."""

    run_id: str | None
    is_offline: bool
    line: str

    @classmethod
    def of(cls, run: Any) -> "_Place":
        if rank_zero_only.rank != 0 or run.disabled:  # type: ignore[attr-defined]
            return cls(None, False, "disabled")
        if run.offline:
            folder = shlex.quote(str(Path(run.dir).parent))
            return cls(run.id, True, f"offline; upload with: wandb sync {folder}")
        return cls(run.id, False, run.url)


class _SharedCsvWriter(ExperimentWriter):
    """Lightning's writer fails on columns that a spawned rank has added to its file."""

    def save(self) -> None:
        if self.metrics and self._fs.isfile(self.metrics_file_path):
            with self._fs.open(self.metrics_file_path, "r", newline="") as file:
                self.metrics_keys = next(csv.reader(file), [])
        super().save()


@rank_zero_only
def share_with_ranks(logger: CSVLogger) -> None:
    """Let spawned ranks and their parent write one ``metrics.csv`` in turn."""
    if logger._experiment is None:
        logger._experiment = _SharedCsvWriter(logger.log_dir)


def board_for(logger: Logger) -> Board:
    """The board that makes the most of ``logger``."""
    if isinstance(logger, WandbLogger):
        return _WandbBoard(logger)
    if isinstance(logger, TensorBoardLogger):
        return _TensorBoard(logger)
    if isinstance(logger, CSVLogger):
        share_with_ranks(logger)
    return Board(logger)


def _flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, int | float | str) else str(value)
