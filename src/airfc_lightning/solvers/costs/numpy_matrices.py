"""Complex matrices in NumPy, for the solvers' inner loops."""

import numpy as np
from torch import Tensor


def as_array(tensor: Tensor) -> np.ndarray:
    """The tensor's values, without a copy where that can be."""
    return tensor.resolve_conj().numpy()


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def squares(values: np.ndarray) -> np.ndarray:
    """|·|² of each entry."""
    return values.real**2 + values.imag**2
