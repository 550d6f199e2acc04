"""The letters that name the axes of a user's channel arrays, and what follows from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from airfc_lightning.errors import require

SIDES = {"H1": "mt", "H2": "rm", "Hd": "rt"}
"""The letters of each matrix's rows and columns."""
LEGEND = (
    "s realisation, m element, t transmit, r receive, f subcarrier, p paths to sum, "
    "c real and imaginary, 1 length one"
)

Reading = dict[str, str]
"""A letter for each axis of each matrix."""


@dataclass(frozen=True)
class Stored:
    """An array that is known by its shape until it is loaded.

    Attributes:
        name: as the user knows it.
        is_matlab: MATLAB drops the last axes of an array if they have length one.
        layout: known for a list of matrices, which are its realisations.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]
    is_matlab: bool = False
    layout: str | None = None

    def __str__(self) -> str:
        return f"{self.name} {list(self.shape)}"

    def length(self, axes: str, letter: str) -> int:
        """The length of the axis ``letter``; one if the array has none."""
        return dict(zip(axes, self.shape, strict=False)).get(letter, 1)

    def allows(self, axes: str) -> bool:
        """Whether the array, taken alone, could have these axes."""
        lengths = dict(zip(axes, self.shape, strict=False))
        return (
            (len(axes) == len(self.shape) or (self.is_matlab and len(axes) > len(self.shape)))
            and all(n == 1 for letter, n in zip(axes, self.shape, strict=False) if letter == "1")
            and ("c" not in axes or (lengths.get("c") == 2 and not self.is_complex))
        )


Matrices = Mapping[str, Stored]


def axes_key(matrix: str) -> str:
    """The setting that names the axes of ``matrix``."""
    return f"channel.{matrix.lower()}_axes"


def as_keys(reading: Reading) -> str:
    """The settings that ask for ``reading``. A shell and Hydra take them as they are."""
    return " ".join(f"{axes_key(matrix)}={axes}" for matrix, axes in reading.items())


def check_named(matrix: str, stored: Stored, axes: str) -> None:
    """Refuse axes that cannot be those of ``stored``."""
    letters, known = axes.replace("1", ""), f"s{SIDES[matrix]}fpc"
    require(
        set(letters) <= set(known) and len(set(letters)) == len(letters),
        f"{axes_key(matrix)}={axes} must use each of {', '.join(known)} at most once, and 1 "
        f"freely ({LEGEND}).",
    )
    require(
        stored.allows(axes),
        f"{axes_key(matrix)}={axes} does not fit {stored}. Give one letter for each axis; 1 needs "
        "length one, and c length two in a real array.",
    )


def lengths_of(matrices: Matrices, reading: Reading) -> dict[str, int] | None:
    """The length of each of ``s``, ``m``, ``t``, ``r`` and ``f``, if the matrices agree on all."""
    found: dict[str, set[int]] = {letter: set() for letter in "smtrf"}
    for matrix, axes in reading.items():
        for letter in SIDES[matrix] + "sf":
            found[letter].add(matrices[matrix].length(axes, letter))
    # One matrix may serve every realisation, and every subcarrier.
    found["s"].discard(1)
    found["f"].discard(1)
    if any(len(lengths) > 1 for lengths in found.values()):
        return None
    return {letter: max(lengths, default=1) for letter, lengths in found.items()}


def arrange(
    matrix: str,
    array: np.ndarray,
    axes: str,
    chosen: Sequence[int] = (0,),
    keeps_paths: bool = False,
) -> np.ndarray:
    """``array`` as ``[S, chosen subcarriers or paths, rows, columns]``; an axis it lacks is 1."""
    order = f"fpcs{SIDES[matrix]}"
    kept = [(letter, n) for letter, n in zip(axes, array.shape, strict=False) if letter != "1"]
    lengths = dict(kept) | {letter: 1 for letter in order if letter not in dict(kept)}
    array = array.reshape(list(lengths.values()))
    array = array.transpose([list(lengths).index(letter) for letter in order])
    # A copy lets the other subcarriers be freed.
    array = np.ascontiguousarray(array[list(chosen)]) if len(array) > 1 else array
    if keeps_paths:
        array = array[0]
    else:
        array = array.sum(1, np.result_type(array, np.float32)) if lengths["p"] > 1 else array[:, 0]
    array = array[:, 0] + 1j * array[:, 1] if lengths["c"] == 2 else array[:, 0]
    return array.swapaxes(0, 1)
