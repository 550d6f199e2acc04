"""The weight matrix in a user's file."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.errors import require
from airfc_lightning.files.arrays import describe, read_arrays


def read_weight(path: Path, key: str | None = None) -> Tensor:
    """W as complex128 ``[n_out, n_in]``; ``key`` picks among several matrices.

    Real ``[n_out, n_in, 2]`` under an explicit ``key`` is read as real and imaginary parts, which
    is how our checkpoints store complex weights.
    """
    arrays = read_arrays(path)
    if key is None:
        matrices = [name for name, array in arrays.items() if array.ndim == 2]
        # MATLAB stores scalars and bias vectors as matrices too.
        proper = [name for name in matrices if min(arrays[name].shape) > 1] or matrices
        require(
            len(proper) == 1,
            f"{path} holds {describe(arrays)}, not one matrix. Pick one with weight_key=NAME.",
        )
        key = proper[0]
    require(key in arrays, f"weight_key={key} is not in {path}, which holds {describe(arrays)}.")
    weight = arrays[key]
    if weight.ndim == 3 and weight.shape[-1] == 2 and not np.iscomplexobj(weight):
        weight = weight[..., 0] + 1j * weight[..., 1]
    require(
        weight.ndim == 2 and weight.size > 0,
        f"{key} in {path} has shape {list(weight.shape)}. A weight is [outputs, inputs].",
    )
    require(bool(np.isfinite(weight).all()), f"{key} in {path} holds NaN or infinity. Mend it.")
    return torch.from_numpy(np.array(weight, dtype=np.complex128, order="C"))
