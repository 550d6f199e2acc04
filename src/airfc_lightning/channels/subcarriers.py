"""Which subcarriers are taken from a user's arrays, and whether that band has physical units."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from airfc_lightning.channels.band import Band
from airfc_lightning.errors import require
from airfc_lightning.units import from_db, to_db

# Free space loses 40 dB in its first metre at 2.4 GHz, and normalised channels are near 0 dB.
MAX_PHYSICAL_GAIN_DB = -30.0

Choice = int | Literal["all"] | Sequence[int] | None
"""What a user may take of an ``f`` axis."""


def checked_choice(subcarrier: Choice) -> int | Literal["all"] | list[int] | None:
    """The choice in plain types, from a NumPy array or a range too."""
    if subcarrier is None or (isinstance(subcarrier, str) and subcarrier == "all"):
        return subcarrier
    numbers = np.asarray(subcarrier)
    require(
        numbers.dtype.kind in "iu" and numbers.ndim <= 1 and numbers.size > 0,
        f"channel.subcarrier={subcarrier} must be all, a whole number, or a list of them.",
    )
    require(
        len(np.unique(numbers)) == numbers.size,
        f"channel.subcarrier={subcarrier} lists a subcarrier twice.",
    )
    return numbers.tolist()


def numbers_of(subcarrier: Choice, count: int) -> list[int]:
    """The places on an ``f`` axis of ``count`` that a checked choice takes."""
    chosen = range(count) if subcarrier == "all" else subcarrier or 0
    return np.atleast_1d(chosen).tolist()


def choice_in_words(chosen: Sequence[int], count: int) -> str:
    """For a description."""
    if len(chosen) == 1:
        return f"subcarrier {chosen[0]} of {count}"
    has_gaps = bool((np.diff(chosen) != 1).any())
    taken = f"{len(chosen)}" + f" of {count}" * (len(chosen) < count)
    return f"{taken} subcarriers" + ", put side by side" * has_gaps


def units_of(band: Band, gain: float) -> tuple[float | None, str]:
    """A subcarrier's bandwidth if the channel is physical, and the reason in words.

    Args:
        gain: the power that goes from one antenna to another.
    """
    if band.spacing_hz is None:
        return None, "no physical units, as spacing_hz is not given"
    level = f"a gain of {round(to_db(gain))} dB" if gain else "no gain"
    if gain > from_db(MAX_PHYSICAL_GAIN_DB):
        return None, f"normalised, as {level} is too high for a path gain"
    return band.spacing_hz, f"physical, with {level}"
