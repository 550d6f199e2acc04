"""L-BFGS on the logarithm of a cost. It does not know what its variables stand for."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

MEMORY = 30


def descend(
    value_and_gradient: Callable[[Tensor], tuple[float, Tensor]],
    start: Tensor,
    limit: Callable[[Tensor], Tensor],
    iterations: int,
    has_converged: Callable[[float], bool],
    elements: int | None = None,
) -> Tensor:
    """The point that the search ends at.

    Args:
        start: float64 variables of any shape, whose natural size is a radian.
        limit: clamps each variable to its own range.
        has_converged: is told the cost after each iteration.
        elements: of the surface, if that is not the length of ``start``.
    """
    from scipy.optimize import Bounds, minimize

    # SciPy's first step has unit length; in these units it turns each element by half a radian.
    unit = 0.5 * math.sqrt(elements or len(start))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(torch.from_numpy(unit * point.reshape(start.shape)))
        if value == 0:
            return math.log(sys.float_info.min), np.zeros_like(point)
        return math.log(value), gradient.numpy().ravel() * (unit / value)

    def watch(intermediate_result: Any) -> None:
        if has_converged(math.exp(intermediate_result.fun)):
            raise StopIteration

    low, high = (
        limit(torch.full_like(start, bound)).numpy().ravel() / unit
        for bound in (-math.inf, math.inf)
    )
    result = minimize(
        objective,
        start.numpy().ravel() / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high) if np.isfinite([low, high]).any() else None,
        callback=watch,
        options={"maxiter": iterations, "maxcor": MEMORY, "ftol": 0, "gtol": 0, "maxfun": 10**9},
    )
    return limit(torch.from_numpy(unit * result.x.reshape(start.shape)))
