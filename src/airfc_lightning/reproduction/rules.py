"""Verdicts, computed from the data.

Every rule rests on one question: is a difference clearly above zero, given its spread over seeds?
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from airfc_lightning.reports.result_curves import value_label
from airfc_lightning.reproduction.measurements import Series
from airfc_lightning.reproduction.spec import Check

Verdict = Literal["holds", "differs", "inconclusive"]
Curve = dict[float, np.ndarray]

CONFIDENCE = 0.95
TOLERANCE = 0.1
NEGLIGIBLE_POINTS = 0.5
NEGLIGIBLE_SHARE = 0.01

METHOD = {
    "clear": "A difference is taken seed by seed. It is clear if its mean passes a one-sided 95% "
    "Student test. For accuracies the standard error is at least the test set's binomial error, "
    "which is all that is known with one seed. A reversal is a clear difference the wrong way of "
    "more than 0.5 points of accuracy, or 1% of an error.",
    "rises, falls": "Holds if the change from first to last is clear and no step is a reversal. "
    "Differs on a reversal, or a clear change the other way.",
    "flat": "Holds if the change is clearly within the stated amount; differs if clearly beyond.",
    "peaks, turns": "Holds if an inner point is clearly above both ends (or, for turns, below "
    "both). Differs if the curve clearly rises or falls throughout.",
    "above": "Holds if the mean gap is clearly more than the stated amount, and no point is a "
    "reversal. Differs on a reversal, or if the mean gap is clearly less.",
    "gap_closes": "Holds if the gap is clearly smaller at the last point than at the first; "
    "differs if clearly larger.",
    "equals": "Holds if the mean is clearly within 10% of the paper's number; differs if clearly "
    "outside. A number that was used to fix a setting is inconclusive.",
}


@dataclass(frozen=True)
class Judge:
    """Applies the rules to one kind of result.

    Attributes:
        test_samples: the size of the test set if the result is an accuracy in per cent.
    """

    test_samples: int | None = None

    def __call__(self, check: Check, curves: dict[str, Series]) -> tuple[Verdict, str]:
        """The verdict on a check, and what was measured."""
        low, high = check.over or (-math.inf, math.inf)
        chosen = {
            name: {x: np.array(curves[name][x]) for x in sorted(curves[name]) if low <= x <= high}
            for name in check.curves
        }
        if check.rule in ("above", "gap_closes"):
            (top, upper), *others = chosen.items()
            compare = self._above if check.rule == "above" else self._gap_closes
            results = [(f"{top} − {name}", *compare(upper, lower, check)) for name, lower in others]
        else:
            rule: Callable[..., tuple[Verdict, str]] = getattr(self, f"_{check.rule}")
            results = [(name, *rule(curve, check)) for name, curve in chosen.items()]
        measured = "; ".join(f"{name}: {text}" for name, _, text in results)
        return combine(verdict for _, verdict, _ in results), measured

    def _margin(self, difference: np.ndarray, *sources: np.ndarray) -> float:
        """The one-sided confidence margin of the mean of ``difference``."""
        seeds = len(difference)
        margin = (
            stdtrit(seeds - 1, CONFIDENCE) * difference.std(ddof=1) / seeds**0.5
            if seeds > 1
            else None
        )
        if self.test_samples is None:
            return math.inf if margin is None else float(margin)
        variance = (
            sum(source.mean() * (100 - source.mean()) for source in sources) / self.test_samples
        )
        return float(max(margin or 0.0, stdtrit(math.inf, CONFIDENCE) * (variance / seeds) ** 0.5))

    def _exceeds(self, upper: np.ndarray, lower: np.ndarray, by: float = 0.0) -> bool:
        return bool((upper - lower).mean() - by > self._margin(upper - lower, upper, lower))

    def _reverses(self, upper: np.ndarray, lower: np.ndarray) -> bool:
        negligible = NEGLIGIBLE_POINTS if self.test_samples else NEGLIGIBLE_SHARE * upper.mean()
        return self._exceeds(lower, upper) and bool((lower - upper).mean() > negligible)

    def _trend(self, values: Sequence[np.ndarray]) -> Verdict:
        reversed_step = any(self._reverses(after, before) for before, after in pairwise(values))
        return _verdict(
            self._exceeds(values[-1], values[0]),
            reversed_step or self._exceeds(values[0], values[-1]),
        )

    def _rises(self, curve: Curve, check: Check) -> tuple[Verdict, str]:
        return self._trend(list(curve.values())), _path(curve)

    def _falls(self, curve: Curve, check: Check) -> tuple[Verdict, str]:
        return self._trend(list(curve.values())[::-1]), _path(curve)

    def _flat(self, curve: Curve, check: Check) -> tuple[Verdict, str]:
        first, *_, last = curve.values()
        change, margin = abs((last - first).mean()), self._margin(last - first, first, last)
        return _verdict(change + margin < check.by, change - margin > check.by), _path(curve)

    def _peaks(self, curve: Curve, check: Check) -> tuple[Verdict, str]:
        first, *inner, last = values = list(curve.values())
        turns = any(self._exceeds(value, first) and self._exceeds(value, last) for value in inner)
        if check.rule == "turns":
            turns |= any(
                self._exceeds(first, value) and self._exceeds(last, value) for value in inner
            )
        means = [value.mean() for value in values]
        monotonic = any(
            self._trend(values[::way]) == "holds" and means[::way] == sorted(means)
            for way in (1, -1)
        )
        return _verdict(turns, monotonic), _path(curve)

    _turns = _peaks

    def _equals(self, curve: Curve, check: Check) -> tuple[Verdict, str]:
        assert check.x is not None and check.value is not None
        found, allowed = curve[check.x], TOLERANCE * abs(check.value)
        distance, margin = abs(found.mean() - check.value), self._margin(found, found)
        text = f"{found.mean():.3g} ± {margin:.2g} ({found.mean() / check.value - 1:+.0%})"
        return _verdict(distance + margin < allowed, distance - margin > allowed), text

    def _above(self, upper: Curve, lower: Curve, check: Check) -> tuple[Verdict, str]:
        top, bottom = (np.mean(list(curve.values()), axis=0) for curve in (upper, lower))
        reversal = any(self._reverses(upper[x], lower[x]) for x in upper)
        verdict = _verdict(
            self._exceeds(top, bottom, check.by), reversal or self._exceeds(bottom, top, -check.by)
        )
        return verdict, _gaps(upper, lower)

    def _gap_closes(self, upper: Curve, lower: Curve, check: Check) -> tuple[Verdict, str]:
        first, *_, last = upper
        closing = (upper[first] - lower[first]) - (upper[last] - lower[last])
        margin = self._margin(closing, upper[first], lower[first], upper[last], lower[last])
        return _verdict(closing.mean() > margin, closing.mean() < -margin), _gaps(upper, lower)


def combine(verdicts: Iterable[Verdict]) -> Verdict:
    """Holds if all do, and differs if any does."""
    found = set(verdicts)
    return _verdict(found == {"holds"}, "differs" in found)


def _verdict(supported: bool | np.bool_, contradicted: bool | np.bool_) -> Verdict:
    return "differs" if contradicted else "holds" if supported else "inconclusive"


def _path(curve: Curve) -> str:
    return " → ".join(f"{values.mean():.3g}" for values in curve.values())


def _gaps(upper: Curve, lower: Curve) -> str:
    return ", ".join(f"{(upper[x] - lower[x]).mean():+.2f} at {value_label(x)}" for x in upper)
