"""The cost of a link whose precoder and combiner may be any matrices."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.link.budget import TINY, allocate_power
from airfc_lightning.solvers.costs.cost import Cost
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.units import RANK_TOLERANCE

# From this many tiles on, decomposing them is a large part of a solve.
MANY_TILES = 8

WARM_UP_ITERATIONS = 20

WARM_UP_GAIN = 30.0
# Coupled elements can resonate and so raise a weak mode much further, but in short steps.
COUPLED_WARM_UP = 100.0, 50


class ReducedCost(Cost):
    """f(H): the problem's objective at the best precoder and combiner for H, of any form."""

    counts_warm_up = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._left, values, self._right = _decompose(problem.weight)
        self._values = values.numpy()

    @property
    def has_slope(self) -> bool:
        """Without noise f depends only on the rank of H."""
        return self.problem.noise_power > 0

    def warm_ups(self, matrix: Tensor) -> list[tuple[Cost, int]]:
        # A mode without power adds nothing to the gradient, so the search cannot see what it
        # might be worth. Where most are in that state, begin as if there were more power.
        least_share, gain, iterations = 0.5, WARM_UP_GAIN, WARM_UP_ITERATIONS
        if self.problem.channel.coupling is not None and self.problem.channel.coupling.any():
            least_share, gain, iterations = 1.0, *COUPLED_WARM_UP
        if self.value_and_powered_share(matrix)[1] >= least_share:
            return []
        return [(type(self)(replace(self.problem, power=self.problem.power * gain)), iterations)]

    def value(self, matrix: Tensor) -> float:
        """f. The problem must have noise."""
        return self.value_and_powered_share(matrix)[0]

    def value_and_powered_share(self, matrix: Tensor) -> tuple[float, float]:
        """f, and the share of the modes that W and H have in common which get any power."""
        eigenvalues = self._eigenvalues(matrix)
        cost, slopes = self._cost_and_slopes(eigenvalues)
        return cost, len(slopes) / max(len(self._usable(eigenvalues[::-1])), 1)

    def value_and_gradient(self, reflection: Tensor) -> tuple[float, Tensor]:
        """f at H(v), and PyTorch's complex gradient of it in v. The problem must have noise.

        By the envelope theorem only the eigenvalues of HᴴH move f, so the gradient stays finite
        where they repeat. This is the solver's inner loop, where NumPy has less overhead.
        """
        tensor, pull_back = self.problem.linearised(reflection)
        matrix = tensor.numpy()
        eigenvalues, vectors = np.linalg.eigh(_gram(matrix))
        cost, slopes = self._cost_and_slopes(eigenvalues)
        vectors = vectors[:, vectors.shape[1] - len(slopes) :]
        weighted, adjoint = vectors * (2 * slopes[::-1]), vectors.conj().T
        is_wide = matrix.shape[0] < matrix.shape[1]
        gradient = weighted @ (adjoint @ matrix) if is_wide else (matrix @ weighted) @ adjoint
        return cost, pull_back(torch.from_numpy(gradient))

    def transceiver(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """F1 = V_H diag(√p) V_Wᴴ and its MMSE combiner, for each tile."""
        problem = self.problem
        left, amplitudes, right = problem.slots.svd(matrix, self._values.shape[1])
        eigenvalues = self._usable(amplitudes.square().numpy())
        modes = len(eigenvalues)
        values = self._values[:, :modes]
        if problem.noise_power > 0:
            shares = allocate_power(values, eigenvalues * problem.power / problem.noise_power)
        else:
            shares = values / np.sqrt(eigenvalues)
            shares /= np.where(shares.any(-1), shares.sum(-1), 1)[:, None]
        sent = torch.from_numpy(problem.power * shares).sqrt()
        heard = sent * amplitudes[:modes]
        heard_power = heard.square() + problem.noise_power
        weights = torch.where(heard > 0, torch.from_numpy(values) * heard / heard_power, 0.0)
        precoder = (right[:modes].mH * sent.unsqueeze(-2)) @ self._right[:, :modes]
        combiner = (self._left[..., :modes] * weights.unsqueeze(-2)) @ left[:, :modes].mH
        return precoder, combiner

    def _eigenvalues(self, matrix: Tensor) -> np.ndarray:
        """Of HᴴH, rising."""
        return np.linalg.eigvalsh(_gram(matrix.numpy()))

    def _usable(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The falling eigenvalues of HᴴH that are not zero and have a mode of W to carry."""
        return eigenvalues[eigenvalues > RANK_TOLERANCE * eigenvalues[0]][: self._values.shape[1]]

    def _cost_and_slopes(self, rising_eigenvalues: np.ndarray) -> tuple[float, np.ndarray]:
        snr = self.problem.power / self.problem.noise_power
        gains = self._usable(rising_eigenvalues[::-1]) * snr
        carried, lost = self._values[:, : len(gains)], self._values[:, len(gains) :]
        shares = allocate_power(carried, gains)
        left_over = 1 / (1 + shares * gains)
        errors = carried**2 * left_over
        slopes = -snr * (errors * left_over * shares).sum(0)
        return float(errors.sum() + (lost**2).sum()), slopes[: np.count_nonzero(slopes)]


def _decompose(tiles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and Vᴴ of each tile. For many tiles, V comes from WᴴW, which is faster."""
    if len(tiles) < MANY_TILES or tiles.shape[-2] < tiles.shape[-1]:
        return torch.linalg.svd(tiles, full_matrices=False)
    right = torch.linalg.eigh(tiles.mH @ tiles).eigenvectors.flip(-1)
    # Squaring blurs the weakest modes. With U and s taken from W V, U s Vᴴ is still exactly W.
    left = tiles @ right
    values = (left.real.square() + left.imag.square()).sum(-2).sqrt()
    return left * (1 / values.clamp(min=TINY)).unsqueeze(-2), values, right.mH


def _gram(matrix: np.ndarray) -> np.ndarray:
    adjoint = matrix.conj().T
    return matrix @ adjoint if matrix.shape[0] < matrix.shape[1] else adjoint @ matrix
