"""Measures what the transmitters really radiate, and what the receivers hear of it."""

import logging
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from airfc_lightning.conversion.batches import samples_in
from airfc_lightning.link.link import Link
from airfc_lightning.training.link_callback import LinkCallback, Loader
from airfc_lightning.training.link_meter import LinkMeter, Reading

logger = logging.getLogger(__name__)


class LinkMonitor(LinkCallback):
    """A callback that logs what a module's links radiate and receive, over all ranks.

    - ``link/radiated_power``, ``link/peak_power``: the mean and the largest ‖F1 x‖², linear.
    - ``link/stage_power_1``…: the mean power that each amplifying stage radiates.
    - ``link/snr_db``: signal over noise at a receive antenna on the true channel, as a mean over
      the links that have noise.
    - ``cost/channel_uses``, ``cost/energy``: for one sample, with what the stages spend.
    - ``cost/digital_macs``, ``cost/replaced_macs``: the real multiplications for one sample in the
      transceivers, and in the layers that they replace.

    Training epochs log them with ``train/`` in front. Centralized training sends nothing through a
    black box, so it has no SNR there.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> batches = [(torch.randn(16, 8), torch.randint(3, (16,))) for _ in range(4)]
        >>> network = convert(nn.Linear(8, 3), RicianChannel(4, 4, elements=8), batches)
        >>> monitor = training.LinkMonitor()
        >>> trainer = Trainer(callbacks=[monitor], logger=False, enable_progress_bar=False)
        >>> _ = trainer.test(training.Classifier(network), iter(batches), verbose=False)
        >>> monitor.metrics()["cost/channel_uses"]
        1.0
    """

    def __init__(self) -> None:
        self._meter: LinkMeter | None = None
        self._epoch = Reading()
        self._readings: dict[Loader, Reading] = {}
        self._evaluated: dict[str, float] = {}

    def metrics(self) -> dict[str, float]:
        """The figures of the last evaluation, all loaders together; none for a digital network."""
        return dict(self._evaluated)

    def subcarrier_powers(self) -> dict[Link, list[float]]:
        """What each wideband link radiated on each subcarrier, on the last channel evaluated."""
        return next((own.band.powers() for own in reversed(self._readings.values())), {})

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
        self._evaluated = _total(readings.values()).figures()
        return {loader: reading.figures() for loader, reading in readings.items()}

    def state_dict(self) -> dict[str, Any]:
        # Only rank 0 saves, so its share of an unfinished epoch stands in for the other ranks'.
        return {"epoch": dict(self._epoch.sums, peak=self._epoch.peak)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epoch = Reading(state_dict["epoch"])

    def _start(self, reading: Reading, batch: Any) -> None:
        reading.sums["samples"] += samples_in(batch)
        if self._meter is not None:
            self._meter.start(reading)

    def _stop(self, *arguments: Any, **named: Any) -> None:
        if self._meter is not None:
            self._meter.stop()

    # The hooks are on the module only while a batch runs.
    on_train_batch_end = on_validation_batch_end = on_test_batch_end = _stop
    on_predict_batch_end = on_exception = _stop


def _total(readings: Iterable[Reading]) -> Reading:
    total = Reading()
    for reading in readings:
        total.merge(reading)
    return total


def _over_ranks(trainer: Trainer, readings: dict[Loader, Reading]) -> dict[Loader, Reading]:
    """Each loader's reading summed over the ranks, which need not have met equally many batches."""
    if trainer.world_size == 1:
        return readings
    ranks: list[Any] = [None] * trainer.world_size
    torch.distributed.all_gather_object(ranks, readings)
    loaders = dict.fromkeys(loader for rank in ranks for loader in rank)
    return {loader: _total(rank[loader] for rank in ranks if loader in rank) for loader in loaders}
