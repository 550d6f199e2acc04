"""One progress bar for a whole fit or test."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from airfc_lightning.progress import progress_bar
from airfc_lightning.training.link_callback import planned_batches


class Progress(Callback):
    """Unlike Lightning's bars, it neither starts again each epoch nor redraws at each step."""

    def __init__(self, label: str) -> None:
        self.label = label
        self._bar: Any = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        total = planned_batches(trainer) or math.inf
        self._open(trainer, total, trainer.global_step * trainer.accumulate_grad_batches)

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._open(trainer, sum(trainer.num_test_batches), 0)

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self._bar.update()

    def on_test_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self._bar.update()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        accuracy = trainer.callback_metrics.get("val/accuracy")
        if self._bar is not None and accuracy is not None:
            self._bar.set_postfix_str(f"validation {float(accuracy):.1%}", refresh=False)

    def teardown(self, *args: Any, **kwargs: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, *args: Any, **kwargs: Any) -> None:
        self.teardown()

    def _open(self, trainer: Trainer, total: float, done: int) -> None:
        known = total if total < math.inf else None
        self._bar = progress_bar(self.label, known, done, shown=trainer.is_global_zero)
