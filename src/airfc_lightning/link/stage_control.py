"""A link's gain control for amplifying stages, in training and in evaluation."""

import torch
from torch import Tensor, nn

from airfc_lightning.layers.wide import moved, wide_anywhere
from airfc_lightning.link.budget import PowerBudget
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.physical.amplification import Amplified, Levels, mean_moments
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import ProductOfHops, Response
from airfc_lightning.units import from_db

# Stands for a level that follows the link's.
_AS_LINK = -1.0


class StageControl(nn.Module):
    """Holds each stage to its budget, which follows the link's kind of budget.

    A stage measures what it would radiate, which needs no channel knowledge. Under ``per_sample``
    evaluation uses the running moments of what is sent, so a result does not depend on its batch.

    Args:
        antennas: of the transmitter, if those moments are to be kept.
    """

    own_power: Tensor
    own_amplitude: Tensor
    moments: Tensor

    def __init__(self, medium: SimulatedMedium, antennas: int = 0) -> None:
        super().__init__()
        levels = Levels.of(medium.surface, _AS_LINK, _AS_LINK)
        assert levels is not None
        amplitude = _AS_LINK if levels.noise_power < 0 else levels.noise_power**0.5
        self.register_buffer("own_power", torch.tensor(levels.power))
        self.register_buffer("own_amplitude", torch.tensor(amplitude))
        # In units of P, so that they follow it.
        self.register_buffer("moments", torch.zeros(antennas, antennas, 2))

    def levels(self, power: PowerNormalisation, noise: Noise, uses: int = 1) -> Levels:
        """P_A for one of a batch's ``uses`` channel uses, and σ_v²."""
        budget = wide_anywhere(torch.where(self.own_power < 0, power.max_power, self.own_power))
        amplitude = torch.where(self.own_amplitude < 0, noise.amplitude, self.own_amplitude)
        return Levels(budget / power.sharing(uses), wide_anywhere(amplitude).square())

    def forward(
        self, unscaled: Response, levels: Levels, power: PowerNormalisation, radiated: Tensor
    ) -> Amplified:
        """The stages at the gains that they choose on hearing this batch."""
        return Amplified(unscaled, self._steady(mean_moments(radiated), power), levels)

    def _steady(self, moments: Tensor, power: PowerNormalisation) -> Tensor:
        running = torch.view_as_complex(self.moments)
        is_measured = running.diagonal().real.sum() > 0
        if self.training:
            with torch.no_grad():
                shares = moments / power.max_power.to(moments.device)
                change = moved(torch.view_as_real(shares), running.device) - self.moments
                self.moments.add_(torch.where(is_measured, power.momentum, 1.0) * change)
        if self.training or power.budget == "per_batch":
            return moments
        steady = running.to(moments.device) * wide_anywhere(power.max_power)
        return torch.where(is_measured.to(moments.device), steady, moments)

    @torch.no_grad()
    def signal_power(
        self, truth: Response, power: PowerNormalisation, noise: Noise, change_db: float
    ) -> float:
        """What arrives of training's signal, were the channel's gain greater by ``change_db``."""
        amplitude, hops = from_db(change_db) ** 0.5, len(truth.channel.stage_sizes) + 1
        changed = truth.channel.with_gains([amplitude ** (1 / hops)] * hops, amplitude)
        moments = torch.view_as_complex(wide_anywhere(self.moments)) * wide_anywhere(
            power.max_power
        )
        levels = self.levels(power, noise, power.trained_uses or 1)
        matrix = Amplified(ProductOfHops(changed, truth.stage), moments, levels).matrix
        return float(PowerBudget.spent(matrix, moments))
