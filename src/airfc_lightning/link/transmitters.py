"""Several transmitters: which inputs, antennas and share of the power each one has."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from airfc_lightning.channels.source import equal_parts
from airfc_lightning.errors import require


@dataclass(frozen=True)
class Transmitter:
    """One of several devices that send at once. Each takes the next inputs and the next antennas.

    Args:
        inputs: how many of the layer's inputs it holds.
        antennas: how many of the channel's transmit antennas are its own.
        power_share: its part of the budget P, relative to the other devices' shares.

    Example:
        >>> devices = [Transmitter(6, 3, power_share=4), Transmitter(2, 1)]  # 0.8 P and 0.2 P
        >>> channel = RicianChannel(4, 4, transmitters=[3, 1])
        >>> link = AirLinear(8, 2, channel, transmitters=devices)
    """

    inputs: int
    antennas: int
    power_share: float = 1.0

    def __post_init__(self) -> None:
        for name, count in (("inputs", self.inputs), ("antennas", self.antennas)):
            require(
                type(count) is int and count >= 1,
                f"{name}={count} of a Transmitter must be a whole number of at least 1.",
            )
        require(
            0 < self.power_share < math.inf,
            f"power_share={self.power_share} must be positive. To mute a device, use Silence.",
        )


TransmitterChoice = int | Sequence[Transmitter]


@dataclass(frozen=True)
class Partition:
    """Each device's inputs, antennas and share of P. The shares add up to 1."""

    inputs: tuple[int, ...]
    antennas: tuple[int, ...]
    shares: tuple[float, ...]

    @classmethod
    def of(cls, transmitters: TransmitterChoice, n_in: int, n_tx: int) -> "Partition":
        """From a number of equal devices, or a list of them."""
        if not isinstance(transmitters, Sequence):
            sizes = {"inputs": n_in, "transmit antennas": n_tx}
            inputs, antennas = equal_parts(transmitters, sizes)
            return cls(inputs, antennas, (1 / transmitters,) * transmitters)
        require(
            bool(transmitters) and all(isinstance(own, Transmitter) for own in transmitters),
            f"transmitters={transmitters!r} must be a number, or a list of Transmitter(inputs, "
            "antennas).",
        )
        inputs = tuple(own.inputs for own in transmitters)
        antennas = tuple(own.antennas for own in transmitters)
        require(
            (sum(inputs), sum(antennas)) == (n_in, n_tx),
            f"transmitters have {sum(inputs)} inputs and {sum(antennas)} antennas in all. They "
            f"must add up to the layer's {n_in} and the channel's {n_tx}.",
        )
        total = sum(own.power_share for own in transmitters)
        return cls(inputs, antennas, tuple(own.power_share / total for own in transmitters))

    @property
    def count(self) -> int:
        """K."""
        return len(self.shares)

    def split(self, rows: Tensor) -> tuple[Tensor, ...]:
        """``[..., slots · n_tx]`` to each device's ``[..., slots, antennas]``."""
        return rows.unflatten(-1, (-1, sum(self.antennas))).split(list(self.antennas), -1)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of :meth:`split`."""
        return torch.cat(list(parts), -1).flatten(-2)

    def totals(self, rows: Tensor) -> Tensor:
        """``[..., slots · n_tx]`` to the sum over each device's entries, ``[..., K]``."""
        return torch.stack([part.sum((-2, -1)) for part in self.split(rows)], -1)

    def on_antennas(self, values: Tensor, slots: int = 1) -> Tensor:
        """``[..., K]`` to ``[..., slots · n_tx]``."""
        return values[..., owners(self.antennas)].tile(slots)

    def mask(self, rows: int, device: torch.device) -> Tensor:
        """Where F1 ``[rows, n_in]`` may be other than zero."""
        senders = self.on_antennas(
            torch.arange(self.count, device=device), rows // sum(self.antennas)
        )
        return senders[:, None] == torch.tensor(owners(self.inputs), device=device)


def owners(sizes: Sequence[int]) -> list[int]:
    """For each entry of runs of these sizes, the number of its run."""
    return [number for number, size in enumerate(sizes) for _ in range(size)]
