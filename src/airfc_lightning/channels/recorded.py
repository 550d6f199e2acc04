"""Channels that were measured or ray traced: from arrays, or from a file."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike

from airfc_lightning.channels.axes import SIDES, Matrices, Reading, Stored, arrange
from airfc_lightning.channels.reading import settle
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.source import Channel, Route, check_coefficients
from airfc_lightning.channels.variables import Variables
from airfc_lightning.errors import InputError, require
from airfc_lightning.units import MAX_GAIN_DB, from_db

logger = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]


class ArrayChannel(Channel):
    """Given realisations, taken in order from ``index`` and then from the start again.

    Args:
        h1: ``[S, M, n_tx]``; S may be absent, or last.
        h2: ``[S, n_rx, M]``.
        hd: the direct path ``[S, n_rx, n_tx]``, if there is one. Without ``h1`` and ``h2`` it
            serves a ``DirectMedium``.
        h1_axes: a letter for each axis of ``h1``: ``s`` realisation, ``m`` element, ``t``
            transmit, ``r`` receive, ``f`` subcarrier, ``p`` paths, which are summed, ``c`` real and
            imaginary, ``1`` length one. Without it, the one usual layout that fits all the arrays
            is taken.
        h2_axes: the same for ``h2``.
        hd_axes: the same for ``hd``.
        subcarrier: which ``f`` to take.
        conjugate: the matrices that are given conjugated, such as ``["H2"]``.
        surfaces: how many surfaces the M elements belong to; it changes only pictures.
        realisation_axis: where S is, if the shapes fit both ways.
        skip_dead: drop realisations that are all zero or not finite, rather than refuse them.
        gain_db: scales the power of H.
        bandwidth_hz: says that the amplitudes are physical, and gives a channel use its time.

    Attributes:
        kept: the number, in the input, of each realisation in the order of use.
    """

    _way_to_hops = "Or give H1 and H2."

    def __init__(
        self,
        h1: ArrayLike | Stored | None = None,
        h2: ArrayLike | Stored | None = None,
        hd: ArrayLike | Stored | None = None,
        *,
        h1_axes: str | None = None,
        h2_axes: str | None = None,
        hd_axes: str | None = None,
        subcarrier: int | None = None,
        conjugate: str | Sequence[str] | None = (),
        surfaces: int = 1,
        index: int = 0,
        realisation_axis: Literal["first", "last"] | None = None,
        skip_dead: bool = False,
        gain_db: float = 0.0,
        bandwidth_hz: float | None = None,
        seed: int = 0,
    ) -> None:
        require(abs(gain_db) <= MAX_GAIN_DB, f"gain_db={gain_db} must be within ±{MAX_GAIN_DB:g}.")
        require(
            bandwidth_hz is None or 0 < bandwidth_hz < math.inf,
            f"bandwidth_hz={bandwidth_hz} must be positive.",
        )
        self.bandwidth_hz = bandwidth_hz
        matrices = _given({"H1": h1, "H2": h2, "Hd": hd})
        axes = {"H1": h1_axes, "H2": h2_axes, "Hd": hd_axes if "Hd" in matrices else None}
        named = {matrix: str(letters) for matrix, letters in axes.items() if letters is not None}
        conjugated = _conjugated(conjugate)
        reading, lengths = settle(matrices, named, realisation_axis, subcarrier)
        # Channel checks the limits, and nothing is loaded yet. Hd alone has no elements to count.
        elements, count = lengths["m"] if "H1" in matrices else surfaces, lengths["s"]
        super().__init__(lengths["t"], lengths["r"], elements, surfaces, seed)
        check_coefficients(sum(lengths[SIDES[m][0]] * lengths[SIDES[m][1]] for m in matrices))
        require(
            0 <= index < count,
            f"channel.index={index}, but the realisations are numbered 0 to {count - 1}.",
        )
        arrays = {
            matrix: arrange(matrix, stored.load(), reading[matrix], subcarrier or 0)
            for matrix, stored in matrices.items()
        }
        arrays |= {matrix: arrays[matrix].conj() for matrix in conjugated & arrays.keys()}
        alive = _alive(arrays, count, skip_dead)
        self.kept = [int(number) for number in np.roll(np.arange(count), -index) if alive[number]]
        self.recorded = len(self.kept)
        self.fades = self.recorded > 1
        self._arrays = {m: np.broadcast_to(a, (count, *a.shape[1:])) for m, a in arrays.items()}
        self._gain = from_db(gain_db) ** 0.5
        facts = [
            _variables(matrices, reading, conjugated),
            f"S={count}" + f" ({self.recorded} alive)" * (self.recorded < count),
            f"M={elements}" if "H1" in arrays else "no surface",
            f"{self.n_tx} transmit and {self.n_rx} receive antennas",
            "a direct path" if "Hd" in arrays and arrays["Hd"].any() else "no direct path",
        ]
        if lengths["f"] > 1:
            facts.append(f"subcarrier {subcarrier} of {lengths['f']}")
        if any("p" in axes for axes in reading.values()):
            facts.append("paths summed")
        if real := [matrices[m].name for m, array in arrays.items() if not np.iscomplexobj(array)]:
            facts.append(f"real-valued: {', '.join(real)}")
        self.description = "; ".join(facts)

    def draw(self, route: Route, index: int, generator: torch.Generator) -> Realisation:
        require(
            not route or "H1" in self._arrays,
            f"This channel has Hd alone, which serves only medium=direct. {self._way_to_hops}",
        )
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
    """The ``H1``, ``H2`` and optional ``Hd`` of a file of arrays, in any letter case.

    ``h1_key``, ``h2_key`` and ``hd_key`` give other names, with dots inside structs and cells.
    ``h2_path`` and ``hd_path`` give a matrix a file of its own. See :class:`ArrayChannel` for the
    rest.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        h2_path: str | Path | None = None,
        hd_path: str | Path | None = None,
        h1_key: str | None = "H1",
        h2_key: str | None = "H2",
        hd_key: str | None = "Hd",
        h1_axes: str | None = None,
        h2_axes: str | None = None,
        hd_axes: str | None = None,
        subcarrier: int | None = None,
        conjugate: str | Sequence[str] | None = (),
        surfaces: int = 1,
        index: int = 0,
        realisation_axis: Literal["first", "last"] | None = None,
        skip_dead: bool = False,
        gain_db: float = 0.0,
        bandwidth_hz: float | None = None,
        seed: int = 0,
    ) -> None:
        keys = {"H1": h1_key, "H2": h2_key, "Hd": hd_key}
        variables = Variables(path, {"H2": h2_path, "Hd": hd_path}, keys)
        try:
            super().__init__(
                *map(variables.found.get, SIDES),
                h1_axes=h1_axes,
                h2_axes=h2_axes,
                hd_axes=hd_axes,
                subcarrier=subcarrier,
                conjugate=conjugate,
                surfaces=surfaces,
                index=index,
                realisation_axis=realisation_axis or ("first" if variables.is_solution else None),
                skip_dead=skip_dead,
                gain_db=gain_db,
                bandwidth_hz=bandwidth_hz,
                seed=seed,
            )
        except InputError as error:
            raise InputError(f"{variables}: {error}") from error
        if "H1" not in self._arrays:
            self._way_to_hops = variables.missing("H1")
        if "Hd" not in self._arrays:
            variables.warn_of_unused_direct_path(self.n_rx, self.n_tx, len(self._arrays["H1"]))


def _given(values: dict[str, ArrayLike | Stored | None]) -> Matrices:
    """The matrices that there are. An Hd that is 0, empty or ``None`` is none."""
    matrices = {m: found for m, value in values.items() if (found := _stored(m, value))}
    entries = math.prod(matrices["Hd"].shape) if "Hd" in matrices else None
    if entries == 0 or (entries == 1 and not matrices["Hd"].load().any()):
        del matrices["Hd"]
    require(
        matrices.keys() >= {"H1", "H2"} or list(matrices) == ["Hd"],
        "A channel needs both H1 and H2, or Hd alone.",
    )
    return matrices


def _stored(matrix: str, value: ArrayLike | Stored | None) -> Stored | None:
    if isinstance(value, Stored):
        return value
    if isinstance(value, torch.Tensor):
        value = value.numpy(force=True)
    array = np.asarray(value)
    if array.shape == () and array.item() is None:
        return None
    require(array.dtype.kind in "biufc", f"{matrix} holds {array.dtype}. Give an array of numbers.")
    return Stored(matrix, array.shape, np.iscomplexobj(array), lambda: array)


def _conjugated(conjugate: str | Sequence[str] | None) -> set[str]:
    names = [conjugate] if isinstance(conjugate, str) else list(conjugate or ())
    matrices = {str(name).capitalize() for name in names}
    require(
        matrices <= SIDES.keys(),
        f"channel.conjugate={names} may list only H1, H2 and Hd, whatever your file calls them.",
    )
    return matrices


def _variables(matrices: Matrices, reading: Reading, conjugated: set[str]) -> str:
    return ", ".join(
        f"{matrix} = " * (stored.name != matrix)
        + f"{stored} as {reading[matrix]}"
        + " conjugated" * (matrix in conjugated)
        for matrix, stored in matrices.items()
    )


def _alive(arrays: Arrays, count: int, skip_dead: bool) -> np.ndarray:
    finite = np.ones(count, bool)
    for array in arrays.values():
        finite &= np.isfinite(array).all(axis=(1, 2))
    carries = {m: arrays[m].any(axis=(1, 2)) if m in arrays else np.False_ for m in SIDES}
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
