"""Lightning's W&B logger, with a run of its own and epochs that count from 1."""

import pickle
from argparse import Namespace
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment

from airfc_lightning.reports.wandb_session import RunRequest

# W&B cannot attach to a run from the process that opened it, so a copy finds it here.
_OPENED_HERE: WeakValueDictionary[str, Any] = WeakValueDictionary()


class OwnRunLogger(WandbLogger):
    """Lightning's logger would reuse the process's run, which merges the jobs of a sweep."""

    def __init__(self, request: RunRequest) -> None:
        super().__init__(
            name=request.name,
            save_dir=request.folder,
            id=request.run_id,
            project=request.destination.project,
        )
        self._request = request
        self._pickled_run: bytes | None = None

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        """The W&B run, opened at its first use. A spawned rank joins its parent's."""
        run: Any = self._experiment
        if run is None and self._pickled_run is not None:
            # A run that is unpickled in another process attaches itself at its first use.
            run = _OPENED_HERE.get(str(self._id)) or pickle.loads(self._pickled_run)
        elif run is None:
            run = self._request.open()
            if not run.disabled:
                self._id, self._project = run.id, run.project
                self._pickled_run = pickle.dumps(run)
                _OPENED_HERE[run.id] = run
        self._experiment = run
        return run

    def __getstate__(self) -> dict[str, Any]:
        _ = self.experiment  # A run that a rank opened would end with that rank.
        return self.__dict__ | {"_experiment": None}

    def log_hyperparams(self, params: dict[str, Any] | Namespace) -> None:
        """Add a module's hyperparameters, which never replace the run's settings."""
        given = vars(params) if isinstance(params, Namespace) else params
        super().log_hyperparams(
            {name: value for name, value in given.items() if name not in self._request.config}
        )

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Send metrics, with Lightning's ``epoch`` counted as in ``curves.csv``."""
        row = dict(metrics)
        epoch = row.pop("epoch", None)
        # A Trainer that only tests is in its epoch 0, however long the training was.
        if epoch is not None and not any(name.startswith(("test/", "test_")) for name in row):
            row["epoch"] = epoch + 1
        super().log_metrics(row, step)
