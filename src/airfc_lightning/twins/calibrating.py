"""``calibrate``: fits models with and without coupling, and keeps the one that predicts better."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from airfc_lightning.errors import require
from airfc_lightning.progress import progress_bar
from airfc_lightning.twins.checking import checked, held_back_among, warn_of_gaps
from airfc_lightning.twins.scattering_fit import (
    FREE,
    OPENING,
    RECIPROCAL,
    UNCOUPLED,
    Parts,
    Step,
    linear_start,
    predicted,
    refined,
)
from airfc_lightning.twins.twin import Twin
from airfc_lightning.units import to_db

logger = logging.getLogger(__name__)

GOOD_ERROR_DB = -20.0
# Errors below this are the rounding of single precision, and cannot tell two models apart.
LEAST_ERROR_DB = -100.0
# For G's singular values, and what the lowest one may add to the held-back error.
CEILINGS = (0.99, 0.995, 0.996, 0.997, 0.998, 0.999, 0.9999, 1.0)
PRICE_OF_LOSS_DB = 1.5


def calibrate(
    v: ArrayLike,
    H: ArrayLike,
    *,
    coupling: bool = True,
    held_back: float = 0.1,
    seed: int = 0,
    progress: bool = False,
) -> Twin:
    """Fit a twin of a surface to the channels that were measured under its patterns.

    One model has mutual coupling and one has none. The one that better predicts the held-back
    patterns is kept. A warning is logged if neither reaches −20 dB, or if the patterns are too few.

    Args:
        v: the reflection coefficients of n patterns, complex ``[n, M]``. Random ones are best.
        H: the channel under each, complex ``[n, n_rx, n_tx]``, in any one unit.
        coupling: false keeps the model without coupling even if it is worse, for a solver or mode
            that needs H to be linear in v. Both errors are still found.
        held_back: the share of the patterns that judges the models and is never fitted.
        seed: chooses those patterns.
        progress: show a progress bar.

    Example:
        >>> v = np.exp(2j * np.pi * np.random.default_rng(0).random((40, 1)))
        >>> twin = calibrate(v, (v / (1 - 0.3 * v)).reshape(40, 1, 1))
        >>> print(twin.is_coupled, abs(twin.G).round(2))
        True [[0.3]]
    """
    require(0 < held_back <= 0.5, f"held_back={held_back} must be above 0, and at most 0.5.")
    require(seed >= 0, f"seed={seed} must not be negative.")
    patterns, measured = checked(v, H)
    is_held = held_back_among(patterns, held_back, seed)
    warn_of_gaps(patterns[~is_held], measured.shape[1], measured.shape[2], held_back)
    # The direct path can be far stronger than the surface's part, and would cost its precision.
    centre = measured[~is_held].mean(0)
    scale = np.sqrt(measured.var(0).mean())
    measured = (measured - centre) / scale

    def judged(parts: Parts) -> float:
        errors = predicted(patterns[is_held], *parts.split()) - measured[is_held]
        return max(to_db(float(np.mean(abs(errors) ** 2))), LEAST_ERROR_DB)

    # Threads only slow matrices this small.
    with threadpool_limits(1 if patterns.shape[1] <= 128 else None):
        uncoupled, *with_coupling = _models(patterns[~is_held], measured[~is_held], progress)
        coupled = _lossiest(min(with_coupling, key=judged), judged)
        errors = judged(coupled), judged(uncoupled)
    kept = coupled if coupling and errors[0] < errors[1] else uncoupled
    h1, h2, hd, g = (part.astype(np.complex128) for part in kept.split())
    hops = h1 * scale**0.5, h2 * scale**0.5
    twin = Twin(*hops, hd * scale + centre, g, *errors, np.flatnonzero(is_held))
    if min(errors) > GOOD_ERROR_DB:
        logger.warning(
            "Neither model is good: the better one errs by %.1f dB on the held-back patterns, and "
            "%.0f dB is wanted. Measure more patterns, average out the noise, and check that the "
            "channel does not drift and that each H belongs to its v.",
            *(min(errors), GOOD_ERROR_DB),
        )
    elif np.linalg.norm(g, 2) > 0.999 * CEILINGS[0]:
        logger.warning(
            "The surface couples with almost no loss. A solver may choose a sharp resonance, where "
            "the twin is less accurate than on random patterns. Measure H under the chosen "
            "pattern, and solve the precoder and combiner again for it."
        )
    return twin


def _lossiest(parts: Parts, judged: Callable[[Parts], float]) -> Parts:
    """G with as much loss as the measurements allow.

    Noise gives a nearly lossless G a little gain. Random patterns hardly show that, but a solver
    finds the false resonance, and its link then fails on the real surface.
    """
    left, values, right = np.linalg.svd(parts.split()[3])
    allowed = judged(parts) + PRICE_OF_LOSS_DB
    for ceiling in (own for own in CEILINGS if own < values[0]):
        lossy = parts._replace(whole=parts.whole.copy())
        lossy.split()[3][:] = (left * values.clip(max=ceiling)) @ right
        if judged(lossy) <= allowed:
            return lossy
    return parts


def _models(patterns: np.ndarray, measured: np.ndarray, progress: bool) -> list[Parts]:
    """Without coupling, with a reciprocal G, and with a free one."""
    patterns, measured = patterns.astype(np.complex64), measured.astype(np.complex64)
    work = sum(step.work for step in UNCOUPLED + OPENING + RECIPROCAL + FREE)
    with progress_bar("Calibrating", work, shown=progress) as bar:

        def after(steps: Sequence[Step], parts: Parts) -> Parts:
            for step, better in zip(steps, refined(parts, patterns, measured, steps), strict=True):
                parts = better
                bar.update(step.work)
            return parts

        start = linear_start(patterns, measured)
        uncoupled, opened = after(UNCOUPLED, start), after(OPENING, start)
        return [uncoupled, after(RECIPROCAL, opened), after(FREE, opened)]
