"""When the channel changes."""

import logging
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain
from numbers import Integral
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn

from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.learnt_weight import LearntWeightLayer
from airfc_lightning.errors import require
from airfc_lightning.link.link import Link
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.training.link_callback import LinkCallback, Loader, parts_of, planned_batches

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Draw:
    """Which channels and hardware a test meets; by default, those of a test that is not repeated.

    Attributes:
        fading: the number of its first realisation, in a sequence that only such draws meet.
        faults: the number of its hardware.
    """

    fading: int | None = None
    faults: int = 0


class ChannelSchedule(LinkCallback):
    """A callback that ages every medium before each batch, and redraws it when that is due.

    Validation and test each have their own sequence of realisations, and predict sees test's.
    Every loader starts from training's channel, which is put back afterwards. There is no state
    to resume: the channel is in the module's buffers, and the batch number in the trainer.
    If one realisation lasts for all of training, validation and test stay on it, unless a link
    sets itself for each new one.

    Args:
        coherence: batches that a realisation lasts; ``None`` is the whole run.

    Attributes:
        training_batches: how long training is; 0 until this callback has seen it, or is told.
        draw: what the next test meets.
        next_realisation: the first number that no draw of the fading has taken.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(callbacks=[training.ChannelSchedule(coherence=10)])
    """

    solves = False

    def __init__(self, coherence: int | None = None) -> None:
        is_count = isinstance(coherence, Integral) and not isinstance(coherence, bool)
        require(
            coherence is None or (is_count and coherence >= 1),
            f"coherence={coherence!r} must be a whole number of batches, at least 1, or None to "
            "keep one realisation.",
        )
        self.coherence = None if coherence is None else int(coherence)
        self.training_batches, self.draw, self.next_realisation = 0, Draw(), 0
        self._media: list[Medium] = []
        self._following: list[Medium] = []
        self._kept: Snapshot | None = None
        self._loaders_met: set[Loader] = set()

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        require(
            sum(isinstance(callback, ChannelSchedule) for callback in callbacks) <= 1,
            "Two callbacks would both move the channel on. Keep one ChannelSchedule or one "
            "Emulation, which is a ChannelSchedule too.",
        )

    def find_parts(self, module: LightningModule) -> None:
        self._media = parts_of(module, Medium)
        self._following = [link.medium for link in parts_of(module, Link) if link.sets_itself]
        self.solves = type(self).solves or bool(self._following)
        if not self._media:
            logger.warning(
                "%s has nothing to do: %s holds no link. Give it an AirLinear, or use convert().",
                type(self).__name__,
                type(module).__name__,
            )

    def changed_parts(self) -> Sequence[nn.Module]:
        """What an evaluation changes, and so must put back."""
        return self._media

    def advance(self, batch: int, phase: str) -> bool:
        """Move on to a batch, and say whether a new realisation began."""
        coherence = self.coherence if phase == "train" else self.test_coherence
        draw = self.draw if phase == "test" else Draw()
        if draw.faults and batch == 0:
            for medium in self._media:
                if isinstance(medium, SimulatedMedium):
                    medium.redraw_faults(draw.faults)
        if draw.fading is not None:
            phase, coherence = f"draws from {draw.fading}", coherence or (None if batch else 1)
            batch += draw.fading * (coherence or 1)
            if coherence is not None:
                self.next_realisation = max(self.next_realisation, batch // coherence + 1)
        # A link that follows its channel is trained on a pool of its own.
        media = (own for own in self._media if phase != "train" or own not in self._following)
        return sum(medium.advance(batch, coherence, phase) for medium in media) > 0

    @property
    def test_coherence(self) -> int | None:
        """The batches that a realisation lasts in validation and test."""
        outlasts_training = 0 < self.training_batches <= (self.coherence or 0)
        return None if outlasts_training and not self.solves else self.coherence

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        # Unlike `global_step` this counts batches, and it needs no length of an epoch.
        batches: Any = trainer.fit_loop.epoch_loop.batch_progress.total
        self.advance(batches.processed, "train")
        if self.coherence is not None:
            self.training_batches = planned_batches(trainer) or batches.processed + 1

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        # Even with no validation, the epoch's checkpoint then holds a link for what was learnt.
        for layer in parts_of(module, LearntWeightLayer):
            layer.catch_up()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        batches: Any = trainer.fit_loop.epoch_loop.batch_progress.total
        self.training_batches = batches.processed

    def begin_evaluation(self) -> None:
        self._kept, self._loaders_met = Snapshot(self.changed_parts()), set()

    def begin_evaluation_batch(self, phase: str, batch: Any, index: int, loader: Loader) -> None:
        if self._kept is not None and self._loaders_met and loader not in self._loaders_met:
            self._kept.restore()
        self._loaders_met.add(loader)
        self.advance(index, phase)

    def end_evaluation(self, phase: str) -> None:
        self._put_back()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._put_back()

    def _put_back(self) -> None:
        if self._kept is not None:
            self._kept.restore()
        self._kept = None


class Snapshot:
    """The tensors and extra state of some modules."""

    def __init__(self, roots: Sequence[nn.Module]) -> None:
        parts = dict.fromkeys(part for root in roots for part in root.modules())
        self._tensors = [
            (part, name, held, held.detach().clone())
            for part in parts
            for name, held in chain(
                part.named_parameters(recurse=False), part.named_buffers(recurse=False)
            )
        ]
        self._solved_on = {own: own.solved_on for own in parts if isinstance(own, ConvertedLayer)}
        self._extras = [
            (part, deepcopy(part.get_extra_state()))
            for part in parts
            if type(part).get_extra_state is not nn.Module.get_extra_state
        ]

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(kept.nbytes for *_, kept in self._tensors)

    @torch.no_grad()
    def restore(self) -> None:
        """Write into the same tensors, which optimisers and stacked sweeps hold too."""
        for part, name, held, kept in self._tensors:
            held.copy_(kept)
            # A user's medium may assign a new tensor when it redraws, and so does a refit.
            if getattr(part, name) is not held:
                setattr(part, name, held)
        for part, state in self._extras:
            part.set_extra_state(deepcopy(state))
        for layer, channel in self._solved_on.items():
            layer.solved_on = channel
