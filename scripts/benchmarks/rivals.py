"""General-purpose optimisers on the paper's problem, for the solver benchmark.

Both move the precoder and the phases, and are given the optimal combiner in closed form.
"""

import math
from dataclasses import dataclass

import numpy as np
import pymanopt
import torch
from torch import Tensor

from airfc_lightning.layers.energy import energy
from airfc_lightning.solvers.problem import History, Problem
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.solvers.transceiver import mmse_combiner


def transceiver(
    problem: Problem, direction: Tensor, phases: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The precoder at full power, its best combiner, and the objective."""
    precoder = torch.view_as_complex(direction * (problem.power**0.5 / direction.norm()))[None]
    effective = problem.matrix(phases) @ precoder
    # At its optimum the combiner's own gradient is zero, so autograd can skip it.
    combiner = mmse_combiner(effective.detach(), problem.weight, problem.noise_power)
    cost = energy(combiner @ effective - problem.weight) + problem.noise_power * energy(combiner)
    return precoder.detach(), combiner, cost


def first_direction(problem: Problem) -> Tensor:
    identity = torch.eye(problem.channel.hops[0].shape[1], problem.weight.shape[-1])
    return torch.view_as_real(identity.to(torch.complex128)).clone()


@dataclass(frozen=True, kw_only=True)
class Adam(Solver):
    rate: float = 0.1

    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        direction, phases = (
            first_direction(problem).requires_grad_(),
            setting.clone().requires_grad_(),
        )
        groups = [{"params": [direction], "lr": self.rate / 10}, {"params": [phases]}]
        optimizer = torch.optim.Adam(groups, self.rate, fused=True)
        for _ in range(self.max_iterations):
            optimizer.zero_grad()
            with torch.enable_grad():
                cost = transceiver(problem, direction, phases)[2]
            cost.backward()
            optimizer.step()
            history.record(cost.item())
        return *transceiver(problem, direction, phases)[:2], phases.detach()


@dataclass(frozen=True, kw_only=True)
class ConjugateGradient(Solver):
    """Pymanopt on a sphere times the phases; ``rate`` balances the metric between the two."""

    rate: float = 30.0

    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        start = first_direction(problem)
        spaces = [
            pymanopt.manifolds.Sphere(start.numel()),
            pymanopt.manifolds.Euclidean(len(setting)),
        ]
        manifold = pymanopt.manifolds.Product(spaces)

        def evaluate(direction: Tensor, angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return transceiver(problem, direction.view(start.shape), self.rate * angles)

        @pymanopt.function.numpy(manifold)
        def cost(*point: np.ndarray) -> float:
            history.record(float(evaluate(*map(torch.from_numpy, point))[2]))
            return math.log(history.costs[-1])

        @pymanopt.function.numpy(manifold)
        def gradient(*point: np.ndarray) -> list[np.ndarray]:
            leaves = [torch.from_numpy(part).requires_grad_() for part in point]
            with torch.enable_grad():
                return [
                    part.numpy() for part in torch.autograd.grad(evaluate(*leaves)[2].log(), leaves)
                ]

        optimizer = pymanopt.optimizers.ConjugateGradient(
            max_iterations=self.max_iterations, verbosity=0
        )
        first = [(start / start.norm()).numpy().ravel(), setting.numpy() / self.rate]
        found = optimizer.run(
            pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=first
        )
        direction, angles = map(torch.from_numpy, found.point)
        return *evaluate(direction, angles)[:2], self.rate * angles
