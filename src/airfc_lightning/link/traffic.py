"""What crosses a link, as sums that can be added up over batches and tiles."""

from dataclasses import dataclass, fields
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from airfc_lightning.channels.band import Band
from airfc_lightning.layers.energy import energies, energy
from airfc_lightning.layers.wide import wide_anywhere
from airfc_lightning.link.transmitters import Partition


@dataclass(frozen=True)
class Traffic:
    """Sums over channel uses.

    Attributes:
        radiated: Σ ‖F1 x‖².
        arrived: Σ ‖H F1 x‖² on the true channel.
        noise: the mean energy of all noise at the receive antennas.
        digital_macs: the real multiplications of the precoders and combiners.
        replaced_macs: those of the digital layer.
        coded_uses: those of a coded link, which carried ``bits``.
        peak: the largest ‖F1 x‖², where it was looked for; it is no sum.
        stages: the energy that each amplifying stage radiated.
        by_subcarrier: ``radiated`` on each of them, if there are several.
        by_transmitter: likewise.
    """

    uses: float = 0
    radiated: float = 0.0
    arrived: float = 0.0
    noise: float = 0.0
    digital_macs: float = 0
    replaced_macs: float = 0
    coded_uses: float = 0
    bits: float = 0
    peak: float = 0.0
    stages: tuple[float, ...] = ()
    by_subcarrier: tuple[float, ...] = ()
    by_transmitter: tuple[float, ...] = ()

    @property
    def energy(self) -> float:
        """Of the transmitter and the stages together."""
        return self.radiated + sum(self.stages)

    def __add__(self, other: "Traffic") -> "Traffic":
        sums: dict[str, Any] = {
            own.name: getattr(self, own.name) + getattr(other, own.name) for own in fields(self)
        }
        sums["peak"] = max(self.peak, other.peak)
        for name in ("stages", "by_subcarrier", "by_transmitter"):
            pairs = zip_longest(getattr(self, name), getattr(other, name), fillvalue=0.0)
            sums[name] = tuple(map(sum, pairs))
        return Traffic(**sums)


def wide_energy(signal: Tensor) -> float:
    """‖signal‖², whose squares can underflow float32 in physical units."""
    return plain_number(energy(wide_anywhere(signal).to(torch.complex128)))


def by_subcarrier(signal: Tensor, band: Band) -> tuple[float, ...]:
    """The energy on each subcarrier of a signal ``[..., F, antennas]``; none if it has one."""
    if not band.is_wide or debug_unwrap(signal) is not signal:
        return ()
    return tuple(energies(signal.transpose(0, -2).flatten(1).unsqueeze(-1)).tolist())


def by_transmitter(signal: Tensor, partition: Partition | None) -> tuple[float, ...]:
    """The energy of each transmitter's part of a signal ``[..., antennas]``; none for one."""
    return () if partition is None else tuple(map(wide_energy, partition.split(signal)))


def peak_power(signal: Tensor) -> float:
    """The largest ‖row‖²."""
    return float(debug_unwrap(energies(signal.unsqueeze(-1))).max())


def plain_number(value: Tensor) -> float:
    """A scalar that may outlive ``vmap``: the mean over the mapped axis, if there is one."""
    return float(debug_unwrap(value).mean())
