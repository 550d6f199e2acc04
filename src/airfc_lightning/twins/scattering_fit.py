"""Fits H = Hd + H2 (I − Θ G)⁻¹ Θ H1 to measurements, by Levenberg–Marquardt.

All four parts are held as one matrix S = [[Hd, H2], [H1, G]]. For each pattern, a small change dS
changes H by L dS R, so conjugate gradients find each step without forming a Jacobian.

A plain least-squares fit stalls where the coupling is strong. Three things carry this one through:

- Errors are weighed by mode, so that H's weak modes count as well.
- A prior favours the pairs of elements that already couple, which finds the neighbours.
- G starts free, and is drawn to symmetry by degrees. Each element's scale, which H does not
  depend on, is chosen again before each step to make G as symmetric as it can be.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

# The prior's Σ_j |G_ij|². A passive surface has at most 1.
COUPLED_POWER = 0.6
# The part of the prior's variance that goes by the coupling found so far.
SHARE_BY_STRENGTH = 0.9
FIRST_DAMPING = 0.03
LEAST_DAMPING = 1e-7
TRIES = 4
CHUNK_ENTRIES = 2**22

Operator = Callable[[np.ndarray], np.ndarray]


class Step(NamedTuple):
    """How one step is taken.

    Attributes:
        asymmetry: the prior's variance of G − Gᵀ over that of G + Gᵀ; ``None`` keeps G as it is.
        floor: added to each mode's squared error before it is weighed, relative to their mean.
        iterations: of conjugate gradients.
    """

    asymmetry: float | None
    floor: float
    iterations: int

    @property
    def work(self) -> int:
        """Its rough cost, in iterations."""
        return 30 + self.iterations


UNCOUPLED = [Step(None, 1e3, 20)] * 4
OPENING = [Step(min(1.0, 0.75 ** (number - 5)), 1e-4, 30) for number in range(10)]
RECIPROCAL = [Step(0.3 * 0.75**number, 0.1, 40) for number in range(16)]
RECIPROCAL += [Step(1e-3 * 0.3**number, 0.1, 150) for number in range(10)]
FREE = [Step(1.0, 0.1, 80)] * 10


class Parts(NamedTuple):
    """S, and how many of its rows and columns are antennas."""

    whole: np.ndarray
    n_rx: int
    n_tx: int

    def split(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Views of H1, H2, Hd and G."""
        whole, r, t = self
        return whole[r:, :t], whole[:r, t:], whole[:r, :t], whole[r:, t:]

    def linearised(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """H ``[n, n_rx, n_tx]``, L ``[n, n_rx, n_rx + M]`` and Rᵀ ``[n, n_tx, n_tx + M]``."""
        h1, h2, hd, g = self.split()
        left, right = _leaving(patterns, h2.T, g.T), _leaving(patterns, h1, g)
        return hd + left @ h1, _after_identity(left), _after_identity(right)


def predicted(
    patterns: np.ndarray, h1: np.ndarray, h2: np.ndarray, hd: np.ndarray, g: np.ndarray
) -> np.ndarray:
    """H ``[n, n_rx, n_tx]`` under each pattern."""
    return hd + _leaving(patterns, h2.T, g.T) @ h1


def linear_start(patterns: np.ndarray, measured: np.ndarray) -> Parts:
    """Least squares for each element's matrix, its nearest one of rank one, and G = 0."""
    count, n_rx, n_tx = measured.shape
    design = np.column_stack([np.ones(count), patterns])
    paths = np.linalg.lstsq(design, measured.reshape(count, -1), rcond=None)[0]
    left, values, right = np.linalg.svd(paths[1:].reshape(-1, n_rx, n_tx), full_matrices=False)
    size, coupling = values[:, :1] ** 0.5, np.zeros((len(values), len(values)))
    rows = [[paths[0].reshape(n_rx, n_tx), (left[..., 0] * size).T], [right[:, 0] * size, coupling]]
    return Parts(np.block(rows).astype(measured.dtype), n_rx, n_tx)


def refined(
    parts: Parts, patterns: np.ndarray, measured: np.ndarray, steps: Sequence[Step]
) -> Iterator[Parts]:
    """The parts after each step."""
    damping = FIRST_DAMPING
    for step in steps:
        parts = _most_symmetric(parts)
        problem = _Linearised(parts, patterns, measured, step)
        for _ in range(TRIES):
            trial = parts._replace(whole=parts.whole + problem.change(damping))
            if problem.cost(trial, predicted(patterns, *trial.split())) < problem.first_cost:
                parts, damping = trial, max(damping / 3, LEAST_DAMPING)
                break
            damping = min(max(5 * damping, 1e-4), 1e3)
        yield parts


class _Linearised:
    """The weighted error and the prior, around the present parts."""

    def __init__(
        self, parts: Parts, patterns: np.ndarray, measured: np.ndarray, step: Step
    ) -> None:
        self._parts, self._measured, self._step = parts, measured, step
        modelled, left, right = parts.linearised(patterns)
        error = measured - modelled
        self._rx_modes, self._tx_modes = _modes(error), _modes(error.swapaxes(1, 2))
        error = self._by_mode(error)
        powers = np.mean(abs(error) ** 2, 0)
        # Single precision resolves no less than this, of measurements with unit variance.
        self._weights = 1 / (powers + step.floor * powers.mean() + 1e-12)
        left, right = self._rx_modes @ left, self._tx_modes @ right
        self._left, self._right = _rows(left), np.ascontiguousarray(right.swapaxes(1, 2))
        self._left_adjoint, self._right_adjoint = self._left.conj().T, right.conj()
        curvature = _rows(abs(left) ** 2).T @ _rows(self._weights @ abs(right) ** 2)
        self._curvature = curvature + 1e-9 * np.median(curvature) + 1e-20
        self._variance = _prior_variance(parts.split()[3])
        self._slope = self._pulled_back(error) - self._prior(parts.whole)
        self.first_cost = self.cost(parts, modelled)

    def cost(self, parts: Parts, modelled: np.ndarray) -> float:
        errors = self._weights * abs(self._by_mode(self._measured - modelled)) ** 2
        return errors.sum(dtype=float) + np.vdot(parts.whole, self._prior(parts.whole)).real

    def change(self, damping: float) -> np.ndarray:
        """The damped Gauss–Newton step."""
        diagonal, asymmetry = (1 + damping) * self._curvature, self._step.asymmetry
        of_pairs = _halves(self._coupling(diagonal))[0]

        def normal(change: np.ndarray) -> np.ndarray:
            moved = (self._left @ change).reshape(len(self._right), self._parts.n_rx, -1)
            damped = damping * self._curvature * change
            return self._pulled_back(moved @ self._right) + damped + self._prior(change)

        def precondition(slope: np.ndarray) -> np.ndarray:
            scaled, (even, odd) = slope / diagonal, _halves(self._coupling(slope))
            self._coupling(scaled)[:] = (
                0
                if asymmetry is None
                else even / (of_pairs + 1 / self._variance)
                + odd / (of_pairs + 1 / (asymmetry * self._variance))
            )
            return scaled

        return _conjugate_gradients(normal, precondition, self._slope, self._step.iterations)

    def _prior(self, whole: np.ndarray) -> np.ndarray:
        pull, (even, odd) = np.zeros_like(whole), _halves(self._coupling(whole))
        self._coupling(pull)[:] = (even + odd / (self._step.asymmetry or 1.0)) / self._variance
        return pull

    def _pulled_back(self, error: np.ndarray) -> np.ndarray:
        return self._left_adjoint @ _rows((self._weights * error) @ self._right_adjoint)

    def _by_mode(self, error: np.ndarray) -> np.ndarray:
        return self._rx_modes @ error @ self._tx_modes.T

    def _coupling(self, whole: np.ndarray) -> np.ndarray:
        return whole[self._parts.n_rx :, self._parts.n_tx :]


def _conjugate_gradients(
    matrix: Operator, precondition: Operator, target: np.ndarray, iterations: int
) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator, cg

    def flat(operator: Operator) -> LinearOperator:
        return LinearOperator(
            (target.size, target.size),
            lambda entries: operator(entries.reshape(target.shape)).ravel(),
            dtype=target.dtype,
        )

    # Entries that are held fixed have no part in the residual.
    free = precondition(target) != 0
    found, _ = cg(
        flat(lambda own: free * matrix(own)),
        (free * target).ravel(),
        rtol=1e-5,
        maxiter=iterations,
        M=flat(precondition),
    )
    return found.reshape(target.shape)


def _most_symmetric(parts: Parts) -> Parts:
    """The same H from D H1, H2 D⁻¹ and D G D⁻¹, with the diagonal D that brings G nearest Gᵀ."""
    g = parts.split()[3].astype(np.complex128)
    # Of a symmetric matrix under D, this has the phase of (d_i / d_j)².
    turns = g * g.T.conj()
    np.fill_diagonal(turns, 0)
    strengths = abs(turns)
    totals = strengths.sum(1)
    if not totals.any():
        return parts
    evened = (totals + 1e-9 * totals.mean()) ** -0.5
    phases = np.angle(np.linalg.eigh(evened[:, None] * turns * evened)[1][:, -1])
    logs = np.log(abs(g) + 1e-30)
    imbalance = (strengths * (logs.T - logs)).sum(1)
    sizes = np.linalg.lstsq(np.diag(totals) - strengths, imbalance, rcond=1e-5)[0]
    scales, whole = np.exp((sizes.clip(-2, 2) - 1j * phases) / 2), parts.whole.copy()
    whole[parts.n_rx :] *= scales[:, None]
    whole[:, parts.n_tx :] /= scales
    return parts._replace(whole=whole)


def _prior_variance(g: np.ndarray) -> np.ndarray:
    strengths = abs(g * g.T)
    shares = strengths / strengths.mean() if strengths.any() else np.ones_like(strengths)
    return COUPLED_POWER / len(g) * (1 - SHARE_BY_STRENGTH + SHARE_BY_STRENGTH * shares)


def _leaving(patterns: np.ndarray, hop: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """((I − Θ G)⁻¹ Θ hop)ᵀ for each pattern."""
    v = patterns[..., None]
    if not coupling.any():
        return (v * hop).swapaxes(1, 2)
    identity = np.eye(len(coupling), dtype=coupling.dtype)
    chunks = np.array_split(v, 1 + len(v) * coupling.size // CHUNK_ENTRIES)
    waves = [np.linalg.solve(identity - own * coupling, own * hop) for own in chunks]
    return np.concatenate(waves).swapaxes(1, 2)


def _after_identity(matrices: np.ndarray) -> np.ndarray:
    count, rows, _ = matrices.shape
    identity = np.broadcast_to(np.eye(rows, dtype=matrices.dtype), (count, rows, rows))
    return np.concatenate([identity, matrices], 2)


def _modes(matrices: np.ndarray) -> np.ndarray:
    """The unitary matrix that turns the rows of each into uncorrelated ones."""
    columns = _rows(matrices.swapaxes(1, 2))
    return np.linalg.eigh(columns.T @ columns.conj())[1].conj().T


def _halves(square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric part, and the rest."""
    return (square + square.T) / 2, (square - square.T) / 2


def _rows(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(-1, matrices.shape[-1])
