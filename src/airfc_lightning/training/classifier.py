"""The LightningModule for every mode: what differs between modes is in the network."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim import Optimizer
from torchmetrics import MeanMetric
from torchmetrics.classification import MulticlassConfusionMatrix

from airfc_lightning.data.module import Batch
from airfc_lightning.errors import InputError
from airfc_lightning.physical.air_linear import Penalty
from airfc_lightning.physical.noise import Noise
from airfc_lightning.training.recipe import Recipe

Curves = list[dict[str, float]]


class Learner(LightningModule):
    """What one run and a stack of runs share: the schedule, and the figures of each epoch.

    Per-step figures are plain running sums, with a leading axis of jobs in a stack. A metric
    object or a log call at each step would cost as much as the network does.
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self._sums: dict[str, tuple[Tensor, int]] = {}
        self._validation: dict[str, Tensor] = {}

    @property
    def networks(self) -> list[nn.Module]:
        """The network of each job."""
        raise NotImplementedError

    def logits_and_penalty(self, images: Tensor, *step: int | str) -> tuple[Tensor, Tensor | float]:
        """Run a batch, with the noise of the stream called ``step``."""
        raise NotImplementedError

    def record_epoch(self, figures: dict[str, Tensor]) -> None:
        """Keep the figures of the epoch that has just ended."""
        raise NotImplementedError

    def configure_optimizers(self) -> Optimizer:
        return self.recipe.optimizer([p for p in self.parameters() if p.requires_grad])

    def training_step(self, batch: Batch, index: int) -> Tensor:
        images, labels = batch
        trainer = self.trainer
        epoch = trainer.current_epoch
        rate = self.recipe.learning_rate_at(
            epoch + index / trainer.num_training_batches, trainer.max_epochs or 1
        )
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = rate
        logits, excess = self.logits_and_penalty(images, "train", trainer.global_rank, epoch, index)
        loss = _losses(logits, labels).mean(-1)
        self._add("train/loss", loss.detach(), 1)
        return (loss + excess).sum()

    def optimizer_zero_grad(self, epoch: int, index: int, optimizer: Optimizer) -> None:
        # The optimiser's own method spends most of its time on profiler bookkeeping.
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def validation_step(self, batch: Batch, index: int) -> None:
        images, labels = batch
        logits, _ = self.logits_and_penalty(images, "validation", index)
        self._add("val/loss", _losses(logits, labels).sum(-1), len(labels))
        self._add("val/accuracy", (logits.argmax(-1) == labels).sum(-1), len(labels))

    def on_validation_epoch_end(self) -> None:
        self._validation = {name: self._take(name) for name in ("val/loss", "val/accuracy")}
        self.log_dict({name: value.mean() for name, value in self._validation.items()})

    def on_train_epoch_end(self) -> None:
        if "train/loss" in self._sums:
            loss = self.trainer.strategy.reduce(self._take("train/loss"))
            self.record_epoch({"train/loss": loss, **self._validation})
            self._validation = {}

    def _add(self, name: str, total: Tensor, count: int) -> None:
        earlier, earlier_count = self._sums.get(name, (0, 0))
        self._sums[name] = total + earlier, count + earlier_count

    def _take(self, name: str) -> Tensor:
        total, count = self._sums.pop(name)
        return total.double() / count


class Classifier(Learner):
    """Trains, validates and tests one image classifier, digital or over the air.

    Attributes:
        curves: one row of figures for each finished epoch.
    """

    def __init__(self, network: nn.Module, classes: int, recipe: Recipe, seed: int = 0) -> None:
        super().__init__(recipe)
        self.network, self.seed = network, seed
        self.penalty = Penalty(network, recipe.power_penalty, recipe.surface_penalty)
        self.curves: Curves = []
        # Every rank tests on the whole set, so there is nothing to merge.
        self.confusion = MulticlassConfusionMatrix(
            classes, validate_args=False, sync_on_compute=False
        )
        self.test_loss = MeanMetric(nan_strategy="disable", sync_on_compute=False)
        self._test_outputs: list[Batch] = []
        self._noises = [module for module in network.modules() if isinstance(module, Noise)]

    @property
    def networks(self) -> list[nn.Module]:
        return [self.network]

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def restart_noise(self, *step: int | str) -> None:
        """Name the noise after the step, so that it does not depend on what ran before."""
        for number, noise in enumerate(self._noises):
            noise.restart(self.seed, number, *step)

    def logits_and_penalty(self, images: Tensor, *step: int | str) -> tuple[Tensor, Tensor | float]:
        self.restart_noise(*step)
        return self.network(images), self.penalty() if self.training else 0.0

    def record_epoch(self, figures: dict[str, Tensor]) -> None:
        row = {name: float(value) for name, value in figures.items()}
        if not self.accept_epoch(row):
            raise InputError(
                f"Training diverged to NaN or infinity in epoch {len(self.curves) + 1}. "
                "Lower optimizer.lr."
            )

    def accept_epoch(self, row: dict[str, float]) -> bool:
        """Add the row to the curves, unless the run has diverged."""
        sound = all(map(math.isfinite, row.values())) and all(
            parameter.isfinite().all() for parameter in self.parameters()
        )
        if sound:
            self.curves.append({"epoch": len(self.curves) + 1, **row})
        return sound

    def test_step(self, batch: Batch, index: int) -> None:
        logits, _ = self.logits_and_penalty(batch[0], "test", index)
        self._test_outputs.append((logits, batch[1]))

    def on_test_epoch_end(self) -> None:
        logits, labels = map(torch.cat, zip(*self._test_outputs, strict=True))
        self._test_outputs.clear()
        if not logits.isfinite().all():
            raise InputError("The network gives NaN or infinity on the test set.")
        self.confusion.reset()
        self.test_loss.reset()
        self.confusion.update(logits.argmax(-1), labels)
        self.test_loss.update(_losses(logits, labels))
        self.log_dict(self.metrics())

    def metrics(self) -> dict[str, float]:
        """The figures of the last test, and of the last validation in training."""
        counts = self.confusion.compute()
        last_epoch = self.curves[-1] if self.curves else {}
        return {
            "test/accuracy": int(counts.trace()) / int(counts.sum()),
            "test/loss": float(self.test_loss.compute()),
            "test/samples": int(counts.sum()),
            **{name: value for name, value in last_epoch.items() if name.startswith("val/")},
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["curves"] = self.curves

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curves = list(checkpoint["curves"])


def _losses(logits: Tensor, labels: Tensor) -> Tensor:
    """Each sample's cross-entropy, for any leading axes."""
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    if logits.ndim == 2:
        return cross_entropy(logits, labels, reduction="none")
    return cross_entropy(logits.mT, labels.expand(logits.shape[:-1]), reduction="none")
