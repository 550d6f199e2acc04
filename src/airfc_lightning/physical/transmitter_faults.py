"""What goes wrong at a transmitter from one channel use to the next, unknown to the receiver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from airfc_lightning.errors import require
from airfc_lightning.physical.impairments import Impairment


class TransmitterFault(Impairment):
    """A random gain on all antennas of each transmitter. A symbol's subcarriers share it."""

    def gains(self, normal: Tensor) -> Tensor:
        """Each transmitter's gain, from N(0, 1) draws ``[..., K]``."""
        raise NotImplementedError

    def check_count(self, transmitters: int) -> None:
        """Refuse a link with this many transmitters, if the fault makes no sense on it."""


@dataclass(frozen=True)
class SyncError(TransmitterFault):
    """Each transmitter misses the receiver's phase by a Gaussian angle, new in each channel use.

    Args:
        std_deg: the angle's standard deviation in degrees.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, transmitters=2), None, [SyncError(20)])
    """

    std_deg: float

    def __post_init__(self) -> None:
        require(0 <= self.std_deg < math.inf, f"std_deg={self.std_deg} must be 0 or more.")

    @property
    def active(self) -> bool:  # type: ignore[override]
        return self.std_deg > 0

    def gains(self, normal: Tensor) -> Tensor:
        angle = math.radians(self.std_deg) * normal
        return torch.complex(angle.cos(), angle.sin())


@dataclass(frozen=True)
class Silence(TransmitterFault):
    """Transmitters that send nothing. The others, and the receiver, carry on as before.

    Args:
        transmitters: those that are always silent, counted from 1.
        probability: that any transmitter misses a channel use.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, transmitters=2), None, [Silence([2])])
    """

    transmitters: Sequence[int] = ()
    probability: float = 0.0

    def __post_init__(self) -> None:
        numbers, chance = self.transmitters, self.probability
        require(
            isinstance(numbers, Sequence) and all(type(own) is int and own >= 1 for own in numbers),
            f"transmitters={numbers} must be a list of whole numbers, counted from 1.",
        )
        require(0 <= chance < 1, f"probability={chance} must be at least 0 and below 1.")
        object.__setattr__(self, "transmitters", tuple(numbers))

    @property
    def active(self) -> bool:  # type: ignore[override]
        return bool(self.transmitters) or self.probability > 0

    def check_count(self, transmitters: int) -> None:
        require(
            max(self.transmitters, default=0) <= transmitters,
            f"Silence names the transmitters {list(self.transmitters)}, and the link has "
            f"{transmitters}. Count them from 1.",
        )

    def gains(self, normal: Tensor) -> Tensor:
        level = NormalDist().inv_cdf(self.probability) if self.probability else -math.inf
        numbers = range(1, normal.shape[-1] + 1)
        levels = [math.inf if number in self.transmitters else level for number in numbers]
        return (normal > torch.tensor(levels, device=normal.device)).to(normal.dtype)
