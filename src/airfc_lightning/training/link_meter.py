"""Listens to the links of a module, and adds up what passes."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from airfc_lightning.adaptive.adaptive_linear import AdaptiveLinear
from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.source import loss_db
from airfc_lightning.conversion.batches import row_chunks
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.tile_traffic import traffic
from airfc_lightning.layers.energy import energy
from airfc_lightning.layers.wide import wide_anywhere
from airfc_lightning.link.air_linear import AirLinear
from airfc_lightning.link.link import Link
from airfc_lightning.link.traffic import (
    Traffic,
    by_subcarrier,
    by_transmitter,
    peak_power,
    plain_number,
    wide_energy,
)
from airfc_lightning.link.transceivers import REAL_PER_COMPLEX
from airfc_lightning.physical.amplification import mean_moments
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import Response
from airfc_lightning.physical.transmission import Transmission
from airfc_lightning.training.band_meter import BandMeter
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.units import to_db


class Reading:
    """Named sums over links and batches."""

    def __init__(self, sums: dict[str, float] | None = None) -> None:
        self.sums: Counter[str] = Counter(sums or {})
        self.peak, self.band = self.sums.pop("peak", 0.0), BandMeter()

    def merge(self, other: "Reading") -> None:
        """Add another reading to this one."""
        self.sums.update(other.sums)
        self.peak = max(self.peak, other.peak)

    def add_sent(self, sent: Traffic, link: Link) -> None:
        """Count what a transmitter radiates and computes."""
        names = "uses", "radiated", "digital_macs", "replaced_macs", "coded_uses", "bits"
        self._add(**{name: getattr(sent, name) for name in names})
        # I and Q at each antenna, during any prefix too.
        medium = link.medium
        conversions = 2 * sent.uses * (medium.n_tx + medium.n_rx) * medium.ofdm_band.stretch
        self.band.add(sent, link)
        self._add(energy=sent.radiated, conversions=conversions)
        for number, own in enumerate(sent.by_transmitter, start=1):
            self._add(**{f"transmitter {number}": own, f"uses of transmitter {number}": sent.uses})
        self.peak = max(self.peak, sent.peak)
        if _reports_loss(link):
            self._add(entering=sent.radiated)

    def add_heard(self, heard: Traffic, link: Link) -> None:
        """Count what the stages spend, and the signal and noise at the receiver."""
        for number, spent in enumerate(heard.stages, start=1):
            self._add(
                energy=spent, **{f"stage {number}": spent, f"uses of stage {number}": heard.uses}
            )
        if _reports_loss(link):
            self._add(leaving=heard.arrived)
        if heard.noise > 0:
            antennas = heard.uses * link.medium.n_rx
            self._add(snr=antennas * heard.arrived / heard.noise, antennas=antennas)

    def figures(self) -> dict[str, float]:
        """The means; none of what was not measured."""
        sums = self.sums
        if not sums["uses"]:
            return {}
        figures = {
            "link/radiated_power": sums["radiated"] / sums["uses"],
            "link/peak_power": self.peak,
        }
        for name in (name for name in sums if name.startswith(("stage ", "transmitter "))):
            figures["link/{}_power_{}".format(*name.split())] = sums[name] / sums[f"uses of {name}"]
        if sums["entering"] and sums["leaving"]:
            figures["link/loss_db"] = loss_db(sums["entering"], sums["leaving"])
        if sums["antennas"]:
            figures["link/snr_db"] = to_db(sums["snr"] / sums["antennas"])
        if sums["coded_uses"]:
            figures["coded/bits"] = sums["bits"] / sums["coded_uses"]
        if sums["samples"]:
            figures["cost/channel_uses"] = sums["uses"] / sums["samples"]
            for name in ("energy", "conversions", "digital_macs", "replaced_macs"):
                figures[f"cost/{name}"] = sums[name] / sums["samples"]
        return figures

    def _add(self, **values: float) -> None:
        self.sums.update(values)


class LinkMeter:
    """Its hooks are on the module only between :meth:`start` and :meth:`stop`."""

    def __init__(self, module: nn.Module) -> None:
        self.links = [*parts_of(module, AirLinear), *parts_of(module, AdaptiveLinear)]
        self.layers = parts_of(module, ConvertedLayer)
        self._handles: list[RemovableHandle] = []

    def start(self, reading: Reading) -> None:
        """Add to ``reading`` until :meth:`stop`."""
        self.stop()
        for link in self.links:
            vars(link)["listeners"] = [_Hook(_on_sent, reading, link)]
        self._handles = [
            layer.register_forward_hook(_Hook(_on_converted, reading), with_kwargs=True)
            for layer in self.layers
        ]

    def stop(self) -> None:
        """Take the hooks off."""
        for link in self.links:
            vars(link).pop("listeners", None)
        while self._handles:
            self._handles.pop().remove()


def _on_sent(reading: Reading, link: AirLinear | AdaptiveLinear, passed: Transmission) -> None:
    radiated, arrived, medium = passed.radiated, passed.arrived, link.medium
    uses, n_in, n_out = radiated.shape[:-1].numel(), link.precoder.n_in, len(link.combiner.matrix)
    sent = Traffic(
        uses,
        wide_energy(radiated),
        digital_macs=uses * link.digital_macs(n_in, n_out),
        replaced_macs=uses // link.slots.count * REAL_PER_COMPLEX * n_in * n_out,
        peak=peak_power(radiated),
        by_subcarrier=by_subcarrier(radiated, medium.ofdm_band),
        by_transmitter=by_transmitter(radiated, link.transceiver.partition),
    )
    reading.add_sent(sent, link)
    noise, stages = medium.n_rx * wide_anywhere(link.noise.amplitude).square(), []
    if isinstance(passed.air, Response):
        spent = passed.air.hearing(lambda: mean_moments(radiated)).spent
        noise, stages = (
            noise + energy(wide_anywhere(passed.air.noise)),
            [uses * plain_number(own) for own in spent],
        )
    elif link.training and link.trains_on_estimate:
        # A simulation can be asked for the truth. Anything else may be a radio, and is left alone.
        if Capability.LINEAR not in medium.offered_capabilities:
            return
        arrived = medium.forward(radiated)
    heard = Traffic(
        uses, arrived=wide_energy(arrived), noise=uses * plain_number(noise), stages=tuple(stages)
    )
    reading.add_heard(heard, link)


def _on_converted(reading: Reading, layer: ConvertedLayer, args: Any, kwargs: Any, _: Any) -> None:
    inputs = (*args, *kwargs.values())[0]
    with torch.autocast(inputs.device.type, enabled=False):
        if layer.training and layer.power.budget:
            parts: Any = [layer.symbols(inputs)]
        else:
            parts = map(layer.tiling.cut_inputs, row_chunks(layer, inputs))
        for symbols in parts:
            reading.add_sent(passed := traffic(layer, symbols, finds_peak=True), layer)
            reading.add_heard(passed, layer)


class _Hook:
    """A hook that does nothing in a copy or a pickle of its module."""

    def __init__(self, listener: Callable[..., None], *arguments: Any) -> None:
        self._listener = partial(listener, *arguments)

    @torch.no_grad()
    def __call__(self, *call: Any) -> None:
        self._listener(*call)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, (_ignore,)


def _ignore(*call: Any) -> None:
    pass


def _reports_loss(link: Link) -> bool:
    return isinstance(link.medium, SimulatedMedium) and link.medium.channel.reports_loss
