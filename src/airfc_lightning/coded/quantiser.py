"""Scalar quantisers for Gaussian values, and how to share bits among them."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.layers.wide import wide_on_cpu

# More would lower a component's error below 2·10⁻⁷ of its variance, which float32 barely shows.
MAX_BITS = 12
NEWTON_STEPS = 10


@cache
def lloyd_max(bits: int) -> tuple[np.ndarray, float]:
    """The 2^bits levels that suit N(0, 1) best, and their mean squared error."""
    from scipy.linalg import solve_banded
    from scipy.special import ndtr, ndtri

    if bits == 0:
        return np.zeros(1), 1.0
    # The positive half, from the density that is best for many levels.
    count = 2 ** (bits - 1)
    levels = math.sqrt(3) * ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    for _ in range(NEWTON_STEPS):
        # Each level is the centroid of its cell. Lloyd's own iteration needs count² steps.
        edges = np.concatenate([[0.0], (levels[:-1] + levels[1:]) / 2, [40.0]])
        density, mass = np.exp(-(edges**2) / 2) / math.sqrt(math.tau), -np.diff(ndtr(-edges))
        centroids = -np.diff(density) / mass
        below = density[:-1] * (centroids - edges[:-1]) / (2 * mass)
        above = density[1:] * (edges[1:] - centroids) / (2 * mass)
        below[0] = 0.0
        slopes = np.stack([-np.roll(above, 1), 1 - below - above, -np.roll(below, -1)])
        levels = levels + solve_banded((1, 1), slopes, centroids - levels)
    return np.concatenate([-levels[::-1], levels]), float(1 - 2 * mass @ centroids**2)


def share_bits(variances: Tensor, bits: int) -> Tensor:
    """The bits for each component, at most ``bits`` in all, that leave the least error."""
    errors = torch.tensor([lloyd_max(own)[1] for own in range(MAX_BITS + 1)], dtype=torch.float64)
    # Each further bit gains less than the last, so the largest gains are the best choice.
    gains = (wide_on_cpu(variances).unsqueeze(-1) * -errors.diff()).flatten()
    best = gains.topk(min(bits, int((gains > 0).sum()))).indices // MAX_BITS
    return best.bincount(minlength=variances.numel()).view(variances.shape).to(variances.device)


def quantise(values: Tensor, bits: Tensor) -> Tensor:
    """The nearest level to each of ``[rows, *bits.shape]``, for components of unit variance."""
    rounded = torch.zeros_like(values)
    for own in bits[bits > 0].unique().tolist():
        levels, chosen = torch.from_numpy(lloyd_max(own)[0]).to(values), bits == own
        cells = torch.bucketize(values[:, chosen].contiguous(), (levels[:-1] + levels[1:]) / 2)
        rounded[:, chosen] = levels[cells]
    return rounded
