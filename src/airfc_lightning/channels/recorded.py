"""Channels that were measured or ray traced: from arrays, or from a file."""

import logging
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike

from airfc_lightning.channels.axes import arrange
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.source import Channel, Route
from airfc_lightning.errors import InputError, require
from airfc_lightning.files.arrays import Arrays, describe, read_arrays
from airfc_lightning.units import MAX_GAIN_DB, from_db

logger = logging.getLogger(__name__)


class ArrayChannel(Channel):
    """Given realisations, taken in order from ``index`` and then from the start again.

    Args:
        h1: ``[S, M, n_tx]``; S may be absent, or last.
        h2: ``[S, n_rx, M]``.
        hd: the direct path ``[S, n_rx, n_tx]``, if there is one.
        surfaces: how many surfaces the M elements belong to; it changes only pictures.
        realisation_axis: where S is, if the shapes fit both ways.
        skip_dead: drop realisations that are all zero or not finite, rather than refuse them.
        gain_db: scales the power of H.

    Attributes:
        kept: the number, in the input, of each realisation in the order of use.
    """

    def __init__(
        self,
        h1: ArrayLike,
        h2: ArrayLike,
        hd: ArrayLike | None = None,
        *,
        surfaces: int = 1,
        index: int = 0,
        realisation_axis: Literal["first", "last"] | None = None,
        skip_dead: bool = False,
        gain_db: float = 0.0,
        seed: int = 0,
    ) -> None:
        require(abs(gain_db) <= MAX_GAIN_DB, f"gain_db={gain_db} must be within ±{MAX_GAIN_DB:g}.")
        given = {"H1": h1, "H2": h2} | ({} if hd is None else {"Hd": hd})
        arrays = arrange({name: np.asarray(a) for name, a in given.items()}, realisation_axis)
        count, elements, n_tx = arrays["H1"].shape
        super().__init__(n_tx, arrays["H2"].shape[1], elements, surfaces, seed)
        require(
            0 <= index < count,
            f"channel.index={index}, but the realisations are numbered 0 to {count - 1}.",
        )
        alive = _alive(arrays, skip_dead)
        self.kept = [int(number) for number in np.roll(np.arange(count), -index) if alive[number]]
        self.recorded = len(self.kept)
        self._arrays, self._gain = arrays, from_db(gain_db) ** 0.5

    def draw(self, route: Route, index: int, generator: torch.Generator) -> Realisation:
        require(
            len(route) <= 1,
            "A recorded channel has one reflection, so medium=cascade cannot use it.",
        )
        number = self.kept[index % len(self.kept)]
        found = {
            name: torch.from_numpy(np.array(array[number], dtype=np.complex128, order="C"))
            for name, array in self._arrays.items()
        }
        direct = found["Hd"] * self._gain if "Hd" in found else None
        if not route:
            require(direct is not None, "medium=direct needs Hd, and this channel has none.")
            return Realisation((), direct)
        return Realisation((found["H1"] * self._gain**0.5, found["H2"] * self._gain**0.5), direct)


class FileChannel(ArrayChannel):
    """The ``H1``, ``H2`` and optional ``Hd`` of an ``.npz`` or ``.mat`` file, in any letter case.

    ``h1_key``, ``h2_key`` and ``hd_key`` give other names. See :class:`ArrayChannel` for the rest.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        h1_key: str = "H1",
        h2_key: str = "H2",
        hd_key: str | None = "Hd",
        surfaces: int = 1,
        index: int = 0,
        realisation_axis: Literal["first", "last"] | None = None,
        skip_dead: bool = False,
        gain_db: float = 0.0,
        seed: int = 0,
    ) -> None:
        path = Path(path).expanduser()
        arrays = read_arrays(path)
        h1, h2, hd = (_find(arrays, key) for key in (h1_key, h2_key, hd_key))
        if h1 is None or h2 is None or (hd is None and hd_key not in ("Hd", None)):
            raise InputError(
                f"{path} holds {describe(arrays)}. Say which is which with channel.h1_key "
                f"(now {h1_key}), channel.h2_key ({h2_key}) and channel.hd_key ({hd_key})."
            )
        try:
            super().__init__(
                h1,
                h2,
                hd,
                surfaces=surfaces,
                index=index,
                realisation_axis=realisation_axis,
                skip_dead=skip_dead,
                gain_db=gain_db,
                seed=seed,
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def _find(arrays: Arrays, key: str | None) -> np.ndarray | None:
    if key is None or key in arrays:
        return arrays.get(key or "")
    matches = [array for name, array in arrays.items() if name.lower() == key.lower()]
    return matches[0] if len(matches) == 1 else None


def _alive(arrays: Arrays, skip_dead: bool) -> np.ndarray:
    finite = np.all([np.isfinite(array).all(axis=(1, 2)) for array in arrays.values()], axis=0)
    carries = {name: array.any(axis=(1, 2)) for name, array in arrays.items()}
    alive = finite & ((carries["H1"] & carries["H2"]) | carries.get("Hd", False))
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
