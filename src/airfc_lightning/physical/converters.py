"""The DACs and ADCs at the antennas."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.errors import require
from airfc_lightning.physical.impairments import ChainStage

MAX_BITS = 16


@cache
def best_step(bits: int) -> float:
    """The step of the uniform quantiser that leaves the least error of N(0, 1)."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    edges = np.arange(1, 2 ** (bits - 1))

    def slope(step: float) -> float:
        """E[x c] − step E[c²], where the output is step · c."""
        cross = (1 + 2 * np.exp(-((edges * step) ** 2) / 2).sum()) / math.sqrt(math.tau)
        return cross - step * (0.25 + 4 * edges @ ndtr(-edges * step))

    return brentq(slope, 1 / 2**bits, 16 / 2**bits, xtol=1e-14)


@dataclass(frozen=True)
class _Converter(ChainStage):
    bits: int | None = None

    passes_pilots = False

    def __post_init__(self) -> None:
        require(
            self.bits is None or (type(self.bits) is int and 1 <= self.bits <= MAX_BITS),
            f"bits={self.bits} must be a whole 1 to {MAX_BITS}.",
        )

    @property
    def active(self) -> bool:  # type: ignore[override]
        return self.bits is not None

    def _quantise(self, signal: Tensor, amplitude: Tensor | float) -> Tensor:
        """Round I and Q to the levels that suit a Gaussian of this root mean power."""
        if self.bits is None:
            return signal
        pairs, half = torch.view_as_real(signal.detach().resolve_conj()), 2 ** (self.bits - 1)
        step = torch.as_tensor(amplitude).detach().to(pairs) * (best_step(self.bits) / 2**0.5)
        step = step.unsqueeze(-1)
        cells = (pairs / (step + (step == 0))).floor().clamp(-half, half - 1)
        return torch.complex(*((cells + 0.5) * step).unbind(-1)) + (signal - signal.detach())


class DAC(_Converter):
    """A uniform quantiser on I and on Q at each sending antenna, before any amplifier.

    Its range suits a Gaussian signal with the antenna's share of the budget. Gradients pass
    straight through the rounding.

    Args:
        bits: for each of I and Q, from 1 to 16; ``None`` is ideal.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, 16), impairments=[DAC(bits=3)])
    """

    place = -1

    def transmit(self, signal: Tensor, power: Tensor | float) -> Tensor:
        return self._quantise(signal, (power / signal.shape[-1]) ** 0.5)


class ADC(_Converter):
    """A uniform quantiser on I and on Q at each hearing antenna, behind a gain control.

    The gain control is set from a preamble, so a sample's result does not depend on the others of
    its batch. Gradients pass straight through the rounding.

    Args:
        bits: for each of I and Q, from 1 to 16; ``None`` is ideal.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, 16), impairments=[ADC(bits=3)])
    """

    place = 1
    has_gain_control = True

    def receive(self, signal: Tensor, amplitude: Tensor | float) -> Tensor:
        return self._quantise(signal, amplitude)
