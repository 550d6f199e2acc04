"""When the channel changes."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from airfc_lightning.physical.medium import Medium
from airfc_lightning.training.classifier import Learner


class ChannelSchedule(Callback):
    """Moves every medium on before each batch.

    Evaluation has its own sequence of realisations, and leaves training's channel as it was.

    Args:
        coherence: batches that a realisation lasts; ``None`` is the whole run.
    """

    def __init__(self, coherence: int | None) -> None:
        self.coherence = coherence
        self._media: list[Medium] = []
        self._kept: list[tuple[Tensor, Tensor]] = []

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        assert isinstance(module, Learner)
        self._media = [
            part
            for network in module.networks
            for part in network.modules()
            if isinstance(part, Medium)
        ]

    def advance(self, batch: int, phase: str) -> bool:
        """Move on to a batch, and say whether a new realisation began."""
        return sum(medium.advance(batch, self.coherence, phase) for medium in self._media) > 0

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        self.advance(trainer.current_epoch * int(trainer.num_training_batches) + index, "train")

    def on_validation_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, index: int, loader: int = 0
    ) -> None:
        self.advance(index, "validation")

    def on_test_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, index: int, loader: int = 0
    ) -> None:
        self.advance(index, "test")

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.begin_evaluation()

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.begin_evaluation()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.end_evaluation()

    def on_test_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.end_evaluation()

    def begin_evaluation(self) -> None:
        """Remember training's channel."""
        self._kept = [(held, held.clone()) for medium in self._media for held in medium.buffers()]

    def end_evaluation(self) -> None:
        """Put training's channel back."""
        for held, kept in self._kept:
            held.copy_(kept)
