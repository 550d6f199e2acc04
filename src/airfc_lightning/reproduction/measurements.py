"""A figure's measurements."""

from dataclasses import dataclass
from typing import Any

from airfc_lightning.reports.records import Metrics
from airfc_lightning.reproduction.spec import FigureSpec, Variant

_ABSOLUTE_ERRORS = (
    "emulation/sum_error",
    "emulation/weight_error",
    "emulation/noise_error",
    "emulation/shannon_limit",
)

Series = dict[Any, list[float]]
"""For each x, the result of each seed, in order of seed."""


@dataclass(frozen=True)
class Point:
    """One run's place in a figure, and its metrics."""

    reading: str
    curve: str
    x: Any
    seed: int
    run: str
    metrics: Metrics


@dataclass(frozen=True)
class FigureData:
    """A figure with its curves and readings looked up, and its runs.

    Attributes:
        weight_energy: the ‖W‖² to which errors are scaled. Scaling W scales F2 and every error
            exactly, and with the next layer scaled back it changes no prediction.
    """

    spec: FigureSpec
    curves: dict[str, Variant]
    readings: dict[str, Variant]
    points: list[Point]
    weight_energy: float | None

    def value(self, point: Point, y: str) -> float | None:
        """A result as it is drawn: accuracy in per cent, and errors at ``weight_energy``."""
        y = self.curves[point.curve].y or y
        value = point.metrics.get(y)
        if value is not None and y in _ABSOLUTE_ERRORS and self.weight_energy:
            return value * self.weight_energy / point.metrics["teacher/weight_energy"]
        return 100 * value if value is not None and y.endswith("accuracy") else value

    def series(self, reading: str, curve: str, y: str) -> Series:
        """One curve's results."""
        series: Series = {}
        for point in self.points:
            is_on_curve = (point.reading, point.curve) == (reading, curve)
            if is_on_curve and (value := self.value(point, y)) is not None:
                series.setdefault(point.x, []).append(value)
        return series

    def rows(self) -> list[dict[str, Any]]:
        """The data as a table, one row a run and curve."""
        return [
            {
                "reading": point.reading,
                "curve": point.curve,
                "ours": self.curves[point.curve].ours,
                self.spec.x: point.x,
                "seed": point.seed,
                **{_column(y, self.weight_energy): self.value(point, y) for y in self.spec.y},
                "data": point.metrics["data"],
                "run": point.run,
            }
            for point in self.points
        ]


def _column(y: str, weight_energy: float | None) -> str:
    if y in _ABSOLUTE_ERRORS and weight_energy:
        return f"{y} at weight energy {weight_energy:g}"
    return f"{y} (%)" if y.endswith("accuracy") else y
