"""Mirrors a run's local files to Weights & Biases. It never prompts."""

import logging
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airfc_lightning.errors import first_line
from airfc_lightning.reports.overview import LinkView
from airfc_lightning.reports.records import Metrics, columns_of, finite_json
from airfc_lightning.solvers.problem import History

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Destination:
    """Where runs go in W&B."""

    project: str
    entity: str | None = None
    group: str | None = None
    offline: bool = False


class WandbMirror:
    """One W&B run; use it in a ``with`` block.

    It is a run of its own even if the process has another. Lightning's logger would reuse that
    one, which merges the jobs of a sweep.
    """

    def __init__(
        self,
        destination: Destination,
        folder: Path,
        name: str,
        kind: str,
        config: Mapping[str, Any],
    ) -> None:
        import wandb

        def start(mode: Any) -> Any:
            return wandb.init(
                project=destination.project,
                entity=destination.entity,
                group=destination.group,
                name=name,
                job_type=kind,
                config=finite_json(config),
                dir=folder,
                mode=mode,
                reinit="create_new",
                settings=wandb.Settings(silent=True, console="off", init_timeout=30),
            )

        mode = "offline" if destination.offline else os.environ.get("WANDB_MODE", "online")
        if mode == "online" and not _is_logged_in():
            mode = "offline"
        try:
            self.run = start(mode)
        except wandb.Error as error:
            logger.warning(
                "W&B cannot be reached (%s), so this run logs offline.", first_line(error)
            )
            self.run = start("offline")
        self.run.define_metric("epoch")
        self.run.define_metric("train/*", step_metric="epoch")
        self.run.define_metric("val/*", step_metric="epoch")
        self._epochs_sent = 0

    def __enter__(self) -> "WandbMirror":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.run.finish(exit_code=0 if kind is None else 1)

    @property
    def whereabouts(self) -> str:
        """The run's address, or how to upload it."""
        if self.run.offline:
            return f"offline; upload with: wandb sync {shlex.quote(str(Path(self.run.dir).parent))}"
        return self.run.url or "disabled"

    def log_curves(self, curves: Sequence[Mapping[str, float]]) -> None:
        """Send the epochs that have not been sent yet."""
        for row in curves[self._epochs_sent :]:
            self.run.log(dict(row))
        self._epochs_sent = len(curves)

    def log_results(
        self,
        metrics: Metrics,
        confusion: np.ndarray,
        classes: Sequence[str],
        histories: Sequence[History],
        link: LinkView | None,
    ) -> None:
        """Send the test's figures and charts."""
        import wandb

        counts = [
            [classes[actual], classes[predicted], int(confusion[actual, predicted])]
            for actual, predicted in zip(*confusion.nonzero(), strict=True)
        ]
        columns = ["Actual", "Predicted", "nPredictions"]
        charts = {
            "test/confusion": wandb.plot_table(
                "wandb/confusion_matrix/v1",
                wandb.Table(list[Any](columns), counts),
                {column: column for column in columns},
                {"title": "Confusion matrix"},
            )
        }
        if histories:
            charts["solver/convergence"] = _chart(
                wandb.plot.line, "iteration", "objective", histories[0].costs
            )
        if link is not None:
            charts["link/spectrum"] = _chart(wandb.plot.line, "mode", "gain (dB)", link.spectrum_db)
        if link is not None and link.surfaces:
            phases = np.angle(np.concatenate(link.surfaces), deg=True)
            charts["link/phases"] = _chart(wandb.plot.scatter, "element", "phase (degrees)", phases)
        # The curves hold the validation figures already.
        results = {name: value for name, value in metrics.items() if not name.startswith("val/")}
        self.run.log(results | charts)

    def log_picture(self, path: Path) -> None:
        """Send a PNG under its own name."""
        import wandb

        self.run.log({path.stem: wandb.Image(str(path))})

    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Send rows as a table."""
        import wandb

        columns: list[Any] = columns_of(rows)
        cells = [[finite_json(row.get(column)) for column in columns] for row in rows]
        self.run.log({name: wandb.Table(columns, cells, allow_mixed_types=True)})


def _chart(plot: Any, x_name: str, y_name: str, values: Sequence[float] | np.ndarray) -> Any:
    import wandb

    points = [[position, float(value)] for position, value in enumerate(values, start=1)]
    return plot(
        wandb.Table([x_name, y_name], points), x_name, y_name, title=f"{y_name} by {x_name}"
    )


def _is_logged_in() -> bool:
    from requests.utils import get_netrc_auth

    has_key = any(os.environ.get(name) for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"))
    return has_key or bool(get_netrc_auth(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")))
