"""The cost of several transmitters, for which no closed form gives the best F1.

Each device whitens only its own inputs: G_k = F1_k R_kk^½, so its budget is ‖G_k‖² ≤ P_k. What
arrives is Y = H G C, where C = diag(R_kk^−½) R^½ holds the correlation between devices, and F2 is
the MMSE combiner of Y. Taking F1 and F2 in turn crawls at high SNR, so L-BFGS moves G, together
with the surface. This is the solver's inner loop, where NumPy has less overhead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.layers.hermitian import floored_powers
from airfc_lightning.link.transmitters import owners
from airfc_lightning.seeding import stream
from airfc_lightning.solvers.costs.cost import Cost
from airfc_lightning.solvers.costs.full import ReducedCost
from airfc_lightning.solvers.costs.numpy_matrices import adjoint, as_array, squares
from airfc_lightning.solvers.descent import descend
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.solvers.transceiver import mmse_combiner

# A mode or a slot without power has no gradient, so a first combiner listens a little to each.
DRY_AMPLITUDE = 0.05
# Less noise than this share of what can arrive would leave the Gram matrices singular.
LEAST_NOISE = 1e-12
# At exactly its budget a device's power has no gradient, so the last descent starts just inside.
NEARLY_FULL = 1 - 1e-4
ITERATIONS_OF_A_START = 60
ITERATIONS_IN_SEARCH = 15
ITERATIONS_AT_END = 1500
# A descent of F1 alone ends once a window of iterations gains less than this share of f.
WINDOW, WINDOW_GAIN = 20, 2e-5


class SeparateCost(Cost):
    """f at the best block-diagonal F1 that a local search finds. It keeps that F1 as a start."""

    cheap_trials = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        partition = problem.transceiver.partition
        assert partition is not None
        rows = problem.slots.count * sum(partition.antennas)
        self._mask = partition.mask(rows, problem.weight.device).numpy()
        self._owners = np.array(owners(partition.inputs))
        self._first_columns = [0, *accumulate(partition.inputs[:-1])]
        self._limits = np.sqrt(problem.power * np.array(partition.shares))
        self._target = self._own_target = problem.weight.resolve_conj().numpy()
        self._coupling: np.ndarray | None = None
        if roots := problem.weighting.inputs:
            is_own = torch.from_numpy(self._owners[:, None] == self._owners)
            own_root, own_inverse = floored_powers(roots[0] @ roots[0] * is_own, (0.5, -0.5), 0.0)
            self._coupling = (own_inverse * is_own @ roots[0]).numpy()
            self._own_target = (problem.weight @ roots[1] @ own_root).numpy()
        self._held: np.ndarray | None = None
        self._noise_power = problem.noise_power

    def value(self, matrix: Tensor) -> float:
        return float(
            self._costs(as_array(matrix), self._best(matrix, ITERATIONS_IN_SEARCH))[0].sum()
        )

    def trial_value(self, matrix: Tensor) -> float:
        return float(self._costs(as_array(matrix), self._best(matrix, 0))[0].sum())

    def value_and_gradient(self, reflection: Tensor) -> tuple[float, Tensor]:
        matrix, pull_back = self.problem.linearised(reflection)
        blocks = self._best(matrix, ITERATIONS_IN_SEARCH)
        costs, _, in_matrix = self._costs(as_array(matrix), blocks)
        return float(costs.sum()), pull_back(torch.from_numpy(in_matrix))

    def transceiver(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        self._held = NEARLY_FULL * self._best(matrix, 0)
        blocks = self._best(matrix, ITERATIONS_AT_END)
        precoder = torch.from_numpy(blocks if self._coupling is None else blocks @ self._coupling)
        # At most n_in directions arrive, however many slots there are.
        basis, small = torch.linalg.qr(self.problem.slots.times(matrix, precoder))
        combiner = mmse_combiner(small, self.problem.weight, self.problem.noise_power)
        return precoder, combiner @ basis.mH

    def warm_ups(self, matrix: Tensor) -> list[tuple[Cost, int]]:
        """None: every device begins with some power in each of its modes."""
        return []

    def descend(
        self, start: Tensor, iterations: int, has_converged: Callable[[float], bool]
    ) -> Tensor:
        problem, surface, count = self.problem, self.problem.surface, start.numel()
        # At this length, a step in F1 matters about as much as the same step in the phases.
        chart = _Chart(self, self._best(problem.matrix(start), 0), math.sqrt(len(start)))

        def value_and_gradient(point: Tensor) -> tuple[float, Tensor]:
            reflection, to_setting = surface.linearised(point[:count].view_as(start))
            matrix, to_reflection = problem.linearised(reflection)
            blocks, to_point = chart.linearised(point[count:])
            costs, in_blocks, in_matrix = self._costs(as_array(matrix), blocks)
            in_setting = to_setting(to_reflection(torch.from_numpy(in_matrix)))
            return float(costs.sum()), torch.cat([in_setting.flatten(), to_point(in_blocks)])

        def limit(point: Tensor) -> Tensor:
            return torch.cat([surface.limit(point[:count].view_as(start)).flatten(), point[count:]])

        first = torch.cat([start.flatten(), chart.origin])
        found = descend(value_and_gradient, first, limit, iterations, has_converged, len(start))
        self._held = chart.linearised(found[count:])[0]
        return found[:count].view_as(start)

    def _best(self, matrix: Tensor, iterations: int) -> np.ndarray:
        """G after so many more iterations; at first, from each tile's best of several starts."""
        array = as_array(matrix)
        if self._held is None:
            arriving = self.problem.power * float(np.mean(abs(array) ** 2)) or 1.0
            self._noise_power = max(self.problem.noise_power, LEAST_NOISE * arriving)
            self.floor = 1e3 * LEAST_NOISE * float(squares(self._target).sum())
            tries = [
                self._polish(array, own, ITERATIONS_OF_A_START) for own in self._starts(matrix)
            ]
            winners = np.argmin([self._costs(array, own)[0] for own in tries], 0)
            self._held = np.stack(tries)[winners, np.arange(len(winners))]
        if iterations:
            self._held = self._polish(array, self._held, iterations)
        return self._held

    def _starts(self, matrix: Tensor) -> list[np.ndarray]:
        """The devices aim at the combiner of a single transmitter, or each sends its own beams."""
        problem, generator = self.problem, stream("separate transmitters")
        target = torch.from_numpy(self._own_target)

        def random(*shape: int) -> Tensor:
            return torch.randn(shape, dtype=target.dtype, generator=generator)

        scattered = problem.budget.filled(random(*self._mask.shape) * torch.from_numpy(self._mask))
        starts = [scattered.expand(len(target), -1, -1)]
        if matrix.any():
            combiner = ReducedCost(replace(problem, weight=target)).transceiver(matrix)[1]
            size = combiner.abs().square().mean((1, 2), keepdim=True).sqrt()
            combiner = combiner + DRY_AMPLITUDE * size * random(*combiner.shape[1:])
            downstream = problem.slots.times(matrix.mH, combiner.mH).mH
            starts.append(problem.budget.best_precoder(downstream, target))
        return [as_array(own) for own in starts]

    def _polish(self, matrix: np.ndarray, blocks: np.ndarray, iterations: int) -> np.ndarray:
        """Descend in G alone."""
        chart, costs = _Chart(self, blocks, 1.0), []

        def value_and_gradient(point: Tensor) -> tuple[float, Tensor]:
            moved, to_point = chart.linearised(point)
            each, in_blocks, _ = self._costs(matrix, moved)
            return float(each.sum()), to_point(in_blocks)

        def has_converged(value: float) -> bool:
            costs.append(value)
            is_slow = len(costs) > WINDOW and costs[-1 - WINDOW] - value <= WINDOW_GAIN * value
            return is_slow or value <= self.floor

        found = descend(
            value_and_gradient, chart.origin, Tensor.clone, iterations, has_converged, 1
        )
        return chart.linearised(found)[0]

    def _costs(self, matrix: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each tile's cost, and their sum's gradients in G and in H."""
        (tiles, _, n_in), coupling, target = blocks.shape, self._coupling, self._target
        by_slot = tiles, self.problem.slots.uses, *matrix.shape[:-2], -1, n_in
        sent = blocks.reshape(by_slot)
        heard = (matrix @ sent).reshape(tiles, -1, n_in)
        heard = heard if coupling is None else heard @ coupling
        is_tall = heard.shape[1] >= n_in
        gram = adjoint(heard) @ heard if is_tall else heard @ adjoint(heard)
        gram += self._noise_power * np.eye(gram.shape[-1])
        solved = np.linalg.solve(gram, adjoint(target) if is_tall else heard @ adjoint(target))
        combiner_adjoint = heard @ solved if is_tall else solved
        residual = adjoint(combiner_adjoint) @ heard - target
        noise = self._noise_power * squares(combiner_adjoint).sum((1, 2))
        # F2 is optimal, so its own change does not move f.
        back = residual if coupling is None else residual @ adjoint(coupling)
        slope = (2 * combiner_adjoint @ back).reshape(by_slot)
        in_blocks = (adjoint(matrix) @ slope).reshape(blocks.shape)
        in_matrix = (slope @ adjoint(sent)).sum((0, 1))
        return squares(residual).sum((1, 2)) + noise, in_blocks, in_matrix


class _Chart:
    """Free coordinates for G: G_k = √P_k · sin‖U_k‖ · U_k/‖U_k‖ can never pass its budget.

    Each U_k is measured in units of its size at the start, so that a near device, which sends
    little, is no stiffer than a far one.

    Attributes:
        origin: the real coordinates of ``blocks``, whose length is ``length``.
    """

    def __init__(self, cost: SeparateCost, blocks: np.ndarray, length: float) -> None:
        self._mask, self._owners = cost._mask, cost._owners
        self._first_columns, self._limits = cost._first_columns, cost._limits
        amplitudes = np.sqrt(self._by_device(squares(blocks)))
        angles = np.arcsin(np.minimum(amplitudes / self._limits, 1))
        self._units = np.where(angles > 0, angles, 1) * math.sqrt(angles.size) / length
        scales = angles / np.where(amplitudes > 0, amplitudes, 1) / self._units
        self.origin = self._flat(blocks * self._on_columns(scales))

    def linearised(self, point: Tensor) -> tuple[np.ndarray, Callable[[np.ndarray], Tensor]]:
        """G, and the map from a gradient in G to the one in ``point``."""
        free = np.zeros((len(self._units), *self._mask.shape), complex)
        free[:, self._mask] = point.numpy().view(complex).reshape(len(free), -1)
        free *= self._on_columns(self._units)
        angles = np.sqrt(self._by_device(squares(free)))
        shrink = np.sinc(angles / np.pi)
        bend = (np.cos(angles) - shrink) / np.where(angles > 0, angles, 1) ** 2

        def pull_back(gradient: np.ndarray) -> Tensor:
            along = self._by_device((gradient.conj() * free).real)
            slope = gradient * self._on_columns(shrink) + free * self._on_columns(bend * along)
            return self._flat(slope * self._on_columns(self._limits * self._units))

        return free * self._on_columns(self._limits * shrink), pull_back

    def _by_device(self, entries: np.ndarray) -> np.ndarray:
        return np.add.reduceat(entries.sum(1), self._first_columns, -1)

    def _on_columns(self, values: np.ndarray) -> np.ndarray:
        return values[:, None, self._owners]

    def _flat(self, blocks: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(blocks[:, self._mask]).ravel().view(float))
