"""Listens to the links of a module, and adds up what passes."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.utils.hooks import RemovableHandle

from airfc_lightning.channels.source import loss_db
from airfc_lightning.conversion.batches import row_chunks
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.tile_traffic import traffic
from airfc_lightning.link.air_linear import AirLinear
from airfc_lightning.link.link import Link
from airfc_lightning.link.stage_control import Crossing
from airfc_lightning.link.traffic import Traffic
from airfc_lightning.link.transceivers import REAL_PER_COMPLEX
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.units import to_db


class Reading:
    """Named sums over links and batches."""

    def __init__(self, sums: dict[str, float] | None = None) -> None:
        self.sums: Counter[str] = Counter(sums or {})
        self.peak = self.sums.pop("peak", 0.0)

    def merge(self, other: "Reading") -> None:
        """Add another reading to this one."""
        self.sums.update(other.sums)
        self.peak = max(self.peak, other.peak)

    def add_sent(self, sent: Traffic, link: Link) -> None:
        """Count what a transmitter radiates and computes."""
        names = "uses", "radiated", "digital_macs", "replaced_macs", "coded_uses", "bits"
        self._add(**{name: getattr(sent, name) for name in names})
        self._add(energy=sent.radiated)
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
        for name in (name for name in sums if name.startswith("stage ")):
            figures[f"link/stage_power_{name.split()[1]}"] = sums[name] / sums[f"uses of {name}"]
        if sums["entering"] and sums["leaving"]:
            figures["link/loss_db"] = loss_db(sums["entering"], sums["leaving"])
        if sums["antennas"]:
            figures["link/snr_db"] = to_db(sums["snr"] / sums["antennas"])
        if sums["coded_uses"]:
            figures["coded/bits"] = sums["bits"] / sums["coded_uses"]
        if sums["samples"]:
            figures["cost/channel_uses"] = sums["uses"] / sums["samples"]
            for name in ("energy", "digital_macs", "replaced_macs"):
                figures[f"cost/{name}"] = sums[name] / sums["samples"]
        return figures

    def _add(self, **values: float) -> None:
        self.sums.update(values)


class LinkMeter:
    """Its hooks are on the module only between :meth:`start` and :meth:`stop`."""

    def __init__(self, module: nn.Module) -> None:
        self.links = parts_of(module, AirLinear)
        self.layers = parts_of(module, ConvertedLayer)
        self._handles: list[RemovableHandle] = []

    def start(self, reading: Reading) -> None:
        """Add to ``reading`` until :meth:`stop`."""
        self.stop()
        hooks: list[tuple[nn.Module, Link, Callable[..., None]]] = []
        for link in self.links:
            hooks.append((link.power, link, _on_sent))
            if link.stages is not None:
                hooks.append((link.stages, link, _on_crossing))
            else:
                hooks += [(link.power, link, _on_predicted), (link.noise, link, _on_arrived)]
        hooks += [(layer, layer, _on_converted) for layer in self.layers]
        self._handles = [
            part.register_forward_hook(_Hook(listener, reading, link), with_kwargs=True)
            for part, link, listener in hooks
        ]

    def stop(self) -> None:
        """Take the hooks off."""
        while self._handles:
            self._handles.pop().remove()


def _on_sent(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
    sent, medium = outputs[0], link.medium
    uses, n_in, n_out = _uses(sent), link.precoder.matrix.shape[1], link.combiner.matrix.shape[0]
    digital = uses * link.transceiver.macs(n_in, n_out, medium.n_tx, medium.n_rx)
    powers = torch.view_as_real(sent.resolve_conj()).square().sum((-2, -1))
    peak = float(debug_unwrap(powers).max()) if uses else 0.0
    replaced = uses * REAL_PER_COMPLEX * n_in * n_out
    reading.add_sent(
        Traffic(uses, _energy(sent), digital_macs=digital, replaced_macs=replaced, peak=peak), link
    )


def _on_arrived(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
    if _computes_truth(link):
        _add_passive(reading, link, inputs)


def _on_predicted(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
    # A simulation can be asked for the truth. A black box may be a radio, and is left alone.
    if not _computes_truth(link) and _is_simulated(link):
        _add_passive(reading, link, link.medium.forward(outputs[0]))


def _add_passive(reading: Reading, link: AirLinear, arrived: Tensor) -> None:
    noise = arrived.numel() * _plain(link.noise.amplitude.double().square())
    reading.add_heard(Traffic(_uses(arrived), arrived=_energy(arrived), noise=noise), link)


def _on_crossing(reading: Reading, link: AirLinear, inputs: Any, crossing: Crossing) -> None:
    uses, noise = _uses(crossing.arrived), _plain(crossing.noise_covariance.diagonal().real.sum())
    stages = tuple(uses * _plain(spent) for spent in crossing.spent)
    heard = Traffic(uses, arrived=_energy(crossing.arrived), noise=uses * noise, stages=stages)
    reading.add_heard(heard, link)


def _on_converted(reading: Reading, layer: ConvertedLayer, inputs: Tensor, outputs: Any) -> None:
    with torch.autocast(inputs.device.type, enabled=False):
        if layer.training and layer.power.budget:
            parts: Any = [layer.symbols(inputs)]
        else:
            parts = map(layer.tiling.cut_inputs, row_chunks(layer, inputs))
        for symbols in parts:
            reading.add_sent(passed := traffic(layer, symbols, finds_peak=True), layer)
            reading.add_heard(passed, layer)


class _Hook:
    """A forward hook that does nothing in a copy or a pickle of its module."""

    def __init__(self, listener: Callable[..., None], *arguments: Any) -> None:
        self._listener = partial(listener, *arguments)

    @torch.no_grad()
    def __call__(self, module: nn.Module, args: Any, kwargs: Any, outputs: Any) -> None:
        self._listener((*args, *kwargs.values())[0], outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, (_ignore,)


def _ignore(*call: Any) -> None:
    pass


def _reports_loss(link: Link) -> bool:
    return isinstance(link.medium, SimulatedMedium) and link.medium.channel.reports_loss


def _is_simulated(link: AirLinear) -> bool:
    return type(link.medium).forward is SimulatedMedium.forward


def _computes_truth(link: AirLinear) -> bool:
    """Whether the link's signal crosses the true channel, or an estimate that equals it."""
    if not link.training or link.distributed:
        return True
    return _is_simulated(link) and not link.medium.impairments


def _uses(signal: Tensor) -> int:
    return signal.shape[:-1].numel()


def _energy(signal: Tensor) -> float:
    # In physical units the squares can underflow float32.
    return _plain(torch.view_as_real(signal.resolve_conj()).double().square().sum())


def _plain(value: Tensor) -> float:
    """A scalar that may outlive ``vmap``: the mean over the mapped axis, if there is one."""
    return float(debug_unwrap(value).mean())
