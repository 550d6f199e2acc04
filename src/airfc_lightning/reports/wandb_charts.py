"""A run's results as W&B's own charts and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from airfc_lightning.reports.overview import LinkView
from airfc_lightning.reports.records import columns_of, finite_json
from airfc_lightning.solvers.problem import History


def result_charts(
    confusion: np.ndarray | None,
    classes: Sequence[str],
    histories: Sequence[History],
    link: LinkView | None,
) -> dict[str, Any]:
    """A chart, by name, for each part that the run has."""
    import wandb

    charts = {}
    if confusion is not None:
        charts["test/confusion"] = _confusion_chart(confusion, classes)
    if histories:
        charts["solver/convergence"] = _chart(
            wandb.plot.line, "iteration", "objective", histories[0].costs
        )
    if link is not None:
        charts["link/spectrum"] = _chart(wandb.plot.line, "mode", "gain (dB)", link.spectrum_db)
    if link is not None and link.surfaces:
        phases = np.angle(np.concatenate(link.surfaces), deg=True)
        charts["link/phases"] = _chart(wandb.plot.scatter, "element", "phase (degrees)", phases)
    return charts


def table_of(rows: Sequence[Mapping[str, Any]]) -> Any:
    """Rows as a table."""
    import wandb

    columns: list[Any] = columns_of(rows)
    cells = [[finite_json(row.get(column)) for column in columns] for row in rows]
    return wandb.Table(columns, cells, allow_mixed_types=True)


def _confusion_chart(confusion: np.ndarray, classes: Sequence[str]) -> Any:
    import wandb

    names = list(classes) or [str(label) for label in range(len(confusion))]
    counts = [
        [names[actual], names[predicted], int(confusion[actual, predicted])]
        for actual, predicted in zip(*confusion.nonzero(), strict=True)
    ]
    columns = ["Actual", "Predicted", "nPredictions"]
    return wandb.plot_table(
        "wandb/confusion_matrix/v1",
        wandb.Table(list[Any](columns), counts),
        {column: column for column in columns},
        {"title": "Confusion matrix"},
    )


def _chart(plot: Any, x_name: str, y_name: str, values: Sequence[float] | np.ndarray) -> Any:
    import wandb

    points = [[position, float(value)] for position, value in enumerate(values, start=1)]
    return plot(
        wandb.Table([x_name, y_name], points), x_name, y_name, title=f"{y_name} by {x_name}"
    )
