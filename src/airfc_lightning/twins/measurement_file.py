"""Finds the patterns and the channels in a lab's files."""

from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from airfc_lightning.channels.axes import Stored
from airfc_lightning.channels.variables import arrays_of, find_key
from airfc_lightning.errors import InputError, require
from airfc_lightning.files.containers import open_tree
from airfc_lightning.twins.checking import may_be_phases

PatternUnit = Literal["coefficients", "radians", "degrees"]

_LEGEND = "n measurement, m element, r receive, t transmit"
# Each list begins with the layout that calibrate takes.
_LAYOUTS = {"v": ("nm", "mn"), "h": ("nrt", "rtn", "nr", "nt", "rn", "tn", "n")}


class Source(NamedTuple):
    """Where an array is, and its axes if the user named them."""

    path: Path
    key: str
    axes: str | None


def read_measurements(
    v: Source, h: Source, unit: PatternUnit | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """v ``[n, M]``, H ``[n, n_rx, n_tx]``, and in words how they were read."""
    is_alone = v.path != h.path
    patterns, measured = _stored("v", v, is_alone), _stored("h", h, is_alone)
    v_axes, h_axes = _axes(patterns, v.axes, measured, h.axes)
    return (
        _coefficients(_arranged(patterns, v_axes, "nm"), unit),
        _arranged(measured, h_axes, "nrt"),
        f"{patterns} as {v_axes}, {measured} as {h_axes}",
    )


def _stored(name: str, source: Source, is_alone: bool) -> Stored:
    """A file of its own that holds one array needs no key."""
    tree = open_tree(source.path)
    arrays = arrays_of(tree)
    found = find_key(arrays, source.key)
    if is_alone and len(arrays) == 1 and source.key.lower() == name:
        (found,) = arrays
    if found is None:
        elsewhere = ", or name the file of the patterns with v_path" if name == "v" else ""
        raise InputError(
            f"{source.path} has no {source.key}. It holds {tree.describe()}. "
            f"Say which array it is with {name}_key{elsewhere}."
        )
    require(0 not in arrays[found].shape, f"{arrays[found]} in {source.path} is empty.")
    return arrays[found]


def _axes(v: Stored, v_axes: str | None, h: Stored, h_axes: str | None) -> tuple[str, str]:
    """The reading in which both have the same number of measurements, and the most."""
    readings = [
        (of_v, of_h)
        for of_v, of_h in product(_layouts("v", v, v_axes), _layouts("h", h, h_axes))
        if v.length(of_v, "n") == h.length(of_h, "n")
    ]
    require(
        bool(readings),
        f"{v} and {h} must be [n, M] and [n, N_rx, N_tx], for n measurements at one frequency. "
        f"Name other orders with v_axes and h_axes ({_LEGEND}).",
    )
    most = max(v.length(of_v, "n") for of_v, _ in readings)
    readings = [own for own in readings if v.length(own[0], "n") == most]
    sizes = {(h.length(of_h, "r"), h.length(of_h, "t")) for _, of_h in readings}
    ways = " or ".join(f"v_axes={of_v} h_axes={of_h}" for of_v, of_h in readings)
    require(
        readings[0] == ("nm", "nrt") or len(sizes) == len({own[0] for own in readings}) == 1,
        f"{v} and {h} can be read in several ways. Set {ways} ({_LEGEND}).",
    )
    return readings[0]


def _layouts(name: str, stored: Stored, named: str | None) -> list[str]:
    if named is None:
        return [axes for axes in _LAYOUTS[name] if len(axes) == len(stored.shape)]
    letters = _LAYOUTS[name][0]
    require(
        "n" in named and len({*named} & {*letters}) == len(named) and stored.allows(named),
        f"{name}_axes={named} must give each axis of {stored} its own letter of {letters}, with n "
        f"among them ({_LEGEND}).",
    )
    return [named]


def _arranged(stored: Stored, axes: str, wanted: str) -> np.ndarray:
    whole = axes + "".join(letter for letter in wanted if letter not in axes)
    array = stored.load().reshape([stored.length(axes, letter) for letter in whole])
    return array.transpose([whole.index(letter) for letter in wanted])


def _coefficients(values: np.ndarray, unit: PatternUnit | None) -> np.ndarray:
    if unit in (None, "coefficients"):
        require(
            unit is not None or not may_be_phases(values),
            "v is real and not ±1. Say what it holds with v_unit=radians, degrees or coefficients. "
            "States, such as 0 and 1, must first be turned into one of these.",
        )
        return values.astype(np.complex128)
    require(not np.iscomplexobj(values), f"v_unit={unit}, but v is complex. Leave v_unit out.")
    phases = values.astype(float)
    return np.exp(1j * (np.deg2rad(phases) if unit == "degrees" else phases))
