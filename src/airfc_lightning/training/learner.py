"""The steps of a classifier, shared by one run and by a stack of runs."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.optim import Optimizer

from airfc_lightning.compat.released_runs import migrate_training
from airfc_lightning.errors import require
from airfc_lightning.layers.batch_norm import ComplexBatchNorm
from airfc_lightning.layers.wide import wide_here
from airfc_lightning.training.recipe import Recipe, surface_parameters

# Marks a sample that has no label, as in ``cross_entropy``.
IGNORED_LABEL = -100


class Learner(LightningModule):
    """Cross-entropy on batches of ``(inputs, labels)``, with figures once an epoch.

    Per-step figures are plain running sums, with a leading axis of jobs in a stack. A metric
    object or a log call at each step would cost as much as the network does.
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self._sums: dict[tuple[str, int], tuple[Tensor, Tensor]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this round every hook, and a module's checks on it take 4% of a step.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def logits_and_penalty(self, inputs: Tensor, *step: int | str) -> tuple[Tensor, Tensor | float]:
        """Run a batch, with the noise of the stream called ``step``."""
        raise NotImplementedError

    def report(self, figures: dict[str, Tensor]) -> None:
        """Take the figures of the epoch or evaluation that has just ended."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        is_synced = getattr(self.trainer.strategy, "_layer_sync", None) is not None
        require(
            not (is_synced and any(isinstance(part, ComplexBatchNorm) for part in self.modules())),
            "sync_batchnorm=true cannot reach the complex batch norm, which would go on with each "
            "rank's own statistics. Remove it; a larger data.batch_size steadies them too.",
        )

    def configure_optimizers(self) -> Any:
        return self.recipe.configure(self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        groups = self.recipe.groups(self.parameters(), surface_parameters(self))
        is_ours = type(self).configure_optimizers is Learner.configure_optimizers
        migrate_training(checkpoint, self, groups if is_ours else [])

    def training_step(self, batch: Sequence[Tensor], index: int) -> Tensor:
        trainer = self.trainer
        step = "train", trainer.global_rank, trainer.current_epoch, index
        logits, excess = self.logits_and_penalty(batch[0], *step)
        count = _labelled(batch[1])
        loss = _losses(logits, batch[1]).sum(-1) / count.clamp(min=1)
        self._add("train/loss", 0, loss.detach(), count.sign())
        return (loss + excess).sum()

    def optimizer_zero_grad(self, epoch: int, index: int, optimizer: Optimizer) -> None:
        # The optimiser's own method spends most of its time on profiler bookkeeping.
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def on_train_epoch_end(self) -> None:
        self.report(self._take("train/"))

    def validation_step(self, batch: Sequence[Tensor], index: int, dataloader_idx: int = 0) -> None:
        logits, _ = self.logits_and_penalty(
            batch[0], *step_name("validation", index, dataloader_idx)
        )
        self._score("val", dataloader_idx, logits, batch[1])

    def on_validation_epoch_end(self) -> None:
        self.report(self._take("val/"))

    def _score(self, stage: str, loader: int, logits: Tensor, labels: Tensor) -> None:
        count = _labelled(labels)
        self._add(f"{stage}/loss", loader, wide_here(_losses(logits, labels)).sum(-1), count)
        self._add(f"{stage}/accuracy", loader, (logits.argmax(-1) == labels).sum(-1), count)

    def _add(self, name: str, loader: int, total: Tensor, count: Tensor) -> None:
        earlier, earlier_count = self._sums.get((name, loader), (0, 0))
        self._sums[name, loader] = total + earlier, count + earlier_count

    def _take(self, prefix: str) -> dict[str, Tensor]:
        """The means over all ranks, under Lightning's names for several loaders."""
        keys = [key for key in self._sums if key[0].startswith(prefix)]
        is_one_loader, figures = not any(loader for _, loader in keys), {}
        for name, loader in keys:
            total, count = self._sums.pop((name, loader))
            total = wide_here(total)
            both = torch.stack([total, count.to(total).expand_as(total)])
            total, counts = self.trainer.strategy.reduce(both, reduce_op="sum")
            figures[name if is_one_loader else f"{name}/dataloader_idx_{loader}"] = total / counts
        return figures


def step_name(phase: str, index: int, loader: int) -> tuple[int | str, ...]:
    """The name of an evaluation batch's noise."""
    return (phase, index, loader) if loader else (phase, index)


def _labelled(labels: Tensor) -> Tensor:
    """How many samples count, for any leading axes."""
    return (labels.long() != IGNORED_LABEL).sum(-1)


def _losses(logits: Tensor, labels: Tensor) -> Tensor:
    """Each sample's cross-entropy, for any leading axes."""
    logits, labels = logits.to(torch.promote_types(logits.dtype, torch.float32)), labels.long()
    if logits.ndim == 2:
        return cross_entropy(logits, labels, reduction="none")
    return cross_entropy(logits.mT, labels.expand(logits.shape[:-1]), reduction="none")
