"""Keeps what any module logs, as one row for each epoch."""

import math
from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from airfc_lightning.errors import Diverged
from airfc_lightning.layers.wide import wide_here

Row = dict[str, float]


class Curves(Callback):
    """A figure that is logged at each step enters its row as the mean over the epoch.

    Attributes:
        rows: one for each finished epoch.
        step: the optimiser's steps so far.
        validation: what validation logged, if it saw the weights as they are now.
    """

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.step = 0
        self.validation: Row | None = None
        self._validated_weights = math.nan
        self._ending: Trainer | None = None
        self._seen: dict[str, Tensor] = {}
        self._steps: dict[str, list[float]] = defaultdict(list)
        self._of_epoch: Row = {}

    def restore(self, checkpoint: Mapping[str, Any], module: nn.Module) -> None:
        """Take the rows from one of our checkpoints, whose weights ``module`` holds."""
        self.rows = list(checkpoint["curves"])
        self.step = checkpoint.get("global_step", 0)
        # Stacks and the first release save only just after validating.
        last = self.rows[-1] if self.rows else {}
        in_row = {name: value for name, value in last.items() if name.startswith("val/")}
        self.validation = checkpoint.get("validation", in_row or None)
        self._validated_weights = _signature(module)

    def entries(self, module: nn.Module) -> dict[str, Any]:
        """What :meth:`restore` needs, with the epoch that is ending."""
        if self._validated_weights != _signature(module):
            self.validation = None
        ending = [self._row(self._ending)] if self._ending else []
        return {"curves": self.rows + ending, "validation": self.validation}

    def close_epoch(self, trainer: Trainer, module: nn.Module) -> None:
        """Add the row, once the module and every callback have logged."""
        row, self._ending, self._of_epoch = self._row(trainer), None, {}
        self._steps.clear()
        self.step = trainer.global_step
        if not is_sound(row, module):
            raise Diverged(
                f"Training diverged to NaN or infinity in epoch {row['epoch']}. Lower optimizer.lr."
            )
        self.rows = [earlier for earlier in self.rows if earlier["epoch"] < row["epoch"]] + [row]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._newly_logged(trainer)  # What was logged so far belongs to another stage.

    on_train_start = on_validation_start = on_train_epoch_start

    def on_train_batch_end(self, trainer: Trainer, *batch: Any, **named: Any) -> None:
        for name, value in self._newly_logged(trainer).items():
            if name not in self._of_epoch:
                self._steps[name].append(value)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self.validation = self._newly_logged(trainer)
            self._of_epoch |= self.validation
            self._validated_weights = _signature(module)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._ending = trainer

    def _row(self, trainer: Trainer) -> Row:
        self._of_epoch = self._newly_logged(trainer) | self._of_epoch
        # For a name that is logged both ways, Lightning has its own mean.
        stepped = (name for name in self._steps if f"{name}_epoch" not in self._of_epoch)
        means = {name: fmean(self._steps[name]) for name in stepped}
        return {"epoch": trainer.current_epoch + 1} | self._of_epoch | means

    def _newly_logged(self, trainer: Trainer) -> Row:
        # Lightning keeps each name's last value for ever; it renews those of the present stage.
        logged = trainer.callback_metrics
        new = {name: value for name, value in logged.items() if self._seen.get(name) is not value}
        self._seen |= new
        return {name: float(value) for name, value in new.items() if name not in ("epoch", "step")}


def is_sound(row: Row, module: nn.Module) -> bool:
    """Whether the losses and the weights are finite. Other figures, such as a PSNR, need not be."""
    losses = [value for name, value in row.items() if "loss" in name]
    return all(map(math.isfinite, [*losses, _signature(module)]))


def _signature(module: nn.Module) -> float:
    return sum(float(wide_here(own.detach().abs()).sum()) for own in module.parameters())
