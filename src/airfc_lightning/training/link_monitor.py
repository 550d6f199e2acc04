"""Measures what the transmitters really radiate, and what the receivers hear of it."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.utils.hooks import RemovableHandle

from airfc_lightning.models.batches import row_chunks
from airfc_lightning.models.converted import ConvertedLayer
from airfc_lightning.models.traffic import Traffic, traffic
from airfc_lightning.physical.air_linear import AirLinear
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.power import PowerNormalisation, energy
from airfc_lightning.training.link_callback import LinkCallback, Loader, parts_of
from airfc_lightning.units import to_db

logger = logging.getLogger(__name__)


@dataclass
class Reading:
    """Sums over links and batches. They stay on the device until they are asked for.

    Attributes:
        radiated: Σ ‖F1 x‖², over ``uses`` channel uses.
        snr: Σ |H F1 x|² / σ², over ``samples`` antennas and channel uses of the noisy links.
    """

    radiated: Tensor | float = 0.0
    uses: Tensor | float = 0.0
    snr: Tensor | float = 0.0
    samples: Tensor | float = 0.0

    @classmethod
    def total(cls, readings: Iterable["Reading"]) -> "Reading":
        """Several readings as one."""
        return cls(*map(sum, zip(*(reading.sums() for reading in readings), strict=True)))

    def add_sent(self, sent: Tensor) -> None:
        """Count what a transmitter radiates, complex ``[..., n_tx]``."""
        self.radiated = self.radiated + _plain(energy(sent.detach()).double())
        self.uses = self.uses + sent.shape[:-1].numel()

    def add_arrived(self, arrived: Tensor, noise_amplitude: Tensor) -> None:
        """Count the signal at a receiver, complex ``[..., n_rx]``, before noise of σ is added."""
        # In physical units the squares can underflow float32, while their ratio does not.
        noisy = noise_amplitude > 0
        snr = torch.where(noisy, energy(arrived.detach() / noise_amplitude), 0.0)
        self.snr = self.snr + _plain(snr.double())
        self.samples = self.samples + _plain(noisy.double()) * arrived.numel()

    def add_traffic(self, sent: Traffic, layer: ConvertedLayer) -> None:
        """Count what the tiles of a converted layer radiate and receive."""
        self.radiated, self.uses = self.radiated + sent.radiated, self.uses + sent.uses
        if amplitude := float(layer.noise.amplitude):
            self.snr = self.snr + sent.arrived / amplitude**2
            self.samples = self.samples + sent.uses * layer.medium.n_rx

    def sums(self) -> list[float]:
        """The fields, as plain numbers."""
        return [float(getattr(self, field.name)) for field in fields(self)]

    def figures(self) -> dict[str, float]:
        """The means; none of what was not measured."""
        radiated, uses, snr, samples = self.sums()
        figures = {"link/radiated_power": radiated / uses} if uses else {}
        return figures | ({"link/snr_db": to_db(snr / samples)} if samples else {})


class LinkMeter:
    """Listens to the links of a module, and adds what passes to a :class:`Reading`."""

    def __init__(self, module: nn.Module) -> None:
        self.transmitters = parts_of(module, PowerNormalisation)
        self.links = parts_of(module, AirLinear)
        self.layers = parts_of(module, ConvertedLayer)
        self._handles: list[RemovableHandle] = []

    def start(self, reading: Reading) -> None:
        """Add to ``reading`` until :meth:`stop`."""
        self.stop()
        hooks: list[tuple[nn.Module, _Hook]] = [
            (transmitter, _Hook(self._on_sent, reading)) for transmitter in self.transmitters
        ]
        for link in self.links:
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
    def _on_sent(reading: Reading, inputs: Any, outputs: Any) -> None:
        reading.add_sent(outputs[0])

    @staticmethod
    @torch.no_grad()
    def _on_converted(
        reading: Reading, layer: ConvertedLayer, args: Any, kwargs: Any, outputs: Any
    ) -> None:
        inputs = (*args, *kwargs.values())[0]
        with torch.autocast(inputs.device.type, enabled=False):
            if layer.training and layer.power.budget:
                reading.add_traffic(_training_traffic(layer, layer.symbols(inputs)), layer)
                return
            for rows in row_chunks(layer, inputs):
                reading.add_traffic(traffic(layer, layer.tiling.cut_inputs(rows)), layer)

    @staticmethod
    def _on_arrived(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
        if _computes_truth(link):
            reading.add_arrived(inputs[0], link.noise.amplitude)

    @staticmethod
    def _on_predicted(reading: Reading, link: AirLinear, inputs: Any, outputs: Any) -> None:
        # A simulation can be asked for the truth. A black box may be a radio, and is left alone.
        if not _computes_truth(link) and _is_simulated(link):
            with torch.no_grad():
                reading.add_arrived(link.medium.forward(outputs[0]), link.noise.amplitude)


class LinkMonitor(LinkCallback):
    """Logs what the links of a ``LightningModule`` radiate and receive, over all ranks.

    ``link/radiated_power`` is the mean of ‖F1 x‖² per channel use. ``link/snr_db`` is the mean of
    |H F1 x|² / σ² per receive antenna on the true channel, over the links that have noise.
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
        if not self._meter.transmitters:
            logger.warning(
                "LinkMonitor has nothing to measure: %s holds no link. Give it an AirLinear, or "
                "use convert().",
                type(module).__name__,
            )

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        # Not in on_train_epoch_start, so that an epoch resumed halfway keeps its first half.
        if index == 0:
            self._epoch = Reading()
        self._start(self._epoch)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._stop()
        self.log_training(module, _over_ranks(trainer, {None: self._epoch})[None].figures())

    def begin_evaluation(self) -> None:
        self._readings, self._evaluated = {}, {}

    def begin_evaluation_batch(self, phase: str, index: int, loader: Loader) -> None:
        self._start(self._readings.setdefault(loader, Reading()))

    def finish_loaders(self, trainer: Trainer) -> dict[Loader, dict[str, float]]:
        readings = _over_ranks(trainer, self._readings)
        self._evaluated = Reading.total(readings.values()).figures()
        return {loader: reading.figures() for loader, reading in readings.items()}

    def state_dict(self) -> dict[str, Any]:
        # Only rank 0 saves, so its share of an unfinished epoch stands in for the other ranks'.
        return {"epoch": self._epoch.sums()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epoch = Reading(*state_dict["epoch"])

    def _start(self, reading: Reading) -> None:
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


def _training_traffic(layer: ConvertedLayer, symbols: Tensor) -> Traffic:
    """In training the gain is the batch's, so each tile that is not silent radiates P_tx."""
    centred = (symbols - layer.centre).reshape(-1, *symbols.shape[-2:]).transpose(0, 1)
    moments, (_, columns) = (
        (centred.mT @ centred.conj()).to(torch.complex128),
        layer.tiling.blocks(),
    )
    budgets = (layer.power.max_power * layer.power.log_share.exp()).double() * centred.shape[1]
    channel, radiated, arrived = layer.medium.true_matrix().to(torch.complex128), 0.0, 0.0
    for chunk in layer.chunks():
        precoder = torch.view_as_complex(layer.precoders[chunk]).to(torch.complex128)
        heard = (channel[chunk] if channel.ndim == 3 else channel) @ precoder
        before, after = (
            ((matrix @ moments[columns[chunk]]) * matrix.conj()).real.sum((1, 2))
            for matrix in (precoder, heard)
        )
        radiated += float(budgets[chunk][before > 0].sum())
        arrived += float((budgets[chunk] * after / before)[before > 0].sum())
    return Traffic(centred.shape[1] * int(layer.is_sent.sum()), radiated, arrived)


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
