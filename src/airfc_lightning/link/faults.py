"""Draws the faults of a link's transmitters, and puts them on its ends."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from airfc_lightning.link.transceivers import Transceiver
from airfc_lightning.link.transmitters import owners
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.transmission import Ends
from airfc_lightning.seeding import stream


class Faults:
    """A medium's transmitter faults, for the devices of a transceiver.

    Attributes:
        draws: the CN(0, 1) values that one channel use takes; 0 if there is no fault.
    """

    def __init__(self, medium: Medium, transceiver: Transceiver) -> None:
        partition = transceiver.partition
        self._antennas = (medium.n_tx,) if partition is None else partition.antennas
        self._faults, self._is_ofdm = medium.transmitter_faults, medium.ofdm_band.is_wide
        self.draws = len(self._faults) * len(self._antennas)

    def on(self, ends: Ends, unit: Tensor, unit_back: Tensor | None = None) -> Ends:
        """``ends`` for one transmission, from CN(0, 1) values ``[..., draws]`` for its signal.

        Args:
            unit_back: the same for a gradient that returns over the air. No device knows its
                own phase error, so it cannot undo it: the gradient meets a new one.
        """
        if not self.draws:
            return ends
        gains = self._gains(unit)
        if unit_back is None:
            return replace(ends, faults=lambda signal: signal * gains)
        back = gains.abs() * self._gains(unit_back)
        return replace(
            ends, faults=lambda signal: signal.detach() * gains + (signal - signal.detach()) * back
        )

    def drawn_apart(self, ends: Ends, signal: Tensor, number: int = 0) -> Ends:
        """:meth:`on` for a measurement, from a stream of its own for each ``number``."""
        shape, generator = (*signal.shape[:-1], self.draws), stream("faults", number)
        unit = torch.randn(shape, dtype=signal.dtype, generator=generator, device="cpu")
        return self.on(ends, unit.to(signal.device))

    def _gains(self, unit: Tensor) -> Tensor:
        # An oscillator turns all subcarriers of a symbol alike.
        normal = (unit[..., :1, :] if self._is_ofdm else unit).real * math.sqrt(2)
        parts = zip(self._faults, normal.split(len(self._antennas), -1), strict=True)
        first, *others = (fault.gains(own) for fault, own in parts)
        return math.prod(others, start=first)[..., owners(self._antennas)]
