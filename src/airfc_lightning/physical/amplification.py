"""Stages that amplify: each adds noise, and scales itself to a budget of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.surfaces.stages import Stage
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.units import checked_noise, checked_power


@dataclass(frozen=True)
class Levels:
    """Each stage's budget P_A for a channel use, and σ_v² at each of its elements; both linear.

    Attributes:
        noise_share: of the stages' noise, what counts at the receiver. All of it takes budget.
    """

    power: Tensor | float
    noise_power: Tensor | float
    noise_share: float = 1.0

    @classmethod
    def of(cls, surface: Surface, power: float, noise_power: float) -> "Levels | None":
        """The surface's levels on a link with this P and σ²; ``None`` if it is passive."""
        if not surface.amplifies:
            return None
        return cls(
            power if surface.power_db is None else checked_power(surface.power_db),
            noise_power if surface.noise_db is None else checked_noise(surface.noise_db),
        )


@dataclass(frozen=True)
class Response:
    """y = matrix x + noise z, for z ~ CN(0, I), before the receiver's own noise; in complex128.

    Attributes:
        matrix: H with every stage at its gain, ``[..., n_rx, n_tx]``.
        noise: from the elements of all stages to the antennas, ``[..., n_rx, M]``.
        gains: the factor on each stage's Θ, ``[..., stages]``.
        spent: the mean power that each stage radiates in a channel use, ``[..., stages]``.
    """

    matrix: Tensor
    noise: Tensor
    gains: Tensor
    spent: Tensor

    @property
    def gain(self) -> Tensor:
        """The product of the gains, which the control channel tells the ends: ``[..., 1, 1]``."""
        return self.gains.prod(-1)[..., None, None]

    def noise_covariance(self, noise_power: Tensor | float) -> Tensor:
        """Of all noise at the antennas, with the receiver's σ²."""
        identity = torch.eye(self.noise.shape[-2], dtype=torch.float64, device=self.noise.device)
        return self.noise @ self.noise.mH + noise_power * identity


def respond(
    channel: Realisation,
    stages: Sequence[Stage],
    moments: Tensor,
    levels: Levels,
    gains: Tensor | None = None,
) -> Response:
    """Follow signal and noise through the stages, each of which scales itself to its budget.

    Args:
        moments: E[s sᴴ] of what the transmitter radiates, ``[..., n_tx, n_tx]``.
        gains: to use in place of those that meet the budgets.
    """
    channel, moments = channel.map(_wide), _wide(moments)
    through, noise = channel.hops[0], channel.hops[0][:, :0]
    used, spent = [], []
    for position, (narrow, hop) in enumerate(zip(stages, channel.hops[1:], strict=True)):
        stage = type(narrow)(_wide(narrow.values))
        signal, earlier = (stage.times(own.mT) for own in (through, noise))
        unscaled = (
            ((moments.mT @ signal) * signal.conj()).real.sum((-2, -1))
            + (earlier * earlier.conj()).real.sum((-2, -1))
            + levels.noise_power * stage.energy()
        )
        # A stage that hears nothing radiates nothing, whatever its gain.
        needed = (levels.power / torch.where(unscaled > 0, unscaled, levels.power)).sqrt()
        used.append(needed if gains is None else gains[..., position])
        spent.append(used[-1].square() * unscaled)
        onward = stage.times(hop) * used[-1][..., None, None]
        through = onward @ through
        noise = torch.cat([onward @ noise, levels.noise_power**0.5 * onward], -1)
    matrix = through if channel.direct is None else through + channel.direct
    noise = noise * levels.noise_share**0.5
    return Response(matrix, noise, torch.stack(used, -1), torch.stack(spent, -1))


def scaled_reflection(channel: Realisation, stage: Stage, gains: Tensor) -> Tensor:
    """What the hardware is set to: v or Θ with each stage's gain, ``[..., stages]``, in it."""
    sizes = torch.tensor([hop.shape[0] for hop in channel.hops[:-1]], device=gains.device)
    return stage.scaled(gains.repeat_interleave(sizes, dim=-1))


def _wide(tensor: Tensor) -> Tensor:
    # The powers along a chain of relays in physical units are beyond float32.
    return tensor.to(torch.complex128)
