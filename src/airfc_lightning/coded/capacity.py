"""The surface setting and the beams that carry the most bits."""

import math
import sys
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.solvers.costs.cost import Cost
from airfc_lightning.solvers.discrete import round_and_search
from airfc_lightning.solvers.joint import JointSolver
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.preparing import one_blas_thread, starts_for
from airfc_lightning.solvers.problem import History, Problem
from airfc_lightning.solvers.shannon import water_filling, water_filling_capacity


def best_beams(matrix: Tensor, power: float, noise_power: float) -> Tensor:
    """B ``[..., n_tx, n_tx]``, such that sending with the covariance B Bᴴ reaches H's capacity.

    The subcarriers of a leading axis share ``power``.
    """
    _, values, directions = torch.linalg.svd(matrix)
    falling, order = values.flatten().sort(descending=True, stable=True)
    shares, _ = water_filling(falling[falling > 0], power, noise_power)
    powers = torch.zeros_like(falling).index_copy_(0, order[: len(shares)], power * shares)
    powers = functional.pad(powers.view_as(values), (0, matrix.shape[-1] - values.shape[-1]))
    return directions.mH * powers.sqrt().unsqueeze(-2)


def carried_bits(matrix: Tensor, beams: Tensor, noise_power: float) -> float:
    """log₂ det(I + H B Bᴴ Hᴴ / σ²): what these beams carry, summed over any subcarriers."""
    ratios = torch.linalg.svdvals(matrix @ beams).square() / noise_power
    return float(ratios.log1p().sum()) / math.log(2)


class CapacityCost(Cost):
    """1 / C, so that a search's relative tolerance is one on the capacity."""

    def value(self, matrix: Tensor) -> float:
        bits = water_filling_capacity(matrix, self.problem.power, self.problem.noise_power)
        return 1 / bits if bits > 0 else sys.float_info.max

    def value_and_gradient(self, reflection: Tensor) -> tuple[float, Tensor]:
        problem = self.problem
        matrix, pull_back = problem.linearised(reflection)
        beams, value = best_beams(matrix, problem.power, problem.noise_power), self.value(matrix)
        # The beams are optimal, so their own change adds nothing to the slope.
        heard = matrix @ beams
        received = heard @ heard.mH + problem.noise_power * torch.eye(matrix.shape[-2]).to(matrix)
        slope = torch.linalg.solve(received, heard @ beams.mH) * (2 / math.log(2))
        return value, pull_back(-slope * value * value)

    def transceiver(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        beams = best_beams(matrix, self.problem.power, self.problem.noise_power)
        return beams[None], (matrix @ beams).mH[None]

    def warm_ups(self, matrix: Tensor) -> list[tuple[Cost, int]]:
        return []


@dataclass(frozen=True, kw_only=True)
class CapacitySearch(JointSolver):
    """The joint solver's search over the surface, for the capacity of the estimated channel."""

    def tune(self, medium: SimulatedMedium, power: float, noise_power: float, warm: bool) -> None:
        """Set the medium's surface; ``warm`` starts from its present setting."""
        if not medium.tunable:
            return
        starts = starts_for(medium, self.restarts, medium.setting if warm else None)
        posed = medium, torch.zeros(0), power, noise_power, Weighting()
        problem = Problem.on(*posed, starts=starts, tunable=True)
        with one_blas_thread():
            found = [self._climb(problem, start) for start in starts]
        cost = CapacityCost(problem)
        medium.setting.copy_(min(found, key=lambda own: cost.value(problem.matrix(own))))

    def _climb(self, problem: Problem, setting: Tensor) -> Tensor:
        if not problem.matrix(setting).any():
            return setting
        rounds = bool(problem.surface.moves)
        smooth = replace(problem, surface=problem.surface.continuous()) if rounds else problem
        if self.max_iterations > 0:
            setting = self._best_setting(CapacityCost(smooth), setting, History())
        if rounds:
            return round_and_search(CapacityCost(problem), smooth.surface(setting), History())
        return setting
