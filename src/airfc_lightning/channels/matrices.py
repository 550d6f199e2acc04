"""Checks the matrices that a user gives as a channel, and says what they hold."""

import logging
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike

from airfc_lightning.channels.axes import SIDES, Matrices, Reading, Stored
from airfc_lightning.errors import require

logger = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]
"""Each matrix as ``[S, subcarriers or paths, rows, columns]``; the first two may be 1."""


def given(values: dict[str, ArrayLike | Stored | None]) -> Matrices:
    """The matrices that there are. An Hd that is 0, empty or ``None`` is none."""
    matrices = {m: found for m, value in values.items() if (found := as_stored(m, value))}
    entries = math.prod(matrices["Hd"].shape) if "Hd" in matrices else None
    if entries == 0 or (entries == 1 and not matrices["Hd"].load().any()):
        del matrices["Hd"]
    require(
        matrices.keys() >= {"H1", "H2"} or list(matrices) == ["Hd"],
        "A channel needs both H1 and H2, or Hd alone.",
    )
    return matrices


def as_stored(matrix: str, value: ArrayLike | Stored | None) -> Stored | None:
    """A user's array of numbers under the name ``matrix``, unless there is none."""
    if isinstance(value, Stored):
        return value
    if isinstance(value, torch.Tensor):
        value = value.numpy(force=True)
    array = np.asarray(value)
    if array.shape == () and array.item() is None:
        return None
    require(array.dtype.kind in "biufc", f"{matrix} holds {array.dtype}. Give an array of numbers.")
    return Stored(matrix, array.shape, np.iscomplexobj(array), lambda: array)


def conjugated_among(conjugate: str | Sequence[str] | None, has_coupling: bool) -> set[str]:
    """The matrices that ``conjugate`` names, in any letter case."""
    names = [conjugate] if isinstance(conjugate, str) else list(conjugate or ())
    matrices = {str(name).capitalize() for name in names}
    require(
        matrices <= {*SIDES, *["G"] * has_coupling},
        f"channel.conjugate={names} may list only H1, H2 and Hd, whatever your file calls them. "
        "G stands for the mutual coupling, if there is one.",
    )
    return matrices


def as_read(matrices: Matrices, reading: Reading, conjugated: set[str]) -> str:
    """Each matrix's variable, shape and axes, in words."""
    return ", ".join(
        f"{matrix} = " * (stored.name != matrix)
        + f"{stored} as {reading[matrix]}"
        + " conjugated" * (matrix in conjugated)
        for matrix, stored in matrices.items()
    )


def alive_among(arrays: Arrays, count: int, skip_dead: bool) -> np.ndarray:
    """Which realisations are finite, and carry something on at least one subcarrier."""
    finite = np.ones(count, bool)
    for array in arrays.values():
        finite &= np.isfinite(array).all(axis=(1, 2, 3))
    carries = {m: arrays[m].any(axis=(1, 2, 3)) if m in arrays else np.False_ for m in SIDES}
    alive = finite & ((carries["H1"] & carries["H2"]) | carries["Hd"])
    require(bool(alive.any()), "every realisation is all zero or holds NaN or infinity.")
    if not alive.all():
        dead = np.flatnonzero(~alive)
        cause = "is all zero" if finite[dead[0]] else "holds NaN or infinity"
        require(
            skip_dead,
            f"realisation {dead[0]} (counting from 0) {cause}; {len(dead)} of {len(alive)} are "
            "dead. Set channel.skip_dead=true to leave them out.",
        )
        logger.warning("Skipping dead realisations (counting from 0): %s", dead[:20].tolist())
    return alive


def powers_of(array: np.ndarray) -> np.ndarray:
    """|entry|², in double precision, so that physical amplitudes do not underflow."""
    return np.square(np.abs(array), dtype=np.float64)
