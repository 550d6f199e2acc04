"""Our solver: the transceiver in closed form, and L-BFGS over the surface."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.solvers.problem import History, Problem
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.solvers.transceiver import ReducedCost

WINDOW = 5
MEMORY = 30


@dataclass(frozen=True, kw_only=True)
class JointSolver(Solver):
    """Minimises log f(H(v)), where f is the objective at the best precoder and combiner.

    It needs only a differentiable H, so it serves every medium and element model.
    """

    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        cost = ReducedCost(problem)
        # Without noise f depends only on the rank of H, so there is no slope to follow.
        has_slope = problem.noise_power > 0 and bool(problem.weight.any())
        if problem.tunable and has_slope and self.max_iterations > 0:
            setting = self._descend(cost, setting, history)
        return *cost.transceiver(problem.matrix(setting)), setting

    def _descend(self, cost: ReducedCost, start: Tensor, history: History) -> Tensor:
        from scipy.optimize import Bounds, minimize

        problem = cost.problem

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            setting = torch.from_numpy(point).view(start.shape).requires_grad_()
            with torch.enable_grad():
                matrix = problem.matrix(setting)
            value, outer = cost.value_and_gradient(matrix.detach())
            (gradient,) = torch.autograd.grad(matrix, setting, outer)
            if not history.costs:
                history.record(value)
            return math.log(value), gradient.numpy().ravel() / value

        def watch(intermediate_result: Any) -> None:
            history.record(math.exp(intermediate_result.fun))
            if self._has_converged(history.costs):
                raise StopIteration

        low, high = (
            problem.surface.limit(torch.full_like(start, bound)).numpy().ravel()
            for bound in (-math.inf, math.inf)
        )
        result = minimize(
            objective,
            start.numpy().ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(low, high) if np.isfinite([low, high]).any() else None,
            callback=watch,
            options={"maxiter": self.max_iterations, "maxcor": MEMORY, "ftol": 0, "gtol": 0, "maxfun": 2**31 - 1},
        )
        history.stop = "max_iterations" if result.nit >= self.max_iterations else "converged"
        return torch.from_numpy(result.x).view(start.shape)

    def _has_converged(self, costs: list[float]) -> bool:
        if len(costs) <= WINDOW:
            return False
        return costs[-1 - WINDOW] - costs[-1] <= self.tolerance * WINDOW * costs[-1]
