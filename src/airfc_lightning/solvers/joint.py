"""Our solver: the transceiver in closed form, and L-BFGS over the surface."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.solvers.problem import History, Problem
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.solvers.transceiver import ReducedCost

MEMORY = 30
WARM_UP_ITERATIONS = 20
WARM_UP_GAIN = 30.0
SHORTEST_WINDOW = 10


@dataclass(frozen=True, kw_only=True)
class JointSolver(Solver):
    """Minimises log f(H(v)), where f is the objective at the best precoder and combiner.

    It needs only a differentiable H, so it serves every medium and element model. It stops when
    the mean decrease over the last third of its iterations is below the tolerance; a single slow
    step, as on a plateau, does not stop it.
    """

    tolerance: float = 2e-4

    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        cost = ReducedCost(problem)
        # Without noise f depends only on the rank of H, so there is no slope to follow.
        has_slope = problem.noise_power > 0 and bool(problem.weight.any())
        if problem.tunable and has_slope and self.max_iterations > 0:
            setting = self._best_setting(cost, setting, history)
        return *cost.transceiver(problem.matrix(setting)), setting

    def _best_setting(self, cost: ReducedCost, start: Tensor, history: History) -> Tensor:
        problem = cost.problem
        first_cost, powered_share = cost.value_and_powered_share(problem.matrix(start))
        history.record(first_cost)
        first = start
        # A mode without power adds nothing to the gradient, so the search cannot see what it
        # might be worth. Where most are in that state, begin as if there were more power.
        if powered_share < 0.5 and start is not problem.warm_start:
            boosted = ReducedCost(replace(problem, power=problem.power * WARM_UP_GAIN))
            start = _descend(boosted, start, min(WARM_UP_ITERATIONS, self.max_iterations // 2))
        costs: list[float] = []

        def has_converged(value: float) -> bool:
            costs.append(value)
            history.record(min(value, first_cost))
            window = max(SHORTEST_WINDOW, len(costs) // 3)
            decrease = costs[-1 - window] - value if len(costs) > window else math.inf
            return decrease <= self.tolerance * window * value

        found = _descend(cost, start, self.max_iterations, has_converged)
        history.stop = "max_iterations" if len(costs) >= self.max_iterations else "converged"
        return found if costs and costs[-1] <= first_cost else first


def _descend(
    cost: ReducedCost,
    start: Tensor,
    iterations: int,
    has_converged: Callable[[float], bool] = lambda value: False,
) -> Tensor:
    from scipy.optimize import Bounds, minimize

    problem = cost.problem
    # SciPy's first step has unit length; in these units it turns each element by half a radian.
    unit = 0.5 * math.sqrt(len(start))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        setting = torch.from_numpy(unit * point.reshape(start.shape))
        value, in_reflection = cost.value_and_gradient(problem.surface(setting))
        gradient = problem.surface.pull_back(in_reflection, setting)
        return math.log(value), gradient.numpy().ravel() * (unit / value)

    def watch(intermediate_result: Any) -> None:
        if has_converged(math.exp(intermediate_result.fun)):
            raise StopIteration

    low, high = (
        problem.surface.limit(torch.full_like(start, bound)).numpy().ravel() / unit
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
    return problem.surface.limit(torch.from_numpy(unit * result.x.reshape(start.shape)))
