"""The one path from the antennas of one end to those of the other.

    transmit chain → medium → noise → receive chain

Batches, gradients, probes and pilots all take it. Precoders and budgets come before it, and
combiners after it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from airfc_lightning.layers.wide import moved
from airfc_lightning.physical.gain_control import root_mean_power
from airfc_lightning.physical.impairments import ChainStage
from airfc_lightning.physical.response import Air, Response


@dataclass(frozen=True)
class Ends:
    """What a signal meets at the antennas. Both ends are built alike, so it serves either way.

    Attributes:
        power: the budget of one channel use.
        noise_amplitude: σ at each hearing antenna.
        is_ofdm: whether signals have a subcarrier axis. The chains then act on samples in time.
        faults: what the transmitters' faults make of this transmission, after the chain.
        transmitters: the antennas and the share of ``power`` of each, if there are several.
    """

    chain: Sequence[ChainStage]
    power: Tensor | float
    noise_amplitude: Tensor | float
    is_ofdm: bool = False
    faults: Callable[[Tensor], Tensor] | None = None
    transmitters: Sequence[tuple[int, float]] = ()

    @property
    def has_gain_control(self) -> bool:
        """Whether the receiver must know the size of what it hears."""
        return any(stage.has_gain_control for stage in self.chain)

    def radiate(self, signal: Tensor) -> Tensor:
        """What leaves the antennas. Each transmitter has a chain, and a budget, of its own."""
        if self.chain and self.transmitters:
            antennas, shares = zip(*self.transmitters, strict=True)
            each = (replace(self, power=self.power * own, transmitters=()) for own in shares)
            return torch.cat(list(map(Ends.radiate, each, signal.split(antennas, -1))), -1)
        return self.through_chain(signal, lambda stage, own: stage.transmit(own, self.power))

    def through_chain(self, signal: Tensor, step: Callable[[ChainStage, Tensor], Tensor]) -> Tensor:
        """``signal`` after each stage's ``step``."""
        if in_time := self.is_ofdm and bool(self.chain):
            signal = torch.fft.ifft(torch.fft.ifftshift(signal, -2), dim=-2, norm="ortho")
        for stage in self.chain:
            signal = step(stage, signal)
        if in_time:
            signal = torch.fft.fftshift(torch.fft.fft(signal, dim=-2, norm="ortho"), -2)
        return signal


class Transmission(NamedTuple):
    """A signal as it left the antennas, as it arrived, and after noise and the receive chain."""

    radiated: Tensor
    arrived: Tensor
    heard: Tensor
    air: Air


def transmit(
    signal: Tensor,
    air: Air | Callable[[Tensor], Air],
    ends: Ends,
    unit_noise: Tensor | None,
    feed_back: Callable[[Tensor, Tensor, Air], Tensor] | None = None,
    preamble: Callable[[], Tensor] | None = None,
) -> Transmission:
    """Send the rows of ``signal``, complex ``[..., antennas]``.

    Args:
        air: or a function that gives it for what is radiated, as amplifying stages need.
        unit_noise: CN(0, 1) for each hearing antenna; ``None`` adds no noise.
        feed_back: joins what arrived to what was radiated, in place of autograd.
        preamble: gives the signal on which any gain control settles. Without one it settles on
            the whole batch, which suits only what training sends.
    """
    signal = ends.radiate(signal)
    signal = signal if ends.faults is None else ends.faults(signal)
    with torch.set_grad_enabled(torch.is_grad_enabled() and feed_back is None):
        radiated = signal if feed_back is None else signal.detach().resolve_conj()
        air = air if isinstance(air, Air) else air(radiated)
        arrived = air.carry(radiated)
    heard = arrived = arrived if feed_back is None else feed_back(arrived, signal, air)
    if unit_noise is not None:
        heard = heard + air.noise_at_antennas(unit_noise, ends.noise_amplitude)
    size: Tensor | float = 1.0
    if ends.has_gain_control:
        with torch.no_grad():
            size = _settled(preamble(), air, ends) if preamble else root_mean_power(heard)
        size = size.view(*size.shape[:-1], *[1] * (heard.ndim - size.ndim), -1)
    heard = ends.through_chain(heard, lambda stage, own: stage.receive(own, size))
    return Transmission(signal, arrived, heard, air)


def _settled(preamble: Tensor, air: Air, ends: Ends) -> Tensor:
    """The root mean power of the preamble and all noise, ``[..., antennas]``."""
    if isinstance(ends.power, Tensor) and ends.power.ndim:  # Each row has its own.
        ends = replace(ends, power=ends.power.reshape(-1, *[1] * (preamble.ndim - 1)))
    size = root_mean_power(air.carry(ends.radiate(preamble)), preamble.ndim - 2 - ends.is_ofdm)
    if isinstance(air, Response) and air.noise.numel():
        of_stages = moved(torch.linalg.vector_norm(air.noise, dim=-1), size.device)
        size = size.hypot(of_stages.to(size))
    return size.hypot(torch.as_tensor(ends.noise_amplitude).to(size))
