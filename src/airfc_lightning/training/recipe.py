"""How a network is optimised."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LRScheduler

from airfc_lightning.physical.medium import Medium
from airfc_lightning.python_terms import logger_for_callers

logger = logger_for_callers(__name__)


@dataclass(frozen=True)
class Recipe:
    """How a ``Classifier`` is trained: its optimiser, its schedule and its penalties.

    Args:
        optimizer: is called with the parameter groups, each of which holds its rate.
        learning_rate: the rate at the start.
        cosine: whether the rates decay along a cosine, step by step.
        decay_epochs: the length of the cosine; ``None`` is the whole run.
        power_penalty: λ_p in :func:`penalty`, the weight of any power above the budget.
        surface_penalty: λ_RIS there, the weight of any element's amplitude above 1.
        surface_rate: the learning rate of the surfaces; ``None`` is ``learning_rate``, and at 0
            their phases stay as they began.

    Example:
        >>> recipe = training.Recipe(torch.optim.AdamW, learning_rate=1e-3, surface_rate=0.05)
        >>> classifier = training.Classifier(nn.Linear(8, 3), recipe)
    """

    optimizer: Callable[[list[dict[str, Any]]], Optimizer] = Adam
    learning_rate: float = 3e-3
    cosine: bool = True
    decay_epochs: int | None = None
    power_penalty: float = 100.0
    surface_penalty: float = 100.0
    surface_rate: float | None = None

    def groups(
        self, parameters: Iterable[Tensor], surfaces: Collection[Tensor]
    ) -> list[dict[str, Any]]:
        """The parameters that are trained, by rate."""
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        apart = set(surfaces) if self.surface_rate is not None else set()
        groups: list[dict[str, Any]] = [
            {"params": [p for p in trained if p not in apart], "lr": self.learning_rate},
            {"params": [p for p in trained if p in apart], "lr": self.surface_rate},
        ]
        return [group for group in groups if group["params"]]

    def configure(self, module: LightningModule, surfaces: Collection[Tensor] | None = None) -> Any:
        """What the module's ``configure_optimizers`` returns."""
        surfaces = surface_parameters(module) if surfaces is None else surfaces
        optimizer = self.optimizer(self.groups(module.parameters(), surfaces))
        trainer = module.trainer
        trainer.fit_loop.setup_data()
        batches = trainer.num_training_batches
        per_epoch = (
            -(-batches // trainer.accumulate_grad_batches) if batches < math.inf else batches
        )
        scheduler = CosineDecay(optimizer, self._decay_steps(trainer, per_epoch), per_epoch)
        scheduler.follows_epochs = scheduler.steps != trainer.max_steps
        schedule = {"scheduler": scheduler, "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _decay_steps(self, trainer: Trainer, per_epoch: float) -> float:
        if not self.cosine:
            return math.inf
        ends = (trainer.max_steps, (trainer.max_epochs or -1) * per_epoch)
        steps = min((end for end in ends if end > 0), default=math.inf)
        steps = self.decay_epochs * per_epoch if self.decay_epochs else steps
        if steps == math.inf:
            logger.warning(
                "Training has no known end, so the learning rate stays constant. For a decay, "
                "set optimizer.decay_epochs or the Trainer's max_steps."
            )
        return steps


def surface_parameters(module: nn.Module) -> list[Tensor]:
    """The parameters of every medium in ``module``."""
    media = (part for part in module.modules() if isinstance(part, Medium))
    return [parameter for medium in media for parameter in medium.parameters()]


class CosineDecay(LRScheduler):
    """Half a cosine over ``steps``, then zero.

    A checkpoint holds only the position, so a resumed run may have other rates or another length.

    Attributes:
        follows_epochs: whether a position counts in epochs, if their size changed, or in steps.
    """

    def __init__(self, optimizer: Optimizer, steps: float, steps_per_epoch: float) -> None:
        self.steps, self.steps_per_epoch, self.follows_epochs = steps, steps_per_epoch, True
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        share = (1 + math.cos(math.pi * min(self.last_epoch / (self.steps or 1), 1.0))) / 2
        return [rate * share for rate in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch, "steps_per_epoch": self.steps_per_epoch}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        stretch = self.steps_per_epoch / state.get("steps_per_epoch", self.steps_per_epoch)
        is_stretched = self.follows_epochs and 0 < stretch < math.inf
        self.last_epoch = round(state["last_epoch"] * (stretch if is_stretched else 1))
        self._last_lr = self.get_lr()
        for group, rate in zip(self.optimizer.param_groups, self._last_lr, strict=True):
            group["lr"] = rate
