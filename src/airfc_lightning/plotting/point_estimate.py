"""A point's mean, and its 95% interval over seeds or over one seed's draws."""

import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from airfc_lightning.plotting.finished_runs import FinishedRun
from airfc_lightning.reports.intervals import half_width

_NEVER_NEGATIVE = re.compile(r"^cost/|loss|error|power|mse|limit|seconds")


@dataclass(frozen=True)
class Estimate:
    """A mean over ``count`` of what ``over`` names. A single result has no interval."""

    mean: float
    low: float | None = None
    high: float | None = None
    over: str = "none"
    count: int = 1


def estimate(runs: Sequence[FinishedRun], name: str) -> Estimate:
    """Student's interval for ``name``, from one run for each seed.

    The draws of one seed share its weights and geometry, so with several seeds each counts once.
    """
    values = [float(run.get(name)) for run in runs]
    mean, first = statistics.fmean(values), runs[0]
    if len(values) > 1:
        half, over, count = half_width(values), "seeds", len(values)
    elif len(draws := first.draws.get(name, [])) > 1:
        mean, half, over, count = statistics.fmean(draws), half_width(draws), "draws", len(draws)
    elif first.has(f"{name}_ci"):
        half, over, count = first.get(f"{name}_ci"), "draws", first.get("test.draws")
    else:
        return Estimate(mean)
    least, greatest = _range_of(name, values)
    return Estimate(mean, max(mean - half, least), min(mean + half, greatest), over, count)


def _range_of(name: str, values: Sequence[float]) -> tuple[float, float]:
    """The name suggests the range; a user's own metric may show that it has another."""
    if min(values) < 0 or name.endswith(("_db", "_dbm")):
        return -math.inf, math.inf
    if "accuracy" in name:
        return 0.0, 1.0 if max(values) <= 1 else 100.0
    return 0.0 if _NEVER_NEGATIVE.search(name) else -math.inf, math.inf
