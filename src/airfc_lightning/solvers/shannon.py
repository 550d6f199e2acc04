"""Shannon's limit: the least error that any scheme, analogue or coded, leaves on a channel."""

import math

import torch
from torch import Tensor


def water_filling_capacity(matrix: Tensor, power: float, noise_power: float) -> float:
    """C = max log₂ det(I + H S Hᴴ/σ²) over tr S ≤ P, in bits a channel use.

    Args:
        matrix: H, ``[n_rx, n_tx]``, in any units that P and σ² share. With a leading axis of
            subcarriers, C and P are those of all together.
        power: P, linear.
        noise_power: σ² of white noise, linear. At 0, any H but zero has infinite capacity.
    """
    amplitudes = _singular_values(matrix)
    if power <= 0 or not len(amplitudes):
        return 0.0
    if noise_power == 0:
        return math.inf
    return float(water_filling(amplitudes, power, noise_power)[1].log1p().sum()) / math.log(2)


def water_filling(amplitudes: Tensor, power: float, noise_power: float) -> tuple[Tensor, Tensor]:
    """The share of P and the SNR of each mode that gets any, for falling amplitudes above zero."""
    # Each mode's σ²/(P h²), so that the shares of the power sum to 1 whatever the units.
    floors = (math.sqrt(noise_power) / math.sqrt(power) / amplitudes) ** 2
    # Heights above the lowest floor keep their digits where the floors dwarf the power.
    heights = floors - floors[:1]
    levels = (1 + heights.cumsum(0)) / torch.arange(1, len(floors) + 1)
    wet = int((levels > heights).cumprod(0).sum())
    shares = levels[wet - 1 : wet] - heights[:wet]
    return shares, shares / floors[:wet]


def least_distortion(weight: Tensor, bits: float) -> float:
    """The least E‖y − W x‖² that ``bits`` a sample allow, for x ~ CN(0, I).

    By reverse water-filling it is Σ min(sᵢ², d), where Σ max(0, log₂(sᵢ²/d)) = ``bits``.
    """
    amplitudes = _singular_values(weight)
    if not len(amplitudes):
        return 0.0
    # Sharing the bits among any k strongest modes gives a level at or below the true one.
    levels = (2 * amplitudes.log2().cumsum(0) - bits) / torch.arange(1, len(amplitudes) + 1)
    return float(torch.minimum(amplitudes**2, levels.max().exp2()).sum())


def shannon_limit(
    weight: Tensor, matrix: Tensor, power: float, noise_power: float, uses: int = 1
) -> float:
    """A lower bound on ‖F2 H F1 − W‖² + σ²‖F2‖² over all ‖F1‖² ≤ P, and on any coded link's error.

    It holds for white complex Gaussian inputs, which that objective assumes even of a real W,
    and for ``uses`` of H a sample with white noise. P is for one use of one subcarrier.
    """
    bits = water_filling_capacity(matrix, power * matrix.shape[:-2].numel(), noise_power)
    return least_distortion(weight, uses * bits)


def _singular_values(matrix: Tensor) -> Tensor:
    """Those above zero, falling, in float64."""
    values: Tensor = torch.linalg.svdvals(matrix.detach().cpu().to(torch.complex128))
    return values[values > 0].sort(descending=True).values
