"""The best combiner for what arrives, in closed form."""

import torch
from torch import Tensor

from airfc_lightning.units import RANK_TOLERANCE


def mmse_combiner(effective: Tensor, weight: Tensor, noise_power: float) -> Tensor:
    """The combiner F2 = W Yᴴ (Y Yᴴ + σ²I)⁻¹, which minimises ‖F2 Y − W‖² + σ²‖F2‖².

    Args:
        effective: Y = H F1, complex ``[..., n_rx, n_in]``.
        weight: W, complex ``[..., n_out, n_in]``.
        noise_power: σ² per receive antenna, linear.
    """
    gram = effective @ effective.mH
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    if noise_power > 1e-10 * float(diagonal.real.sum(-1).max()):
        diagonal += noise_power
        return torch.linalg.solve(gram, effective @ weight.mH).mH
    # With little or no noise the Gram matrix is too close to singular to invert.
    left, values, right = torch.linalg.svd(effective, full_matrices=False)
    real_modes = values.square() > RANK_TOLERANCE * values[..., :1].square()
    inverse = torch.where(real_modes, values / (values.square() + noise_power), 0.0)
    return (weight @ right.mH * inverse.unsqueeze(-2)) @ left.mH
