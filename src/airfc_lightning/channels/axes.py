"""Works out which axis of a user's channel arrays is which."""

import numpy as np

from airfc_lightning.errors import InputError, require
from airfc_lightning.files.arrays import Arrays, describe


def arrange(arrays: Arrays, realisation_axis: str | None) -> Arrays:
    """``H1``, ``H2`` and ``Hd`` as ``[S, rows, columns]``.

    A 2-D array is read as written and serves every realisation. A 3-D array has S first or last,
    whichever fits. Longer shapes, such as Sionna's, first lose their axes of length one.
    """
    require(
        realisation_axis in (None, "first", "last"),
        f"channel.realisation_axis={realisation_axis} must be first, last or null.",
    )
    squeezed = {name: a.squeeze() if a.ndim > 3 else a for name, a in arrays.items()}
    require(
        all(array.ndim in (2, 3) and array.size for array in squeezed.values()),
        f"the shapes are {describe(arrays)}. Each needs two axes, or three with realisations.",
    )
    axes = [realisation_axis] if realisation_axis else ["first", "last"]
    readings = [reading for axis in axes if (reading := _read(squeezed, axis))]
    if not readings:
        raise InputError(
            f"the shapes {describe(arrays)} disagree on M or another size. Save H1 as "
            "[S, M, N_tx], H2 as [S, N_rx, M] and Hd as [S, N_rx, N_tx], with S first or last."
        )
    require(
        len(readings) == 1 or all(a.ndim == 2 or a.size == 1 for a in squeezed.values()),
        f"the shapes {describe(arrays)} fit with realisations first and with realisations last. "
        "Set channel.realisation_axis=first or channel.realisation_axis=last.",
    )
    return readings[0]


def _read(arrays: Arrays, axis: str) -> Arrays | None:
    moved = {
        name: np.moveaxis(array, -1, 0) if array.ndim == 3 and axis == "last" else array
        for name, array in arrays.items()
    }
    counts = {len(array) for array in moved.values() if array.ndim == 3} or {1}
    (elements, n_tx), (n_rx, h2_elements) = moved["H1"].shape[-2:], moved["H2"].shape[-2:]
    direct_fits = "Hd" not in moved or moved["Hd"].shape[-2:] == (n_rx, n_tx)
    if len(counts) > 1 or elements != h2_elements or not direct_fits:
        return None
    return {name: np.broadcast_to(a, (*counts, *a.shape[-2:])) for name, a in moved.items()}
