"""Puts a run's teacher over the air, calibrated on the run's training data."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import nn
from torchmetrics import Metric

from airfc_lightning.conversion.batches import run
from airfc_lightning.conversion.convert import convert_by_plan
from airfc_lightning.conversion.copying import copy_model
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.errors import require


def convert_teacher(
    teacher: nn.Module, plans: Mapping[str, LinkPlan], batches: list[Any], solves: bool
) -> nn.Module:
    """``convert_by_plan``, also for a ``LightningModule`` whose batches only its steps can read."""
    if not isinstance(teacher, LightningModule) or forward_takes(teacher, batches[0]):
        return convert_by_plan(teacher, plans, batches, solves)
    require(
        all(plan.objective != "task" for plan in plans.values()),
        "solver.objective=task needs a forward() from a batch's first item to the outputs, and "
        f"{type(teacher).__name__} has none. Define it, or use solver.objective=activations.",
    )
    inner = {f"module.{name}": plan for name, plan in plans.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*self.log.*not registered")
        stepper = convert_by_plan(Stepper(teacher), inner, [*map(as_keywords, batches)], solves)
    for metric in stepper.modules():
        if isinstance(metric, Metric):
            metric.reset()  # It has counted the calibration batches.
    return stepper.get_submodule("module")


class Stepper(nn.Module):
    """Runs a module on a whole batch, through one of its steps."""

    def __init__(self, module: LightningModule) -> None:
        super().__init__()
        self.module = module

    def forward(self, batch: Any, attention_mask: Any) -> Any:
        name = (
            "validation_step" if is_overridden("validation_step", self.module) else "training_step"
        )
        step = getattr(self.module, name)
        return step(*(batch, 0, 0)[: len(inspect.signature(step).parameters)])


def as_keywords(batch: Any) -> dict[str, Any]:
    """The stepper's arguments, with the mask where calibration looks for one."""
    mask = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    return {"batch": batch, "attention_mask": mask}


@torch.no_grad()
def forward_takes(module: LightningModule, batch: Any) -> bool:
    """Whether the module can be called on the batch's inputs."""
    try:
        run(copy_model(module).eval(), batch)
    except Exception:  # The user's forward has its own arguments, or there is none.
        return False
    return True
