"""Reads the mutual coupling G that a user gives beside a channel's hops."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from airfc_lightning.channels.axes import Reading, Stored, arrange
from airfc_lightning.channels.source import check_coefficients
from airfc_lightning.errors import InputError


def coupling_axes(stored: Stored, reading: Reading, lengths: Mapping[str, int]) -> str | None:
    """G's axes, with ``m`` for its rows and ``t`` for its columns; ``None`` unless it is M×M.

    One matrix serves every realisation and subcarrier. Several are stacked as a hop's are.
    """
    if "H1" not in reading:
        return None
    stacked = (re.sub("[mtr](.*)[mtr]", r"m\1t", reading[hop]) for hop in ("H1", "H2"))
    allowed = {letter: {lengths["m"]} for letter in "mt"} | {"p": {1}}
    allowed |= {letter: {1, lengths[letter]} for letter in "sf"}
    for axes in ("mt", *stacked):
        if stored.allows(axes) and all(stored.length(axes, a) in n for a, n in allowed.items()):
            return axes
    return None


def load_coupling(
    stored: Stored, reading: Reading, lengths: Mapping[str, int], chosen: Sequence[int]
) -> np.ndarray:
    """G as ``[S, chosen subcarriers, M, M]``, where the first two may be 1."""
    if "H1" not in reading:
        raise InputError(f"the coupling {stored} needs a surface, and this channel has Hd alone.")
    if (axes := coupling_axes(stored, reading, lengths)) is None:
        raise InputError(
            f"the coupling {stored} must be [{lengths['m']}, {lengths['m']}], with a row and a "
            "column for each element, or such matrices stacked as those of H1 are."
        )
    check_coefficients(lengths["m"] ** 2)
    return arrange("H1", stored.load(), axes, chosen)
