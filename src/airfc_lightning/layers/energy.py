"""Squared norms of complex tensors."""

import torch
from torch import Tensor


def energy(signal: Tensor) -> Tensor:
    """‖signal‖²_F of a complex tensor."""
    return torch.view_as_real(signal.resolve_conj()).square().sum()


def energies(matrices: Tensor) -> Tensor:
    """‖·‖² of each matrix."""
    # Several times faster than matrix_norm, which takes the modulus of every complex entry.
    return torch.view_as_real(matrices.resolve_conj()).square().sum((-3, -2, -1))
