"""Paths with delays, and the response that they give on each subcarrier."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfc_lightning.channels.axes import Matrices, Reading, Stored, arrange, axes_key
from airfc_lightning.channels.band import MIN_SPACING_HZ, Band
from airfc_lightning.channels.matrices import Arrays, as_stored, powers_of
from airfc_lightning.channels.subcarriers import Choice
from airfc_lightning.errors import InputError, require

MAX_DELAY_S = 1 / MIN_SPACING_HZ  # The longest symbol. Above it, the unit was not seconds.
COVERED_SHARE = 0.95

Delays = ArrayLike | Stored | Mapping[str, ArrayLike | Stored | None] | None
"""One array for every matrix that has paths, or one for each by its name."""


def given_delays(delays_s: Delays) -> Stored | dict[str, Stored]:
    """The delays of all paths, or by matrix; empty if there are none."""
    if not isinstance(delays_s, Mapping):
        return as_stored("delays_s", delays_s) or {}
    found = {str(m).capitalize(): as_stored(f"delays_s[{m!r}]", own) for m, own in delays_s.items()}
    return {matrix: own for matrix, own in found.items() if own}


def band_of(
    delays: Stored | dict[str, Stored],
    subcarrier: Choice,
    subcarriers: int,
    spacing_hz: float | None,
    prefix_s: float | None,
) -> Band:
    """The band on which paths are sampled; with one subcarrier they are simply summed."""
    band = Band.of(subcarriers, spacing_hz, prefix_s)
    if band.is_wide:
        require(
            bool(delays) and subcarrier is None,
            f"channel.subcarriers={subcarriers} is for paths with delays (channel.delay_key, or "
            "delays_s for arrays). An axis f is taken with channel.subcarrier=all or a list "
            "instead. Use one of the two ways.",
        )
        require(
            spacing_hz is not None,
            f"channel.subcarriers={subcarriers} needs channel.spacing_hz, such as 30e3.",
        )
    return band


def _delay_axes(matrix: str, gains: Stored, axes: str, delays: Stored) -> str:
    """A letter for each axis of ``delays``, which belong to ``gains`` with these ``axes``."""
    require(
        "p" in axes,
        f"{delays} gives delays, but {gains} is read as {axes}, without paths. Name its axis of "
        f"paths p in {axes_key(matrix)}.",
    )
    require(not delays.is_complex, f"{delays} is complex. Give delays in seconds.")
    lengths = {letter: gains.length(axes, letter) for letter in axes} | {"1": 1}
    real = axes.replace("c", "")
    # The gains' own axes, less a last one such as Sionna's time steps.
    for own in (real, real[:-1]):
        if "p" in own and len(own) == len(delays.shape):
            fits = (n in (1, lengths[a]) for a, n in zip(own, delays.shape, strict=True))
            if all(fits) and delays.length(own, "p") == lengths["p"]:
                return own
    for shared in ("p", "sp"):
        letters = [letter for letter in real if letter in shared and lengths[letter] > 1]
        if [n for n in delays.shape if n != 1] == [lengths[letter] for letter in letters]:
            return "".join(letters.pop(0) if n > 1 else "1" for n in delays.shape)
    raise InputError(
        f"the delays {delays} do not fit {gains} as {axes}. Give one for each of its "
        f"{lengths['p']} paths, for each realisation and path, or for each entry. Each matrix may "
        "have its own, as in channel.delay_key=[tau1,tau2]."
    )


def delays_by_matrix(
    delays: Stored | dict[str, Stored], matrices: Matrices, reading: Reading
) -> dict[str, tuple[Stored, str]]:
    """Each matrix's delays and their axes. A single array serves every matrix that has paths."""
    with_paths = [matrix for matrix in matrices if "p" in reading[matrix]]
    if isinstance(delays, Stored):
        delays = dict.fromkeys(with_paths or matrices, delays)
    require(
        delays.keys() <= matrices.keys(),
        f"there are delays for {', '.join(delays)}, but the matrices are {', '.join(matrices)}.",
    )
    for matrix in with_paths:
        require(
            matrix in delays or matrices[matrix].length(reading[matrix], "p") == 1,
            f"{matrices[matrix]} has several paths, but no delays. Give those too.",
        )
    return {m: (own, _delay_axes(m, matrices[m], reading[m], own)) for m, own in delays.items()}


def load_delays(matrix: str, stored: Stored, axes: str, gains: np.ndarray) -> np.ndarray:
    """Seconds ``[S, paths, rows, columns]``, with length one where they are shared.

    A path without power may have any delay: Sionna RT pads with −1.
    """
    delays = arrange(matrix, stored.load(), axes, keeps_paths=True).astype(np.float64)
    delays = np.where(_summed_like(delays, gains) > 0, delays, 0.0)
    worst = np.abs(delays).max()
    require(
        worst <= MAX_DELAY_S,
        f"{stored.name} holds a delay of {worst:g}, and the limit is {MAX_DELAY_S:g}. The unit is "
        "seconds: write 300 ns as 300e-9.",
    )
    return delays


def response(band: Band, gains: Tensor, delays_s: Tensor) -> Tensor:
    """Σ_p gain_p exp(−j2π Δf τ_p): from ``[paths, rows, columns]`` to ``[F, rows, columns]``."""
    if delays_s[0].numel() == 1:
        return torch.tensordot(band.turns(delays_s.flatten()), gains, 1)
    # One path at a time, as all their turns together could be many times the result's size.
    total = gains.new_zeros(band.subcarriers, *gains.shape[1:])
    for gain, delay in zip(gains, delays_s, strict=True):
        total.addcmul_(gain, band.turns(delay))
    return total


def warn_if_uncovered(band: Band, gains: Arrays, delays: Arrays, kept: list[int]) -> None:
    """Judge the prefix by the realisation whose echoes last longest."""
    spans = {
        m: _spans(own[kept], delays[m][kept] if m in delays else None) for m, own in gains.items()
    }
    ways = [spans["H1"] + spans["H2"]] if "H1" in spans else []
    ways += [spans["Hd"]] if "Hd" in spans else []
    first, last = np.fmin.reduce(ways)[:, 0], np.fmax.reduce(ways)[:, 1]
    worst = np.nan_to_num(last - first).argmax()
    band.warn_if_uncovered([[(first[worst], last[worst])]])


def _spans(gains: np.ndarray, delays: np.ndarray | None) -> np.ndarray:
    """When the first path arrives and when most power has, ``[S, 2]``; NaN if nothing does."""
    delays = np.zeros((len(gains), 1, 1, 1)) if delays is None else delays
    powers = _summed_like(delays, gains).reshape(len(gains), -1)
    delays = delays.reshape(powers.shape)
    order = delays.argsort(1)
    arrived = np.take_along_axis(powers, order, 1).cumsum(1)
    places = [(arrived > share * arrived[:, -1:]).argmax(1) for share in (0, COVERED_SHARE)]
    spans = np.take_along_axis(np.take_along_axis(delays, order, 1), np.stack(places, 1), 1)
    return np.where(arrived[:, -1:] > 0, spans, np.nan)


def _summed_like(delays: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The power that has each of the delays."""
    shared = tuple(axis for axis, length in enumerate(delays.shape) if length == 1)
    return np.nansum(powers_of(gains), shared, keepdims=True)
