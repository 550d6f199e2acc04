"""Learns a surface's phases with no channel knowledge, from one more transmission of each batch.

In each channel use of the probe, the surface turns every element by a known random ±90°, so
v′ = jε ⊙ v. The receiver holds g, the gradient at its antennas, and hears y′. As H is linear in v,
r = Re(gᴴy′) is Σ ε_m ∂L/∂θ_m plus noise, and Σ r ε over the batch is an unbiased gradient. The
numbers r go to the surface over the control channel, without noise.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from airfc_lightning.link.noise import Noise
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.response import Opaque
from airfc_lightning.physical.transmission import Ends, transmit


def draw_turns(noise: Noise, stage_sizes: Sequence[int], *leading: int) -> Tensor:
    """ε ``[*leading, M]``: ±1 on one random stage for each channel use, and 0 on the others."""
    signs = torch.where(noise.draw_real(*leading, sum(stage_sizes)) < 0, -1.0, 1.0)
    if len(stage_sizes) == 1:
        return signs
    # H is linear in each stage of a cascade, but not in all together.
    chosen = noise.draw_real(*leading, len(stage_sizes)).argmax(-1, keepdim=True)
    numbers = [number for number, size in enumerate(stage_sizes) for _ in range(size)]
    return signs * (chosen == torch.tensor(numbers, device=chosen.device))


def probe(medium: Medium, ends: Ends, signal: Tensor, turns: Tensor, unit_noise: Tensor) -> Tensor:
    """Zeros to add to what arrived, through which the phases get the probed gradient.

    Args:
        signal: the batch as it was sent, ``[..., n_tx]``.
        unit_noise: CN(0, 1) for the receiver's antennas.
    """
    with torch.no_grad():
        turned = Opaque(lambda radiated: medium.send_turned(radiated, turns))
        heard = transmit(signal.detach().resolve_conj(), turned, ends, unit_noise).heard
    # Each stage is turned in only a share of the channel uses.
    along = (turns * medium.probed_phases()).sum(-1, keepdim=True) * len(medium.probed_sizes)
    return heard * (along - along.detach())
