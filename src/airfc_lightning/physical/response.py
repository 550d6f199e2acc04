"""What a medium makes of a channel's state and a surface's setting."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.layers.wide import moved
from airfc_lightning.physical.slots import Slots
from airfc_lightning.surfaces.stages import Stage


class Air(ABC):
    """Whatever carries the signal that one end radiates to the other end's antennas."""

    @abstractmethod
    def carry(self, signal: Tensor) -> Tensor:
        """What arrives of each row, without noise."""

    def noise_at_antennas(self, unit_noise: Tensor, amplitude: Tensor | float) -> Tensor:
        """All noise there, from CN(0, 1) draws and the receiver's own σ."""
        return amplitude * unit_noise

    @property
    def gain(self) -> Tensor | float:
        """What amplifying stages multiply the signal by, which they tell the ends."""
        return 1.0


class Opaque(Air):
    """Air of which only a function is known, such as a medium's ``forward``."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function

    def carry(self, signal: Tensor) -> Tensor:
        return self._function(signal).to(signal.dtype)


class Response(Air):
    """y = H x + noise, for one realisation and one setting. Subclass it and define ``transfer``.

    Name the subclass as a medium's ``response_class``. Training, feedback, the joint solver and
    converted layers then all use its H.

    Attributes:
        channel: the realisation, as it is known or as it truly is.
        stage: the surface's Θ. For single elements, ``stage.values`` is v, ``[..., M]``.
        offers: what holds of this H, for those that need more than a differentiable function.
    """

    offers: ClassVar[Capability] = Capability.RECIPROCAL

    def __init__(self, channel: Realisation, stage: Stage) -> None:
        self.channel, self.stage = channel, stage

    def transfer(self) -> Tensor:
        """H, complex ``[..., n_rx, n_tx]``: differentiable in Θ, and with its leading axes."""
        raise NotImplementedError

    @cached_property
    def matrix(self) -> Tensor:
        """H, computed once."""
        return self.transfer()

    @cached_property
    def noise(self) -> Tensor:
        """From white noise at the elements of amplifying stages to the antennas."""
        return self.matrix[..., :0]

    @property
    def spent(self) -> Tensor:
        """The mean power that each amplifying stage radiates, ``[..., stages]``."""
        return torch.zeros(0, dtype=torch.float64, device="cpu")

    def carry(self, signal: Tensor, reverse: bool = False) -> Tensor:
        matrix = moved(self.matrix, signal.device).to(signal.dtype)
        return signal @ (matrix if reverse else matrix.mT)

    def with_gains(self, stage: Stage) -> Stage:
        """What the hardware is set to for ``stage``: with the gains of any amplifiers in it."""
        return stage

    def hearing(self, moments: Callable[[], Tensor]) -> "Response":
        """The same gains, under a signal with other ``moments()``."""
        return self

    def part(self, chunk: slice) -> Self:
        """For some of the settings along the stage's leading axis, if it has one."""
        if not self.stage.is_batched:
            return self
        part = copy.copy(self)
        part.stage, part.matrix = self.stage.map(lambda own: own[chunk]), self.matrix[chunk]
        return part


class ProductOfHops(Response):
    """H = hop_k Θ_k … Θ_1 hop_0 + Hd."""

    offers = Capability.RECIPROCAL | Capability.LINEAR_IN_V | Capability.PRODUCT_OF_HOPS

    def transfer(self) -> Tensor:
        return self.channel.matrix(self.stage)

    def carry(self, signal: Tensor, reverse: bool = False) -> Tensor:
        return self.channel.carry(signal, self.stage, reverse)


class MutualCoupling(Response):
    """H = H2 (I − Θ G)⁻¹ Θ H1 + Hd. It is reciprocal, but not linear in v."""

    def transfer(self) -> Tensor:
        return self.channel.matrix(self.stage)


class Given(Response):
    """An H that was worked out elsewhere."""

    def __init__(self, channel: Realisation, stage: Stage, matrix: Tensor) -> None:
        super().__init__(channel, stage)
        self.matrix = matrix


class OverBand(Response):
    """A response on every subcarrier: H is ``[..., F, n_rx, n_tx]``, and signals ``[..., F, n]``.

    Args:
        each: the response to hops with a subcarrier axis, whose stage broadcasts over that.
    """

    def __init__(self, each: Response, stage: Stage, slots: Slots) -> None:
        super().__init__(each.channel, stage)
        self._each, self._slots = each, slots

    def transfer(self) -> Tensor:
        return self._each.matrix

    @cached_property
    def noise(self) -> Tensor:
        return self.matrix.new_zeros(0)

    def carry(self, signal: Tensor, reverse: bool = False) -> Tensor:
        matrix = moved(self.matrix, signal.device).to(signal.dtype)
        return self._slots.carry(matrix.mT if reverse else matrix, signal)
