"""Confidence intervals of a mean."""

import math
from collections.abc import Sequence
from statistics import stdev


def half_width(samples: Sequence[float]) -> float:
    """Half the width of Student's 95% interval; NaN for one sample, or any that is not finite."""
    from scipy.special import stdtrit

    count = len(samples)
    if count < 2 or not all(map(math.isfinite, samples)):
        return math.nan
    return float(stdtrit(count - 1, 0.975)) * stdev(samples) / math.sqrt(count)
