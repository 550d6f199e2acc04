"""From settings to a recipe."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer

from airfc_lightning.config.plugins import arguments_for, locate, takes
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.errors import InputError, first_line
from airfc_lightning.training.recipe import Recipe

# A probed gradient is noisy, and phases have far to go.
PROBED_SURFACE_RATE = 0.05


def build_recipe(settings: RunSettings) -> Recipe:
    """The optimiser and its schedule."""
    section = settings.optimizer
    kind = locate("optimizer", section.target)
    arguments = arguments_for("optimizer", kind, section.options, {"lr": section.lr})
    # PyTorch's other kernels, and Lightning's gradient clipping, exclude the fused one.
    excluded = settings.trainer.model_extra or {"foreach", "differentiable"} & set(arguments)
    may_fuse = takes("optimizer", section, "fused") and not excluded
    surface_rate = PROBED_SURFACE_RATE if settings.probes else None
    return Recipe(
        optimizer=partial(_make_optimizer, kind, arguments, may_fuse),
        learning_rate=section.lr,
        cosine=section.schedule == "cosine",
        decay_epochs=section.decay_epochs,
        power_penalty=settings.penalty.power,
        surface_penalty=settings.penalty.surface,
        surface_rate=surface_rate if section.surface_lr is None else section.surface_lr,
    )


def _make_optimizer(
    kind: Callable[..., Optimizer], arguments: dict[str, Any], may_fuse: bool, groups: list[Any]
) -> Optimizer:
    parameters = (parameter for group in groups for parameter in group["params"])
    # The fused kernel makes one pass over all parameters, where the default makes ten for each.
    fused = {"fused": True} if may_fuse and all(map(torch.is_floating_point, parameters)) else {}
    try:
        return kind(groups, **arguments, **fused)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"optimizer: {first_line(error)}") from error
