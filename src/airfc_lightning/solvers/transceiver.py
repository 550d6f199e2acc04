"""The best precoder and combiner for a given channel matrix, in closed form."""

import numpy as np
import torch
from torch import Tensor

# Modes this far below the strongest, in power, are rounding errors of a float32 channel.
RANK_TOLERANCE = 1e-14
# Only turns 0/0 into 0, for a tile of zeros.
TINY = 1e-150


def allocate_power(singular_values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The shares p ≥ 0, Σ p = 1, that minimise Σ s²/(1 + p g): p = max(0, μ s/√g − 1/g).

    Args:
        singular_values: s, falling, ``[tiles, modes]``.
        gains: g, each mode's SNR at full power, falling and positive, ``[modes]``.
    """
    slopes, floors = singular_values / np.sqrt(gains), 1 / gains
    # The level μ if just the first k modes were used. The true level is the least of these.
    levels = (1 + floors.cumsum()) / np.maximum(slopes.cumsum(-1), TINY)
    shares = np.maximum(levels.min(-1, keepdims=True, initial=np.inf) * slopes - floors, 0)
    # Far below the noise the subtraction cancels to nothing; the first mode then takes all.
    shares[:, :1] += (singular_values[:, :1] > 0) * 1e-100
    return shares / np.maximum(shares.sum(-1, keepdims=True), TINY)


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
