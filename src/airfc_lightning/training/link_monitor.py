"""Measures what the transmitters really radiate, and what the receivers hear of it."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.utils._pytree import tree_leaves
from torch.utils.hooks import RemovableHandle

from airfc_lightning.channels.source import loss_db
from airfc_lightning.models.batches import row_chunks
from airfc_lightning.models.converted import ConvertedLayer
from airfc_lightning.models.traffic import Traffic, traffic
from airfc_lightning.physical.air_linear import AirLinear
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.power import energy
from airfc_lightning.physical.transceivers import REAL_PER_COMPLEX
from airfc_lightning.training.link_callback import LinkCallback, Loader, parts_of
from airfc_lightning.units import to_db

logger = logging.getLogger(__name__)


@dataclass
class Reading:
    """Sums over links and batches. They stay on the device until they are asked for.

    Attributes:
        radiated: Σ ‖F1 x‖², over ``uses`` channel uses.
        snr: Σ |H F1 x|² / σ², over ``samples`` antennas and channel uses of the noisy links.
        digital_macs: the real multiplications of the transceivers.
        replaced_macs: those of the layers that the links replace.
        inputs: the samples that the module was given.
        entering, leaving: Σ ‖F1 x‖² and Σ ‖H F1 x‖², over the channels that report their loss.
    """

    radiated: Tensor | float = 0.0
    uses: Tensor | float = 0.0
    snr: Tensor | float = 0.0
    samples: Tensor | float = 0.0
    digital_macs: float = 0.0
    replaced_macs: float = 0.0
    inputs: float = 0.0
    entering: Tensor | float = 0.0
    leaving: Tensor | float = 0.0

    @classmethod
    def total(cls, readings: Iterable["Reading"]) -> "Reading":
        """Several readings as one."""
        return cls(*map(sum, zip(*(reading.sums() for reading in readings), strict=True)))

    def add_sent(self, sent: Tensor, link: AirLinear) -> None:
        """Count what a link's transmitter radiates, complex ``[..., n_tx]``."""
        uses, medium = sent.shape[:-1].numel(), link.medium
        n_in, n_out = link.precoder.matrix.shape[1], link.combiner.matrix.shape[0]
        self.digital_macs += uses * link.transceiver.macs(n_in, n_out, medium.n_tx, medium.n_rx)
        self.replaced_macs += uses * REAL_PER_COMPLEX * n_in * n_out
        self.radiated = self.radiated + _plain(energy(sent.detach()).double())
        self.uses = self.uses + uses
        if _reports_loss(medium):
            self.entering = self.entering + _plain(_wide_energy(sent))

    def add_arrived(self, arrived: Tensor, link: AirLinear) -> None:
        """Count the signal at a receiver, complex ``[..., n_rx]``, before noise of σ is added."""
        if _reports_loss(link.medium):
            self.leaving = self.leaving + _plain(_wide_energy(arrived))
        noise_amplitude = link.noise.amplitude
        # In physical units the squares can underflow float32, while their ratio does not.
        noisy = noise_amplitude > 0
        snr = torch.where(noisy, energy(arrived.detach() / noise_amplitude), 0.0)
        self.snr = self.snr + _plain(snr.double())
        self.samples = self.samples + _plain(noisy.double()) * arrived.numel()

    def add_traffic(self, sent: Traffic, layer: ConvertedLayer) -> None:
        """Count what the tiles of a converted layer radiate and receive."""
        self.radiated, self.uses = self.radiated + sent.radiated, self.uses + sent.uses
        self.digital_macs += sent.digital_macs
        self.replaced_macs += sent.replaced_macs
        if _reports_loss(layer.medium):
            self.entering, self.leaving = self.entering + sent.radiated, self.leaving + sent.arrived
        if amplitude := float(layer.noise.amplitude):
            self.snr = self.snr + sent.arrived / amplitude**2
            self.samples = self.samples + sent.uses * layer.medium.n_rx

    def sums(self) -> list[float]:
        """The fields, as plain numbers."""
        return [float(getattr(self, field.name)) for field in fields(self)]

    def figures(self) -> dict[str, float]:
        """The means; none of what was not measured."""
        radiated, uses, snr, samples, digital_macs, replaced_macs, inputs, *passing = self.sums()
        figures = {"link/radiated_power": radiated / uses} if uses else {}
        if all(passing):
            figures["link/loss_db"] = loss_db(*passing)
        if uses and inputs:
            figures["cost/digital_macs"] = digital_macs / inputs
            figures["cost/replaced_macs"] = replaced_macs / inputs
        return figures | ({"link/snr_db": to_db(snr / samples)} if samples else {})


class LinkMeter:
    """Listens to the links of a module, and adds what passes to a :class:`Reading`."""

    def __init__(self, module: nn.Module) -> None:
        self.links = parts_of(module, AirLinear)
        self.layers = parts_of(module, ConvertedLayer)
        self._handles: list[RemovableHandle] = []

    def start(self, reading: Reading) -> None:
        """Add to ``reading`` until :meth:`stop`."""
        self.stop()
        hooks: list[tuple[nn.Module, _Hook]] = []
        for link in self.links:
            hooks.append((link.power, _Hook(self._on_sent, reading, link)))
            hooks.append((link.power, _Hook(self._on_predicted, reading, link)))
            hooks.append((link.noise, _Hook(self._on_arrived, reading, link)))
        self._handles = [part.register_forward_hook(hook) for part, hook in hooks]
        for layer in self.layers:
            hook = _Hook(self._on_converted, reading, layer)
            self._handles.append(layer.register_forward_hook(hook, with_kwargs=True))

    def stop(self) -> None:
        """Take the hooks off."""
        while self._handles:
            self._handles.pop().remove()

    @staticmethod
    def _on_sent(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
        reading.add_sent(outputs[0], link)

    @staticmethod
    @torch.no_grad()
    def _on_converted(
        reading: Reading, layer: ConvertedLayer, args: Any, kwargs: Any, outputs: Any
    ) -> None:
        inputs = (*args, *kwargs.values())[0]
        with torch.autocast(inputs.device.type, enabled=False):
            if layer.training and layer.power.budget:
                reading.add_traffic(traffic(layer, layer.symbols(inputs)), layer)
                return
            for rows in row_chunks(layer, inputs):
                reading.add_traffic(traffic(layer, layer.tiling.cut_inputs(rows)), layer)

    @staticmethod
    def _on_arrived(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
        if _computes_truth(link):
            reading.add_arrived(inputs[0], link)

    @staticmethod
    def _on_predicted(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
        # A simulation can be asked for the truth. A black box may be a radio, and is left alone.
        if not _computes_truth(link) and _is_simulated(link):
            with torch.no_grad():
                reading.add_arrived(link.medium.forward(outputs[0]), link)


class LinkMonitor(LinkCallback):
    """Logs what the links of a ``LightningModule`` radiate and receive, over all ranks.

    ``link/radiated_power`` is the mean of ‖F1 x‖² per channel use. ``link/snr_db`` is the mean of
    |H F1 x|² / σ² per receive antenna on the true channel, over the links that have noise.
    ``cost/digital_macs`` and ``cost/replaced_macs`` are the real multiplications for one sample
    that the transceivers do, and that the layers which they replace did.
    Training epochs log them with ``train/`` in front. Centralized training sends nothing through a
    black box, so it has no SNR there.
    """

    def __init__(self) -> None:
        self._meter: LinkMeter | None = None
        self._epoch = Reading()
        self._readings: dict[Loader, Reading] = {}
        self._evaluated: dict[str, float] = {}

    def metrics(self) -> dict[str, float]:
        """The figures of the last evaluation, all loaders together; none for a digital network."""
        return dict(self._evaluated)

    def find_parts(self, module: LightningModule) -> None:
        self._meter = LinkMeter(module)
        if not (self._meter.links or self._meter.layers):
            logger.warning(
                "LinkMonitor has nothing to measure: %s holds no link. Give it an AirLinear, or "
                "use convert().",
                type(module).__name__,
            )

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        # Not in on_train_epoch_start, so that an epoch resumed halfway keeps its first half.
        if index == 0:
            self._epoch = Reading()
        self._start(self._epoch, batch)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._stop()
        self.log_training(module, _over_ranks(trainer, {None: self._epoch})[None].figures())

    def begin_evaluation(self) -> None:
        self._readings, self._evaluated = {}, {}

    def begin_evaluation_batch(self, phase: str, batch: Any, index: int, loader: Loader) -> None:
        self._start(self._readings.setdefault(loader, Reading()), batch)

    def finish_loaders(self, trainer: Trainer) -> dict[Loader, dict[str, float]]:
        readings = _over_ranks(trainer, self._readings)
        self._evaluated = Reading.total(readings.values()).figures()
        return {loader: reading.figures() for loader, reading in readings.items()}

    def state_dict(self) -> dict[str, Any]:
        # Only rank 0 saves, so its share of an unfinished epoch stands in for the other ranks'.
        return {"epoch": self._epoch.sums()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epoch = Reading(*state_dict["epoch"])

    def _start(self, reading: Reading, batch: Any) -> None:
        # A batch's first tensor counts its samples.
        first = next(
            (
                own
                for own in tree_leaves(dict(batch) if isinstance(batch, Mapping) else batch)
                if torch.is_tensor(own)
            ),
            None,
        )
        reading.inputs += len(first) if first is not None and first.ndim else 1
        if self._meter is not None:
            self._meter.start(reading)

    def _stop(self, *arguments: Any, **named: Any) -> None:
        if self._meter is not None:
            self._meter.stop()

    # The hooks are on the module only while a batch runs.
    on_train_batch_end = on_validation_batch_end = on_test_batch_end = _stop
    on_predict_batch_end = on_exception = _stop


class _Hook:
    """A forward hook that does nothing in a copy or a pickle of its module."""

    def __init__(self, listener: Callable[..., None], *arguments: Any) -> None:
        self._listener = partial(listener, *arguments)

    def __call__(self, module: nn.Module, *call: Any) -> None:
        self._listener(*call)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, (_ignore,)


def _ignore(*call: Any) -> None:
    pass


def _reports_loss(medium: nn.Module) -> bool:
    return isinstance(medium, SimulatedMedium) and medium.channel.reports_loss


def _wide_energy(signal: Tensor) -> Tensor:
    return energy(signal.detach().to(torch.complex128))


def _is_simulated(link: AirLinear) -> bool:
    return type(link.medium).forward is SimulatedMedium.forward


def _computes_truth(link: AirLinear) -> bool:
    """Whether the link's signal crosses the true channel, or an estimate that equals it."""
    if not link.training or link.distributed:
        return True
    return _is_simulated(link) and not link.medium.impairments


def _plain(value: Tensor) -> Tensor:
    """A scalar that may outlive ``vmap``: the mean over the mapped axis, if there is one."""
    value = debug_unwrap(value)
    return value.mean() if value.ndim else value


def _over_ranks(trainer: Trainer, readings: dict[Loader, Reading]) -> dict[Loader, Reading]:
    """Each loader's reading summed over the ranks, which need not have met equally many batches."""
    if trainer.world_size == 1:
        return readings
    ranks: list[Any] = [None] * trainer.world_size
    own = {loader: Reading(*reading.sums()) for loader, reading in readings.items()}
    torch.distributed.all_gather_object(ranks, own)
    loaders = dict.fromkeys(loader for rank in ranks for loader in rank)
    return {
        loader: Reading.total(rank[loader] for rank in ranks if loader in rank)
        for loader in loaders
    }
