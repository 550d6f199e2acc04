"""Channels that were measured or ray traced: from arrays, or from a file."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfc_lightning.channels import multipath
from airfc_lightning.channels.axes import SIDES, Reading, Stored, arrange
from airfc_lightning.channels.band import Band
from airfc_lightning.channels.coupling import coupling_axes, load_coupling
from airfc_lightning.channels.matrices import (
    Arrays,
    alive_among,
    as_read,
    as_stored,
    conjugated_among,
    given,
    powers_of,
)
from airfc_lightning.channels.reading import settle
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.source import Channel, Route, check_coefficients
from airfc_lightning.channels.subcarriers import (
    Choice,
    checked_choice,
    choice_in_words,
    numbers_of,
    units_of,
)
from airfc_lightning.channels.variables import Variables
from airfc_lightning.errors import InputError, require
from airfc_lightning.units import MAX_GAIN_DB, from_db


class ArrayChannel(Channel):
    """Given realisations, taken in order from ``index`` and then from the start again.

    Args:
        h1: the hop to the surface, complex ``[S, M, n_tx]``. S counts realisations, and may be
            absent or last.
        h2: the hop from the surface, complex ``[S, n_rx, M]``.
        hd: the direct path ``[S, n_rx, n_tx]``, if there is one. Without ``h1`` and ``h2`` it
            serves a ``DirectMedium``.
        g: the surface's mutual coupling ``[M, M]``, or such matrices stacked as ``h1``'s are. It
            makes H = H2 (I − Θ G)⁻¹ Θ H1 + Hd, for passive elements that reflect one by one.
        h1_axes: a letter for each axis of ``h1``: ``s`` realisation, ``m`` element, ``t``
            transmit, ``r`` receive, ``f`` subcarrier, ``p`` paths, ``c`` real and
            imaginary, ``1`` length one. Without it, the one usual layout that fits all the arrays
            is taken.
        h2_axes: the same for ``h2``.
        hd_axes: the same for ``hd``.
        subcarrier: which ``f`` to take: a number from 0, a list of them, or ``"all"``. With
            several, a matrix that has no ``f`` is the same on each.
        conjugate: the matrices that are given conjugated, such as ``["H2"]``.
        surfaces: how many surfaces the M elements belong to; it changes only pictures.
        index: the first realisation to use, from 0.
        realisation_axis: where S is, if the shapes fit both ways.
        skip_dead: drop realisations that are all zero or not finite, rather than refuse them.
        gain_db: scales the power of H, in dB.
        bandwidth_hz: says that the amplitudes are physical, and gives a channel use its time. With
            several subcarriers, ``spacing_hz`` takes its place.
        delays_s: those of the paths, in seconds: ``[paths]``, ``[S, paths]``, or one for each
            entry. A dict such as ``{"H1": tau1, "H2": tau2}`` gives each matrix its own. Without
            them, paths are summed.
        subcarriers: on how many the paths' response is worked out.
        spacing_hz: between subcarriers. With it, a band whose gain is below −30 dB is physical.
        prefix_s: the cyclic prefix; by default a fourteenth of a symbol.
        seed: fixes the surface's first setting, and the impairments.

    Attributes:
        kept: the number, in the input, of each realisation in the order of use.

    Example:
        >>> echo = ArrayChannel(
        ...     hd=[1, 0.5], hd_axes="p", delays_s=[0, 1e-6], subcarriers=64, spacing_hz=30e3
        ... )
        >>> echo.ofdm_band.subcarriers
        64
    """

    coupling_may_be_fitted = True
    _way_to_hops = "Or give H1 and H2."
    _delays: Arrays | None = None

    def __init__(
        self,
        h1: ArrayLike | Stored | None = None,
        h2: ArrayLike | Stored | None = None,
        hd: ArrayLike | Stored | None = None,
        *,
        g: ArrayLike | Stored | None = None,
        h1_axes: str | None = None,
        h2_axes: str | None = None,
        hd_axes: str | None = None,
        subcarrier: Choice = None,
        conjugate: str | Sequence[str] | None = (),
        surfaces: int = 1,
        index: int = 0,
        realisation_axis: Literal["first", "last"] | None = None,
        skip_dead: bool = False,
        gain_db: float = 0.0,
        bandwidth_hz: float | None = None,
        delays_s: multipath.Delays = None,
        subcarriers: int = 1,
        spacing_hz: float | None = None,
        prefix_s: float | None = None,
        seed: int = 0,
    ) -> None:
        require(abs(gain_db) <= MAX_GAIN_DB, f"gain_db={gain_db} must be within ±{MAX_GAIN_DB:g}.")
        require(
            bandwidth_hz is None or 0 < bandwidth_hz < math.inf,
            f"bandwidth_hz={bandwidth_hz} must be positive.",
        )
        self.bandwidth_hz = bandwidth_hz
        subcarrier, delays = checked_choice(subcarrier), multipath.given_delays(delays_s)
        band = multipath.band_of(delays, subcarrier, subcarriers, spacing_hz, prefix_s)
        matrices = given({"H1": h1, "H2": h2, "Hd": hd})
        axes = {"H1": h1_axes, "H2": h2_axes, "Hd": hd_axes if "Hd" in matrices else None}
        named = {matrix: str(letters) for matrix, letters in axes.items() if letters is not None}
        reading, lengths = settle(matrices, named, realisation_axis, subcarrier)
        # Channel checks the limits, and nothing is loaded yet. Hd alone has no elements to count.
        elements, count = lengths["m"] if "H1" in matrices else surfaces, lengths["s"]
        super().__init__(lengths["t"], lengths["r"], elements, surfaces, seed)
        timed = multipath.delays_by_matrix(delays, matrices, reading) if band.is_wide else {}
        chosen = numbers_of(subcarrier, lengths["f"])
        self.ofdm_band = band = band if timed else Band.of(len(chosen), spacing_hz, prefix_s)
        coupling = self._coupling_among(as_stored("G", g), reading, lengths)
        conjugated = conjugated_among(conjugate, coupling is not None)
        entries = sum(lengths[SIDES[m][0]] * lengths[SIDES[m][1]] for m in matrices)
        check_coefficients((entries + elements**2 * bool(coupling)) * band.subcarriers)
        require(
            0 <= index < count,
            f"channel.index={index}, but the realisations are numbered 0 to {count - 1}.",
        )
        arrays = {
            matrix: arrange(matrix, stored.load(), reading[matrix], chosen, matrix in timed)
            for matrix, stored in matrices.items()
        }
        if coupling and (loaded_g := load_coupling(coupling, reading, lengths, chosen)).any():
            arrays["G"] = loaded_g
        arrays |= {matrix: arrays[matrix].conj() for matrix in conjugated & arrays.keys()}
        alive = alive_among(arrays, count, skip_dead)
        self.kept = [int(number) for number in np.roll(np.arange(count), -index) if alive[number]]
        self.recorded = len(self.kept)
        self.fades = self.recorded > 1
        self._arrays = _for_each(count, arrays)
        if timed:
            loaded = {m: multipath.load_delays(m, *own, arrays[m]) for m, own in timed.items()}
            self._delays, self._judged = _for_each(count, loaded), set[bool]()
        self._gain = from_db(gain_db) ** 0.5
        facts = [
            as_read(matrices, reading, conjugated),
            f"S={count}" + f" ({self.recorded} alive)" * (self.recorded < count),
            f"M={elements}" if "H1" in arrays else "no surface",
            f"{self.n_tx} transmit and {self.n_rx} receive antennas",
            "a direct path" if "Hd" in arrays and arrays["Hd"].any() else "no direct path",
        ]
        if coupling and "G" in arrays:
            facts.append(f"mutual coupling from {coupling}" + " conjugated" * ("G" in conjugated))
        if lengths["f"] > 1:
            facts.append(choice_in_words(chosen, lengths["f"]))
        if timed:
            names = ", ".join(dict.fromkeys(stored.name for stored, _ in timed.values()))
            facts.append(f"{band.subcarriers} subcarriers from the delays in {names}")
        elif any("p" in axes for axes in reading.values()):
            facts.append("paths summed")
        if band.is_wide:
            if flat := [m for m, own in arrays.items() if m not in timed and own.shape[1] == 1]:
                facts.append(f"flat over the band: {', '.join(flat)}")
            self.bandwidth_hz, units = units_of(band, self._best_gain())
            facts.append(units)
        if real := [own.name for m, own in matrices.items() if not np.iscomplexobj(arrays[m])]:
            facts.append(f"real-valued: {', '.join(real)}")
        self.description = "; ".join(facts)

    def _coupling_among(
        self, given: Stored | None, reading: Reading, lengths: dict[str, int]
    ) -> Stored | None:
        """What is to be read as G, now that the hops' shapes are known."""
        return given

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
        found = {name: self._matrix(name, number) for name in self._arrays}
        direct = found["Hd"] * self._gain if "Hd" in found else None
        if not route:
            require(direct is not None, "medium=direct needs Hd, and this channel has none.")
        if self._delays and bool(route) not in self._judged:
            self._judged.add(bool(route))
            ways = SIDES if route else ["Hd"]
            crossed = {m: own for m, own in self._arrays.items() if m in ways}
            multipath.warn_if_uncovered(self.ofdm_band, crossed, self._delays, self.kept)
        if not route:
            return Realisation((), direct)
        hops = found["H1"] * self._gain**0.5, found["H2"] * self._gain**0.5
        return Realisation(hops, direct, found.get("G"))

    def _matrix(self, name: str, number: int) -> Tensor:
        """``[rows, columns]``, or with subcarriers ``[F, rows, columns]``."""
        held = torch.from_numpy(np.array(self._arrays[name][number], np.complex128, order="C"))
        if self._delays and name in self._delays:
            return multipath.response(
                self.ofdm_band, held, torch.tensor(self._delays[name][number])
            )
        # A pickle of an earlier release has no axis before the rows.
        sides = held.shape[-2:]
        if not self.ofdm_band.is_wide:
            return held.view(sides)
        return held.expand(self.ofdm_band.subcarriers, *sides).contiguous()

    def _best_gain(self) -> float:
        """The mean power from one antenna to another, with all elements in phase."""
        powers = dict.fromkeys(SIDES, 0.0)
        for name, array in self._arrays.items():
            paths_each = array.shape[1] if name in (self._delays or ()) else 1
            powers[name] = paths_each * fmean(powers_of(array[own]).mean() for own in self.kept)
        reflected = sum(self.surface_sizes) ** 2 * powers["H1"] * powers["H2"]
        return (reflected + powers["Hd"]) * self._gain**2


class FileChannel(ArrayChannel):
    """Realisations from a file of arrays, such as measured or ray-traced ones.

    The file holds ``H1`` ``[S, M, n_tx]``, ``H2`` ``[S, n_rx, M]`` and perhaps the direct path
    ``Hd`` ``[S, n_rx, n_tx]``, in any letter case. S counts realisations; it may be absent or last.

    Args:
        path: a NumPy, MATLAB, HDF5, PyTorch, safetensors or CSV file.
        h2_path: another file for H2; by default it is in ``path``.
        hd_path: the same for Hd.
        h1_key: the name of H1 in the file, with dots inside structs and cells.
        h2_key: that of H2.
        hd_key: that of Hd; ``None`` ignores a direct path.
        coupling_key: that of the surface's mutual coupling ``[M, M]``. Many files call their first
            hop ``G``, so this default counts only if it is spelt so, is M×M, and the hops have
            their default names.
        coupling: false ignores the mutual coupling.
        h1_axes: a letter for each axis of H1, as for ``ArrayChannel``. Without it, the one usual
            layout that fits all the arrays is taken.
        h2_axes: the same for H2.
        hd_axes: the same for Hd.
        subcarrier: which of the file's to take: a number from 0, a list of them, or ``"all"``.
        conjugate: the matrices that the file holds conjugated, such as ``["H2"]``.
        surfaces: how many surfaces the M elements belong to; it changes only pictures.
        index: the first realisation to use, from 0. The others follow in order, and wrap round.
        realisation_axis: where S is, if the shapes fit both ways.
        skip_dead: drop realisations that are all zero or not finite, rather than refuse them.
        gain_db: scales the power of H, in dB.
        bandwidth_hz: says that the amplitudes are physical, and gives a channel use its time. With
            several subcarriers, ``spacing_hz`` takes its place.
        delay_key: the name of the paths' delays in seconds, or a list with a name or ``None`` for
            each matrix. Without it, paths are summed.
        subcarriers: on how many the paths' response is worked out.
        spacing_hz: between subcarriers. With it, a band whose gain is below −30 dB is physical.
        prefix_s: the cyclic prefix; by default a fourteenth of a symbol.
        seed: fixes the surface's first setting, and the impairments.

    Example:
        >>> np.savez("room.npz", H1=np.full((10, 16, 4), 1j), H2=np.full((10, 2, 16), 1j))
        >>> channel = FileChannel("room.npz")
        >>> channel.recorded, channel.n_tx, channel.n_rx
        (10, 4, 2)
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
        coupling_key: str | None = "G",
        coupling: bool = True,
        h1_axes: str | None = None,
        h2_axes: str | None = None,
        hd_axes: str | None = None,
        subcarrier: Choice = None,
        conjugate: str | Sequence[str] | None = (),
        surfaces: int = 1,
        index: int = 0,
        realisation_axis: Literal["first", "last"] | None = None,
        skip_dead: bool = False,
        gain_db: float = 0.0,
        bandwidth_hz: float | None = None,
        delay_key: str | Sequence[str | None] | None = None,
        subcarriers: int = 1,
        spacing_hz: float | None = None,
        prefix_s: float | None = None,
        seed: int = 0,
    ) -> None:
        keys = {"H1": h1_key, "H2": h2_key, "Hd": hd_key}
        require(isinstance(coupling, bool), f"coupling={coupling} must be true or false.")
        require(
            not re.fullmatch(r"\.([syz]\d+p|ts)", Path(path).suffix.lower()),
            f"{path} is a Touchstone file. Read it with channel=touchstone.",
        )
        paths = {"H2": h2_path, "Hd": hd_path}
        variables = Variables(path, paths, keys, delay_key, coupling_key if coupling else None)
        self._variables = variables
        solved = variables.solution_axes
        try:
            super().__init__(
                *map(variables.found.get, SIDES),
                g=variables.coupling,
                h1_axes=solved.get("H1") if h1_axes is None else h1_axes,
                h2_axes=solved.get("H2") if h2_axes is None else h2_axes,
                hd_axes=solved.get("Hd") if hd_axes is None else hd_axes,
                subcarrier="all" if solved and subcarrier is None else subcarrier,
                conjugate=conjugate,
                surfaces=surfaces,
                index=index,
                realisation_axis=realisation_axis or ("first" if variables.is_solution else None),
                skip_dead=skip_dead,
                gain_db=gain_db,
                bandwidth_hz=bandwidth_hz,
                delays_s=variables.delays,
                subcarriers=subcarriers,
                spacing_hz=spacing_hz,
                prefix_s=prefix_s,
                seed=seed,
            )
        except InputError as error:
            raise InputError(f"{variables}: {error}") from error
        if "H1" not in self._arrays:
            self._way_to_hops = variables.missing("H1")
        if "Hd" not in self._arrays:
            variables.warn_of_unused_direct_path(self.n_rx, self.n_tx, len(self._arrays["H1"]))
        del self._variables  # It holds open files, which cannot be pickled.

    def _coupling_among(
        self, given: Stored | None, reading: Reading, lengths: dict[str, int]
    ) -> Stored | None:
        is_square = given is not None and coupling_axes(given, reading, lengths) is not None
        return self._variables.settle_coupling(is_square)


def _for_each(count: int, arrays: Arrays) -> Arrays:
    """Views with ``count`` realisations, of arrays that have so many or one."""
    return {name: np.broadcast_to(own, (count, *own.shape[1:])) for name, own in arrays.items()}
