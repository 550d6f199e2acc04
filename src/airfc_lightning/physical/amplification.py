"""Stages that amplify: each adds noise, and scales itself to a budget of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.layers.energy import energies
from airfc_lightning.layers.hermitian import second_moments
from airfc_lightning.layers.wide import moved, wide_anywhere
from airfc_lightning.physical.response import Response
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


def driven(response: Response, levels: Levels | None, moments: Callable[[], Tensor]) -> Response:
    """``response`` while the transmitter radiates E[s sᴴ] = ``moments()``; as it is if passive."""
    return response if levels is None else Amplified(response, moments(), levels)


class Amplified(Response):
    """Signal and noise on their way through stages that scale themselves; in complex128.

    On a device without double precision its tensors are on the CPU, and signals come back.

    Args:
        unscaled: the channel, and the stages before their gains.
        moments: E[s sᴴ] of what is radiated, ``[..., antennas, antennas]``.
        gains: to use in place of those that meet the budgets, ``[..., stages]``.
        reverse: send from the receiver; ``matrix`` is then the way back.
    """

    def __init__(
        self,
        unscaled: Response,
        moments: Tensor,
        levels: Levels,
        gains: Tensor | None = None,
        reverse: bool = False,
    ) -> None:
        super().__init__(unscaled.channel.map(_wide), unscaled.stage.map(_wide))
        self.levels, self._moments = levels, _wide(moments)
        self._met: list[tuple[Tensor, Tensor]] = []
        relays = [
            partial(self._relay, stage, None if gains is None else gains[..., number])
            for number, stage in enumerate(self.channel.stages(self.stage))
        ]
        *_, wave = self.channel.walk(None, relays, reverse)
        direct = self.channel.direct
        self.matrix = wave.mT if direct is None else wave.mT + (direct.mT if reverse else direct)
        self.noise = self._noise_rows.mT * levels.noise_share**0.5
        self.gains = torch.stack([gain for gain, _ in self._met], -1)

    def _relay(self, stage: Stage, gain: Tensor | None, wave: Tensor, hop: Tensor) -> Tensor:
        """Pass the signal on, with the noise of this stage and of those before it."""
        levels, signal = self.levels, stage.times(wave)
        power = ((self._moments.mT @ signal) * signal.conj()).real.sum((-2, -1))
        power = power + energies(stage.times(self._noise_rows)) if self._met else power
        power = power + levels.noise_power * stage.energy()
        if gain is None:  # A stage that hears nothing radiates nothing, whatever its gain.
            gain = (levels.power / torch.where(power > 0, power, levels.power)).sqrt()
        onward = stage.times(hop.mT).mT * gain[..., None, None]
        own = levels.noise_power**0.5 * onward
        self._noise_rows: Tensor = (
            torch.cat([self._noise_rows @ onward, own], -2) if self._met else own
        )
        self._met.append((gain, power))
        return wave @ onward

    @property
    def spent(self) -> Tensor:
        return torch.stack([gain.square() * power for gain, power in self._met], -1)

    @property
    def gain(self) -> Tensor:
        return self.gains.prod(-1)[..., None, None]

    def noise_covariance(self, noise_power: Tensor | float) -> Tensor:
        """Of all noise at the antennas, with the receiver's σ²."""
        identity = torch.eye(self.noise.shape[-2], dtype=torch.float64, device=self.noise.device)
        return self.noise @ self.noise.mH + noise_power * identity

    def noise_at_antennas(self, unit_noise: Tensor, amplitude: Tensor | float) -> Tensor:
        """From a draw for each element and then each antenna, or for the antennas alone."""
        if unit_noise.shape[-1] > self.noise.shape[-2]:
            at_elements, own = unit_noise.split([self.noise.shape[-1], self.noise.shape[-2]], -1)
            return _like(_wide(at_elements) @ self.noise.mT, own) + amplitude * own
        covariance = self.noise_covariance(wide_anywhere(torch.as_tensor(amplitude)).square())
        level = covariance.detach().diagonal(0, -2, -1).real.mean(-1)[..., None, None]
        identity = torch.eye(covariance.shape[-1], dtype=level.dtype, device=level.device)
        root = torch.linalg.cholesky_ex(covariance / (level + (level == 0)) + 1e-13 * identity)[0]
        return _like(_wide(unit_noise) @ (root * level.sqrt()).mT, unit_noise)

    def with_gains(self, stage: Stage) -> Stage:
        return scaled_stage(self.channel, stage, self.gains)

    def hearing(self, moments: Callable[[], Tensor]) -> Response:
        return Amplified(self, moments(), self.levels, self.gains)

    def between(self, before: Tensor | float, after: Tensor) -> Self:
        """With a complex gain on each sending and each hearing antenna."""
        self.matrix, self.noise = after * self.matrix * before, after * self.noise
        return self


def scaled_stage(channel: Realisation, stage: Stage, gains: Tensor) -> Stage:
    """``stage`` with a gain ``[..., stages]`` on each reflection."""
    gains = moved(gains, stage.values.device)
    sizes = torch.tensor(channel.stage_sizes, device=gains.device)
    return type(stage)(stage.scaled(gains.repeat_interleave(sizes, dim=-1)))


def mean_moments(signal: Tensor) -> Tensor:
    """E[s sᴴ] over all rows of ``signal``."""
    rows = _wide(signal.reshape(-1, signal.shape[-1]))
    return second_moments(rows) / len(rows)


def _wide(tensor: Tensor) -> Tensor:
    # The powers along a chain of relays in physical units are beyond float32.
    return wide_anywhere(tensor).to(torch.complex128)


def _like(wide: Tensor, other: Tensor) -> Tensor:
    return wide.to(other.dtype).to(other.device)
