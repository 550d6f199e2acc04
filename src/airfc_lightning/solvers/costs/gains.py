"""The costs of transceivers that mix no antennas: F1 = diag(a) and F2 = diag(b).

    f = Σ over tiles of ‖Q^½ (diag(b) H diag(a) − W) R^½‖² + σ² Σ Qᵢᵢ|bᵢ|²,    Σ Rⱼⱼ|aⱼ|² = P

H is cut to the antennas in use. This is the solver's inner loop, where NumPy has less overhead.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.solvers.costs.cost import Cost
from airfc_lightning.solvers.costs.numpy_matrices import adjoint, as_array, squares
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.units import RANK_TOLERANCE

# A hop's mode this many times the median, in amplitude, makes the search stiff.
STIFF_RATIO = 3.0
# For each warm-up: the power to which the stiff modes are flattened, and its iterations.
EASING = ((1.0, 100), (0.5, 50))
# Once noise is most of a small error, the search only trims it, for thousands of iterations.
SLACK_OVER_NOISE = 30.0
SLACK_OVER_TARGET = 0.01
ROUNDS_IN_SEARCH = 4
ROUNDS_AT_END = 200
ROUND_TOLERANCE = 1e-7


class _Gains(NamedTuple):
    """a ``[tiles, n_in]`` and b ``[tiles, n_out]``, with the weighted residual and each cost."""

    sending: np.ndarray
    receiving: np.ndarray
    residual: np.ndarray
    costs: np.ndarray


class ScalarCost(Cost):
    """a = α with α² = P / tr R, and b = β by least squares."""

    cheap_trials = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        tiles, n_out, n_in = problem.weight.shape
        self._channel = problem.channel.on_antennas(n_out, n_in)
        # In another response, the idle antennas may matter.
        is_cut = problem.is_product_of_hops
        self._in_use = replace(problem, channel=self._channel) if is_cut else problem
        self._pull_back = _SinglePrecisionPullBack(self._channel)
        inputs, outputs = problem.weighting.inputs, problem.weighting.outputs
        weight = problem.weight @ inputs[1] if inputs else problem.weight
        self._weight = (outputs[1] @ weight if outputs else weight).numpy()
        self._input_root = inputs[0] if inputs else torch.eye(n_in, dtype=weight.dtype)
        self._output_root = outputs[0] if outputs else torch.eye(n_out, dtype=weight.dtype)
        self._measure_with(as_array(self._output_root), as_array(self._input_root))
        self._input_powers = squares(self._right).sum(-1)
        self._noise_powers = problem.noise_power * squares(self._left).sum(-2)
        self._equal = self._at_full_power(np.ones((tiles, n_in), complex)), np.ones((tiles, n_out))
        self._held = self._equal

    def value(self, matrix: Tensor) -> float:
        return float(self._best(self._cut(matrix), ROUNDS_IN_SEARCH).costs.sum())

    def trial_value(self, matrix: Tensor) -> float:
        return float(self._rescaled(self._cut(matrix), *self._held).costs.sum())

    def value_and_gradient(self, reflection: Tensor) -> tuple[float, Tensor]:
        matrix, pull_back = self._in_use.linearised(reflection, self._pull_back)
        gains = self._best(self._cut(matrix), ROUNDS_IN_SEARCH)
        # The gains are optimal, so their own change does not move f.
        back = adjoint(self._left) @ gains.residual @ adjoint(self._right)
        gradient = 2 * (back * _outer(gains.receiving, gains.sending).conj()).sum(0)
        noise = float((self._noise_powers * squares(gains.receiving)).sum())
        self.slack = min(SLACK_OVER_NOISE * noise, SLACK_OVER_TARGET * self._energy)
        idle_rx, idle_tx = np.subtract(matrix.shape, gradient.shape).tolist()
        slope = functional.pad(torch.from_numpy(gradient), (0, idle_tx, 0, idle_rx))
        return float(gains.costs.sum()), pull_back(slope)

    def transceiver(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        gains = self._best(self._cut(matrix), ROUNDS_AT_END)
        precoder = torch.from_numpy(gains.sending).unsqueeze(-1) * self._input_root
        combiner = self._output_root * torch.from_numpy(gains.receiving).unsqueeze(-2)
        idle_rx, idle_tx = np.subtract(matrix.shape, self._weight.shape[1:]).tolist()
        return functional.pad(precoder, (0, 0, 0, idle_tx)), functional.pad(combiner, (0, idle_rx))

    def warm_ups(self, matrix: Tensor) -> list[tuple[Cost, int]]:
        """The same cost, nearly blind to the error along the outer hops' strongest modes.

        A line of sight makes a few entries of H hundreds of times more sensitive than the rest.
        They force short steps, though a slight turn of the phases can mend them at the end.
        """
        hops = self._channel.hops
        sides = _modes(as_array(hops[-1])), _modes(as_array(hops[0].mH))
        if all(excess.max(initial=0) < STIFF_RATIO for _, excess in sides):
            return []
        return [
            (self._eased(*(_flattening(*side, power) for side in sides)), iterations)
            for power, iterations in EASING
        ]

    def _eased(self, left: np.ndarray, right: np.ndarray) -> Self:
        eased = copy.copy(self)
        eased._measure_with(self._left @ left, right @ self._right)
        return eased

    def _measure_with(self, left: np.ndarray, right: np.ndarray) -> None:
        self._left, self._right = left, right
        self._target = left @ self._weight @ right
        self._energy = float(squares(self._target).sum())
        self.floor = RANK_TOLERANCE * self._energy

    def _best(self, matrix: np.ndarray, rounds: int) -> _Gains:
        return self._rescaled(matrix, *self._equal)

    def _rescaled(self, matrix: np.ndarray, sending: np.ndarray, receiving: np.ndarray) -> _Gains:
        """These gains, with the best common factor on the receiver's."""
        link = self._left @ (matrix * _outer(receiving, sending)) @ self._right
        noise = (self._noise_powers * squares(receiving)).sum(-1)
        heard = squares(link).sum((1, 2)) + noise
        factor = (link.conj() * self._target).sum((1, 2)) / np.where(heard > 0, heard, 1)
        # Subtracting energies instead would lose a small error to cancellation.
        residual = factor[:, None, None] * link - self._target
        costs = squares(residual).sum((1, 2)) + squares(factor) * noise
        return _Gains(sending, factor[:, None] * receiving, residual, costs)

    def _at_full_power(self, sending: np.ndarray) -> np.ndarray:
        spent = (self._input_powers * squares(sending)).sum(-1, keepdims=True)
        return sending * np.sqrt(self.problem.power / np.where(spent > 0, spent, 1))

    def _cut(self, matrix: Tensor) -> np.ndarray:
        return as_array(matrix)[: self._weight.shape[1], : self._weight.shape[2]]


class DiagonalCost(ScalarCost):
    """a and b by alternating least squares, from the last ones or equal ones, if those are better.

    With the noise term multiplied by Σ Rⱼⱼ|aⱼ|²/P, the budget is only a choice of scale, and each
    half of a round is a ridge regression.
    """

    contains = "scalar"

    def warm_ups(self, matrix: Tensor) -> list[tuple[Cost, int]]:
        """None: the scalar solution is its warm-up."""
        return []

    def _best(self, matrix: np.ndarray, rounds: int) -> _Gains:
        best = _better(self._rescaled(matrix, *self._equal), self._rescaled(matrix, *self._held))
        outputs, inputs = adjoint(self._left) @ self._left, self._right @ adjoint(self._right)
        matches = (outputs @ self._weight @ inputs) * matrix.conj()
        for _ in range(rounds):
            after = best.receiving[:, :, None] * matrix
            noise = (self._noise_powers * squares(best.receiving)).sum(-1, keepdims=True)
            sending = self._at_full_power(
                _ridge(
                    (adjoint(after) @ outputs @ after) * inputs.conj(),
                    noise * self._input_powers / self.problem.power,
                    (matches * best.receiving.conj()[:, :, None]).sum(1),
                )
            )
            before = matrix * sending[:, None, :]
            receiving = _ridge(
                outputs * (before @ inputs @ adjoint(before)).conj(),
                self._noise_powers,
                (matches * sending.conj()[:, None, :]).sum(2),
            )
            last, best = best, _better(best, self._rescaled(matrix, sending, receiving))
            if (last.costs - best.costs <= ROUND_TOLERANCE * last.costs).all():
                break
        self._held = best.sending, best.receiving
        return best


class _SinglePrecisionPullBack:
    """Twice as fast. Unlike the residual, the gradient is no small difference of large numbers."""

    def __init__(self, channel: Realisation) -> None:
        # Scaled so that no product leaves the range of float32, whatever the units.
        sizes = [float(hop.norm()) / math.sqrt(len(hop)) or 1.0 for hop in channel.hops]
        hops = (hop / size for hop, size in zip(channel.hops, sizes, strict=True))
        self._channel = Realisation(tuple(hop.to(torch.complex64) for hop in hops))
        self._scale = math.prod(sizes)

    def __call__(self, gradient: Tensor, reflection: Tensor) -> Tensor:
        size = float(gradient.abs().max()) or 1.0
        narrow = (gradient / size).to(torch.complex64), reflection.to(torch.complex64)
        return self._channel.pull_back(*narrow).to(torch.complex128) * (size * self._scale)


def _better(first: _Gains, second: _Gains) -> _Gains:
    """For each tile, the gains with the lower cost."""
    wins = second.costs < first.costs
    return _Gains(*(np.where(wins, new.T, old.T).T for old, new in zip(first, second, strict=True)))


def _ridge(gram: np.ndarray, penalties: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """x in (gram + diag(penalties)) x = right_side; 0 for an antenna that reaches nothing."""
    index = np.arange(gram.shape[-1])
    diagonal = gram[:, index, index].real + penalties
    # The slight excess keeps a singular system solvable, in any units.
    gram[:, index, index] = np.where(diagonal > 0, diagonal * (1 + 1e-12), 1)
    return np.linalg.solve(gram, right_side[..., None])[..., 0]


def _modes(hop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A hop's left singular vectors, and each one's amplitude over the median."""
    powers, vectors = np.linalg.eigh(hop @ adjoint(hop))
    real = powers > 100 * RANK_TOLERANCE * powers[-1]
    return vectors[:, real], np.sqrt(powers[real] / (np.median(powers[real]) if real.any() else 1))


def _flattening(vectors: np.ndarray, excess: np.ndarray, power: float) -> np.ndarray:
    """The matrix that, at a power of 1, shrinks every stiff mode to the median."""
    shrink = np.where(excess >= STIFF_RATIO, excess**-power, 1)
    return np.eye(len(vectors)) + (vectors * (shrink - 1)) @ adjoint(vectors)


def _outer(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return columns[:, :, None] * rows[:, None, :]
