"""A channel in the coordinates of its modes, where all channels look alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from airfc_lightning.layers.precision import widen
from airfc_lightning.physical.slots import ONE_SLOT, Slots

# A mode this far below the strongest, in amplitude, is the rounding of a float32 channel.
DEAD_MODE = 1e-6


class ChannelModes(NamedTuple):
    """The known H = U diag(s) Vᴴ, cut to its strongest modes. All may have leading axes.

    With several slots, U and V span them all, and ``truth`` holds the subcarriers' blocks.

    Attributes:
        listening: Uᴴ, ``[..., modes, n_rx]``.
        amplitudes: s, falling, ``[..., modes]``.
        beams: V, ``[..., n_tx, modes]``.
        truth: the H that a signal really crosses, ``[..., n_rx, n_tx]``.
        power: the budget P that the surface was set for, ``[...]``.
    """

    listening: Tensor
    amplitudes: Tensor
    beams: Tensor
    truth: Tensor
    power: Tensor

    @classmethod
    def of(
        cls, known: Tensor, truth: Tensor, modes: int, power: float, slots: Slots = ONE_SLOT
    ) -> Self:
        """From one known H, in the precision and on the device of ``truth``."""
        left, amplitudes, right = slots.svd(widen(known), modes)
        parts = left.mH, amplitudes, right.mH, truth, torch.tensor(power)
        return cls(*parts).like(truth)

    @classmethod
    def stacked(cls, each: Sequence[Self]) -> Self:
        """Along a new first axis."""
        return cls(*map(torch.stack, zip(*each, strict=True)))

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With ``function`` of every part."""
        return type(self)(*map(function, self))

    def like(self, other: Tensor) -> Self:
        """On the device and in the precision of ``other``."""
        real = other.real.dtype
        return self.map(
            lambda own: own.to(
                other.device, real.to_complex() if own.is_complex() else real
            ).resolve_conj()
        )


def mode_gains(
    amplitudes: Tensor, power: Tensor, noise_amplitude: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """√p to send each mode with, and D = s√p / (s²p + σ²) to receive it with.

    p minimises Σ 1/(1 + s²p/σ²), is multiplied by the weights, and is scaled back to ``power``.
    """
    # Relative to the strongest mode, so that physical units stay within float32.
    strongest = amplitudes[..., :1]
    unit = torch.where(strongest > 0, strongest, 1.0)
    relative, root_power = amplitudes / unit, power.sqrt().unsqueeze(-1)
    noise = (noise_amplitude / unit / root_power).square().clamp(max=1e12)
    is_alive = relative > DEAD_MODE
    inverse = is_alive / relative.clamp(min=DEAD_MODE)
    floors = noise * inverse.square()
    # The level if just the first k modes were used. The true level is the least of these.
    level = ((1 + floors.cumsum(-1)) / inverse.cumsum(-1).clamp(min=1)).amin(-1, keepdim=True)
    shares = (level * inverse - floors).relu()
    # Far below the noise the subtraction cancels to nothing; the first mode then takes all.
    shares[..., 0] += 1e-12
    # As amplitudes, whose gradient in the weights stays finite where a mode is dry.
    sending = functional.normalize(shares.sqrt() * (log_weights / 2).exp(), dim=-1)
    heard = relative * sending
    total = heard.square() + noise
    receiving = heard / torch.where(total > DEAD_MODE**4, total, 1.0)
    return sending * root_power, receiving / unit / root_power
