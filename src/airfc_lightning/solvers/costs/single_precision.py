"""The full transceiver's cost, for a search that every new channel waits for."""

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.solvers.costs.full import ReducedCost
from airfc_lightning.solvers.problem import Problem

EPSILON = float(np.finfo(np.float32).eps)
# The share of f that rounding may take. A search must ask for less than this to notice it.
ROUNDING = 2e-5


class SinglePrecisionCost(ReducedCost):
    """f and its gradient for one reflection off single elements, without a gradient in H.

    It changes to double precision for good once the modes that matter are too far apart.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._use(np.complex64)

    @staticmethod
    def suits(problem: Problem, setting: Tensor) -> bool:
        """Whether H = H2 diag(v) H1 (+ Hd), with hops that carry something."""
        hops, surface = problem.channel.hops, problem.surface
        is_plain = problem.is_product_of_hops and len(hops) == 2 and problem.slots.count == 1
        return is_plain and all(map(torch.any, hops)) and surface.is_elementwise(surface(setting))

    def value_and_gradient(self, reflection: Tensor) -> tuple[float, Tensor]:
        matrix = (self._after * reflection.numpy().astype(self._after.dtype)) @ self._before
        if self._direct is not None:
            matrix += self._direct
        values, vectors, failure = self._eigh(matrix.conj().T @ matrix, lower=True)
        if failure:
            return super().value_and_gradient(reflection)
        eigenvalues = values.astype(float) * self._unit
        cost, slopes = self._cost_and_slopes(eigenvalues)
        if matrix.dtype == np.complex64 and self._is_blurred(eigenvalues[-1], cost, slopes):
            self._use(np.complex128)
            return self.value_and_gradient(reflection)
        beams = vectors[:, len(eigenvalues) - len(slopes) :]
        each = (self._after_adjoint @ (matrix @ beams)) * (self._before @ beams).conj()
        return cost, torch.from_numpy(each @ (2 * self._unit * slopes[::-1]))

    def _is_blurred(self, strongest: float, cost: float, slopes: np.ndarray) -> bool:
        """Whether rounding the eigenvalues moves f, or could hide a mode that deserves power."""
        error, problem = EPSILON * strongest, self.problem
        may_hide = (
            len(slopes) < self._values.shape[1] and error * problem.power > problem.noise_power
        )
        return may_hide or error * float(slopes @ slopes) ** 0.5 > ROUNDING * cost

    def _use(self, dtype: type) -> None:
        from scipy.linalg import get_lapack_funcs

        # NumPy's eigh always works in double precision.
        self._eigh, channel = get_lapack_funcs("heevd", dtype=dtype), self.problem.channel
        before, after = (hop.numpy() for hop in channel.hops)
        direct = None if channel.direct is None else channel.direct.numpy()
        # Hᵀ has the same modes, and for a wide H the smaller Gram matrix.
        if len(after) < before.shape[1]:
            before, after, direct = after.T, before.T, None if direct is None else direct.T
        # Entries near 1, so that physical units stay within float32.
        first = abs(before).max()
        whole = max(first * abs(after).max(), 0 if direct is None else abs(direct).max())
        self._before: np.ndarray = (before / first).astype(dtype)
        self._after: np.ndarray = (after * (first / whole)).astype(dtype)
        self._direct = None if direct is None else (direct / whole).astype(dtype)
        self._after_adjoint, self._unit = self._after.conj().T, whole**2
