"""Powers of covariance matrices that may be singular."""

import torch
from torch import Tensor


def floored_power(
    matrix: Tensor, exponent: float, share: float, floor: Tensor | float = 0.0
) -> Tensor:
    """``matrix ** exponent`` for Hermitian ``[..., n, n]``, computed in complex128.

    Eigenvalues are first raised to ``share`` of the largest, and to ``floor``. A zero matrix with
    no floor gives the identity.
    """
    values, vectors = torch.linalg.eigh(matrix.to(torch.complex128))
    values = torch.maximum(values, (share * values[..., -1:]).clamp(min=floor))
    values = torch.where(values > 0, values, 1.0)
    return (vectors * values.unsqueeze(-2) ** exponent) @ vectors.mH
