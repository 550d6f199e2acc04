"""The paper's Algorithm 1, with its misprints corrected."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.capabilities import Capability
from airfc_lightning.layers.energy import energy
from airfc_lightning.solvers.problem import History, Problem
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.solvers.transceiver import mmse_combiner

# Beyond this many elements, Lanczos on the factors of Ω is faster than forming it.
DENSE_ELEMENTS = 256


@dataclass(frozen=True, kw_only=True)
class AlternatingSolver(Solver):
    """The paper's Algorithm 1, which updates the precoder, the combiner and the surface in turn.

    Args:
        tolerance: it stops when a round lowers the objective by less than this share.
        max_iterations: the most iterations of one search.
        restarts: how many settings of the surface to start from. The best result is kept.
        phase_steps: the majorisation steps on the surface in each round.

    Example:
        >>> paper = AlternatingSolver(max_iterations=20)
        >>> found = solve(torch.eye(4), RicianChannel(4, 4, elements=16), solver=paper)
        >>> found.histories[0].costs[-1] < found.histories[0].costs[0]
        True
    """

    phase_steps: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("phase_steps", least=1)

    def needs(self, tunable: bool) -> Capability:
        # Only the step in v cares how H comes about.
        in_v = Capability.PRODUCT_OF_HOPS | Capability.ELEMENTWISE | Capability.ONE_REFLECTION
        return Capability.PASSIVE | in_v if tunable else Capability.PASSIVE

    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        weight, noise_power = problem.weight, problem.noise_power
        matrix = problem.matrix(setting)
        precoder = _first_precoder(problem, matrix.shape[1])
        combiner = mmse_combiner(matrix @ precoder, weight, noise_power)
        history.stop = "max_iterations"
        for _ in range(self.max_iterations):
            precoder = problem.budget.best_precoder(combiner @ matrix, weight)
            combiner = mmse_combiner(matrix @ precoder, weight, noise_power)
            if problem.tunable:
                setting = improve_surface(problem, precoder, combiner, setting, self.phase_steps)
                matrix = problem.matrix(setting)
            mismatch = energy(combiner @ matrix @ precoder - weight)
            history.record(float(mismatch + noise_power * energy(combiner)))
            costs = history.costs
            if len(costs) > 1 and costs[-2] - costs[-1] <= self.tolerance * costs[-2]:
                history.stop = "converged"
                break
        return precoder, combiner, setting


def _first_precoder(problem: Problem, n_tx: int) -> Tensor:
    """Equal power on W's own input modes: an identity would never reach inputs beyond n_tx."""
    right = torch.linalg.svd(problem.weight, full_matrices=False).Vh[:, :n_tx]
    modes = right.shape[1]
    # The DFT spreads each mode over all antennas, in case some of them are dead.
    beams = torch.fft.fft(torch.eye(n_tx, modes, dtype=right.dtype), dim=0, norm="ortho")
    return beams @ right * (problem.power / modes) ** 0.5


def improve_surface(
    problem: Problem, precoder: Tensor, combiner: Tensor, setting: Tensor, steps: int
) -> Tensor:
    """Majorisation steps on vᴴΩv − 2 Re(vᵀφ): project v − (Ωv − φ*)/λ_max onto the surface."""
    ((outgoing, incoming),) = problem.channel.around(problem.stage(setting))
    target = problem.weight
    if problem.channel.direct is not None:
        target = target - combiner @ problem.channel.direct @ precoder
    after, before = combiner @ outgoing, incoming.mT @ precoder
    linear = ((after.mH @ target) * before.conj()).sum((0, 2))
    curvature = _Curvature(after, before)
    largest = curvature.largest_eigenvalue()
    if largest <= 0:
        return setting
    for _ in range(steps):
        reflection = problem.surface(setting)
        setting = problem.surface.nearest(reflection - (curvature(reflection) - linear) / largest)
    return setting


class _Curvature:
    """Ω = Σ (AᴴA) ⊙ (C Cᴴ)ᵀ over tiles, with A = F2 H2 and C = H1 F1."""

    def __init__(self, after: Tensor, before: Tensor) -> None:
        self.after, self.before, self.size = after, before, after.shape[-1]
        self.dense = None
        if self.size <= DENSE_ELEMENTS:
            self.dense = ((after.mH @ after) * (before.conj() @ before.mT)).sum(0)

    def __call__(self, vector: Tensor) -> Tensor:
        if self.dense is not None:
            return self.dense @ vector
        product = (self.after * vector) @ self.before
        return ((self.after.mH @ product) * self.before.conj()).sum((0, 2))

    def largest_eigenvalue(self) -> float:
        from scipy.linalg import eigvalsh
        from scipy.sparse.linalg import LinearOperator, eigsh

        if self.dense is not None:
            top = [self.size - 1] * 2
            return float(eigvalsh(self.dense.numpy(), subset_by_index=top, check_finite=False)[0])
        start = torch.exp(1j * torch.arange(self.size, dtype=torch.float64).square())
        scale = float(torch.linalg.vector_norm(self(start)))
        if scale == 0:
            return 0.0
        operator = LinearOperator(
            (self.size, self.size),
            lambda vector: self(torch.from_numpy(vector).flatten()).numpy() / scale,
            dtype=np.complex128,
        )
        accuracy = 1e-3
        value = eigsh(operator, 1, v0=start.numpy(), ncv=8, tol=accuracy, return_eigenvectors=False)
        # Lanczos approaches from below, and the majoriser needs an upper bound.
        return float(value[0]) * scale * (1 + accuracy)
