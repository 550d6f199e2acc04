"""A link's gain control for amplifying stages, in training and in evaluation."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.layers.hermitian import second_moments
from airfc_lightning.link.feedback import with_feedback
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.physical.amplification import Levels, Response, respond
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.units import from_db

# Stands for a level that follows the link's.
_AS_LINK = -1.0


class Crossing(NamedTuple):
    """A batch at the receiver's antennas.

    Attributes:
        noise_covariance: of the stages' noise and the receiver's together.
        spent: what each stage radiated for this batch, in the mean over its channel uses.
    """

    arrived: Tensor
    noise: Tensor
    noise_covariance: Tensor
    spent: Tensor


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
        budget = torch.where(self.own_power < 0, power.max_power, self.own_power).double()
        amplitude = torch.where(self.own_amplitude < 0, noise.amplitude, self.own_amplitude)
        sharing = uses if power.budget == "per_batch" else 1
        return Levels(budget / sharing, amplitude.double().square())

    def forward(
        self,
        sent: Tensor,
        unit_noise: Tensor,
        feedback_noise: Tensor | None,
        medium: SimulatedMedium,
        power: PowerNormalisation,
        noise: Noise,
    ) -> Crossing:
        """Send a batch. With ``feedback_noise``, its gradient returns through the same stages."""
        uses, noise_power = sent.shape[:-1].numel(), noise.amplitude.double().square()
        is_known = self.training and feedback_noise is None
        levels, moments = self.levels(power, noise, uses), _moments(sent)
        with torch.set_grad_enabled(torch.is_grad_enabled() and feedback_noise is None):
            steady = self._steady(moments, power)
            response = medium.respond(steady, levels, is_known)
            spent = response.spent
            if steady is not moments:
                spent = medium.respond(moments, levels, is_known, response.gains).spent
            arrived = sent @ response.matrix.to(sent.dtype).mT
            covariance = response.noise_covariance(noise_power)
        if feedback_noise is not None:
            own_levels = map(torch.as_tensor, (levels.power, levels.noise_power))
            extras = feedback_noise, response.gain, *own_levels, noise_power
            arrived = with_feedback(
                _WayBack(medium), arrived, sent, power.batch_energy(uses), *extras
            )
        return Crossing(
            arrived, _coloured(unit_noise, covariance).to(sent.dtype), covariance, spent
        )

    def _steady(self, moments: Tensor, power: PowerNormalisation) -> Tensor:
        running = torch.view_as_complex(self.moments)
        is_measured = running.diagonal().real.sum() > 0
        if self.training:
            with torch.no_grad():
                change = torch.view_as_real(moments / power.max_power) - self.moments
                self.moments.add_(torch.where(is_measured, power.momentum, 1.0) * change)
        if self.training or power.budget == "per_batch":
            return moments
        return torch.where(is_measured, running * power.max_power.double(), moments)

    @torch.no_grad()
    def signal_power(
        self,
        medium: SimulatedMedium,
        power: PowerNormalisation,
        noise: Noise,
        change_db: float = 0.0,
    ) -> float:
        """What arrives of training's signal, were the channel's gain greater by ``change_db``."""
        truth, amplitude = medium.truth, from_db(change_db) ** 0.5
        hops = tuple(hop * amplitude ** (1 / len(truth.hops)) for hop in truth.hops)
        channel = Realisation(hops, None if truth.direct is None else truth.direct * amplitude)
        moments = torch.view_as_complex(self.moments.double()) * power.max_power.double()
        levels = self.levels(power, noise, power.trained_uses or 1)
        matrix = respond(channel, channel.stages(medium.true_stage()), moments, levels).matrix
        return float(((matrix @ moments) * matrix.conj()).real.sum())


class _WayBack(nn.Module):
    """The gradient's way through the stages, which scale themselves again for it."""

    def __init__(self, medium: SimulatedMedium) -> None:
        super().__init__()
        self.medium = medium

    def forward(
        self, sent: Tensor, unit_noise: Tensor, forward_gain: Tensor, *levels: Tensor
    ) -> Tensor:
        medium, (stage_power, stage_noise, noise_power) = self.medium, levels
        at_rx, at_tx = medium.feedback_gains()
        truth, sent = medium.truth, sent * at_rx
        stages = truth.stages(medium.true_stage())[::-1]
        back = respond(truth.reversed(), stages, _moments(sent), Levels(stage_power, stage_noise))
        chains = torch.as_tensor(at_tx, device=sent.device).reshape(-1, 1)
        back = Response(chains * back.matrix, chains * back.noise, back.gains, back.spent)
        heard = sent.to(back.matrix.dtype) @ back.matrix.mT
        heard = heard + _coloured(unit_noise, back.noise_covariance(noise_power))
        return (heard * (forward_gain / back.gain).squeeze()).to(sent.dtype)


def _moments(signal: Tensor) -> Tensor:
    rows = signal.reshape(-1, signal.shape[-1]).to(torch.complex128)
    return second_moments(rows) / len(rows)


def _coloured(unit_noise: Tensor, covariance: Tensor) -> Tensor:
    """Noise of this covariance. One draw for each antenna stands for those of all elements."""
    level = covariance.detach().diagonal().real.mean()
    identity = torch.eye(len(covariance), dtype=level.dtype, device=level.device)
    root = torch.linalg.cholesky_ex(covariance / (level + (level == 0)) + 1e-13 * identity)[0]
    unit_noise = unit_noise.to(root.dtype).expand(*unit_noise.shape[:-1], len(root))
    return unit_noise @ root.mT * level.sqrt()
