"""What the link's callbacks share: finding parts, one set of hooks for evaluation, and logging."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

Part = TypeVar("Part", bound=nn.Module)
# A loader's position. Lightning gives none when there is only one loader.
Loader = int | None


def parts_of(module: nn.Module, kind: type[Part]) -> list[Part]:
    """Every ``kind`` inside ``module``, or inside its ``stacked_modules`` if it has them."""
    roots = getattr(module, "stacked_modules", [module])
    found = (part for root in roots for part in root.modules() if isinstance(part, kind))
    return list(dict.fromkeys(found))


def planned_batches(trainer: Trainer) -> int:
    """The length of training, or 0 if it has no set end."""
    ends = (
        trainer.num_training_batches * (trainer.max_epochs or -1),
        trainer.max_steps * trainer.accumulate_grad_batches,
    )
    return int(min((end for end in ends if 0 < end < math.inf), default=0))


class LinkCallback(Callback):
    """Folds Lightning's validation, test and predict hooks into one set.

    Predicting counts as the phase ``test``, so that it meets the same channels.
    """

    def find_parts(self, module: LightningModule) -> None:
        """Called before each stage, once ``configure_model`` has built the module."""

    def begin_evaluation(self) -> None:
        """Called before an evaluation's first loader."""

    def begin_evaluation_batch(self, phase: str, batch: Any, index: int, loader: Loader) -> None:
        """Called before batch ``index`` of a loader."""

    def finish_loaders(self, trainer: Trainer) -> Mapping[Loader, Mapping[str, float]]:
        """Called after an evaluation's last batch; gives the figures to log for each loader."""
        return {}

    def end_evaluation(self, phase: str) -> None:
        """Called after the module's own epoch end, and before ``ModelCheckpoint`` saves."""

    def log_training(self, module: LightningModule, figures: Mapping[str, float]) -> None:
        """Log the figures of a training epoch."""
        _log(module, {f"train/{name}": float(value) for name, value in figures.items()})

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.find_parts(module)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self.find_parts(module)
        self.begin_evaluation()

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.find_parts(module)
        self.begin_evaluation()

    def on_predict_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.find_parts(module)
        self.begin_evaluation()

    def on_validation_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, index: int, loader: Loader = None
    ) -> None:
        self.begin_evaluation_batch("validation", batch, index, loader)

    def on_test_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, index: int, loader: Loader = None
    ) -> None:
        self.begin_evaluation_batch("test", batch, index, loader)

    def on_predict_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, index: int, loader: Loader = None
    ) -> None:
        self.begin_evaluation_batch("test", batch, index, loader)

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        _log(module, self._named_figures(trainer))

    def on_test_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        _log(module, self._named_figures(trainer))

    def on_predict_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        # Lightning forbids `log` here.
        figures = self._named_figures(trainer)
        if figures and trainer.is_global_zero:
            for logger in trainer.loggers:
                logger.log_metrics(figures, step=trainer.global_step)
                logger.save()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.end_evaluation("validation")

    def on_test_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.end_evaluation("test")

    def on_predict_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.end_evaluation("test")

    def _named_figures(self, trainer: Trainer) -> dict[str, float]:
        return {
            name if loader is None else f"{name}/dataloader_idx_{loader}": float(value)
            for loader, figures in self.finish_loaders(trainer).items()
            for name, value in figures.items()
        }


def _log(module: LightningModule, figures: Mapping[str, float]) -> None:
    for name, value in figures.items():
        module.log(name, value, add_dataloader_idx=False, batch_size=1, sync_dist=True)
