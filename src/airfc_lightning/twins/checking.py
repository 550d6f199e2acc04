"""Checks a set of measurements, and says what it cannot show."""

import logging
import math

import numpy as np
from numpy.typing import ArrayLike

from airfc_lightning.channels.matrices import as_stored
from airfc_lightning.errors import InputError, require

logger = logging.getLogger(__name__)

FEWEST_PATTERNS = 10
MOST_ELEMENTS = 1024
# Of the Jacobian's two factors, which the fit holds several times over.
MOST_ENTRIES = 50_000_000
# A measured coefficient can come out a little above 1.
LARGEST_MODULUS = 1.05


def checked(v: ArrayLike, h: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The patterns ``[n, M]`` and the channels ``[n, n_rx, n_tx]``, as complex128."""
    patterns, measured = _numbers("v", v), _numbers("H", h)
    require(
        (patterns.ndim, measured.ndim) == (2, 3)
        and len(patterns) == len(measured)
        and 0 not in patterns.shape + measured.shape,
        f"v {list(patterns.shape)} and H {list(measured.shape)} must be [n, M] and "
        "[n, N_rx, N_tx], for n measurements.",
    )
    (count, elements), (n_rx, n_tx) = patterns.shape, measured.shape[1:]
    require(elements <= MOST_ELEMENTS, f"v has {elements} elements; the limit is {MOST_ELEMENTS}.")
    require(
        count * (n_rx + n_tx) * (elements + max(n_rx, n_tx)) <= MOST_ENTRIES,
        f"{count} measurements of this size are more than the fit can hold. Give fewer of them, "
        "or fewer antennas.",
    )
    for name, array in (("v", patterns), ("H", measured)):
        bad = np.flatnonzero(~np.isfinite(array).reshape(count, -1).all(1))
        require(
            not bad.size,
            f"{name} is NaN or infinite in the measurements {_some(bad)}. Leave those out.",
        )
    require(
        not may_be_phases(patterns),
        "v is real and not ±1, so it may hold phases or states. Give complex reflection "
        "coefficients, such as np.exp(1j * phases).",
    )
    require(
        abs(patterns).max() <= LARGEST_MODULUS,
        f"v reaches a modulus of {abs(patterns).max():.3g}, but the reflection coefficient of a "
        "passive element has at most 1.",
    )
    require(
        np.iscomplexobj(measured),
        "H is real. Calibration needs complex measurements, with their phases.",
    )
    require(
        bool((measured != measured[0]).any()),
        "H is the same under every pattern. Check that the patterns reach the surface.",
    )
    return patterns.astype(np.complex128), measured.astype(np.complex128)


def may_be_phases(patterns: np.ndarray) -> bool:
    """States such as 0 and 1 would fit well, and give a twin that is wrong for every solver."""
    return not np.iscomplexobj(patterns) and not (abs(patterns) == 1).all()


def held_back_among(patterns: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A random mask. Repeats of a pattern stay together, or the fit would have seen it."""
    kinds = np.unique(patterns.round(6), axis=0, return_inverse=True)[1].ravel()
    count = kinds.max() + 1
    require(
        count >= FEWEST_PATTERNS,
        f"v has {count} different patterns. At least {FEWEST_PATTERNS} are needed to fit some and "
        f"hold others back, and {patterns.shape[1]} elements need far more.",
    )
    order = np.random.default_rng(seed).permutation(count)
    return np.isin(kinds, order[: max(2, round(share * count))])


def patterns_needed(elements: int, n_rx: int, n_tx: int) -> int:
    """Twice as many numbers as a reciprocal model has, and as the linear start needs."""
    unknowns = elements * (elements + 1) // 2 + elements * (n_rx + n_tx - 1) + n_rx * n_tx
    return 2 * max(math.ceil(unknowns / (n_rx * n_tx)), elements + 1)


def warn_of_gaps(fitted: np.ndarray, n_rx: int, n_tx: int, held_share: float) -> None:
    """Name what these patterns leave open. The held-back ones share most such gaps."""
    fitted = np.unique(fitted.round(6), axis=0)
    count, elements = fitted.shape
    if count < (needed := patterns_needed(elements, n_rx, n_tx)):
        logger.warning(
            "The measurements are too few: %s different patterns are fitted, for %s elements and "
            "%s×%s antennas. To find the coupling, measure at least %s, and twice that if it is "
            "strong.",
            *(count, elements, n_rx, n_tx, math.ceil(needed / (1 - held_share))),
        )
    states = np.array([len(np.unique(column)) for column in fitted.T])
    varied = fitted[:, states > 1] - fitted[:, states > 1].mean(0)
    if (fixed := np.flatnonzero(states == 1)).size:
        logger.warning(
            "The elements %s never change, so the twin holds only while they stay as they are.",
            _some(fixed),
        )
    if count > elements and (rank := np.linalg.matrix_rank(varied, 1e-4)) < varied.shape[1]:
        logger.warning(
            "The patterns set only %s of %s elements independently, so the twin holds only for "
            "patterns of the same kind. Give each group that switches together as one element.",
            *(rank, varied.shape[1]),
        )
    if (states == 2).any():
        logger.warning(
            "%s of %s elements take only two values, so the twin holds only for those two. For "
            "±1, use it with a quantized surface of one bit.",
            *((states == 2).sum(), elements),
        )


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    if (stored := as_stored(name, value)) is None:
        raise InputError(f"{name} is None. Give an array of numbers.")
    return stored.load()


def _some(numbers: np.ndarray) -> str:
    more = f" and {len(numbers) - 5} more" if len(numbers) > 5 else ""
    return f"{', '.join(map(str, numbers[:5]))}{more} (counted from 0)"
