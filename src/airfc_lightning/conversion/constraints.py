"""Weights that are pruned, normalised or tied. A link takes their values, but not the rule."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

# Hooks that do nothing but compute the weight or the bias before each call.
WEIGHT_HOOKS = (BasePruningMethod, WeightNorm, SpectralNorm)

logger = logging.getLogger(__name__)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put ``model`` in evaluation mode for a while."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, training in modes.items():
            module.training = training


def present_weights(layer: Any) -> tuple[Tensor, Tensor | None]:
    """The weight and bias of the layer's next call in evaluation."""
    with evaluating(layer), torch.no_grad():
        for hook in layer._forward_pre_hooks.values():
            if isinstance(hook, WEIGHT_HOOKS):  # What it left is stale after a step or a load.
                hook(layer, ())
        return layer.weight, getattr(layer, "bias", None)


def learns(layer: nn.Module, name: str) -> bool:
    """Whether training moves the layer's ``weight`` or ``bias``, or what that is computed from."""
    if (own := layer._parameters.get(name)) is not None:
        return own.requires_grad
    sources = (f"{name}_", f"parametrizations.{name}.")
    parts = [own for key, own in layer.named_parameters() if key.startswith(sources)]
    return any(own.requires_grad for own in parts or [getattr(layer, name)])


def warn_of_lost_rules(model: nn.Module, names: Iterable[str]) -> None:
    """One warning for the layers whose training obeys a rule that their links will not."""
    holders = Counter(own for part in model.modules() for own in part.parameters(recurse=False))
    modules = dict(model.named_modules())
    listed = [
        f"{name or 'the model itself'} ({key} {rule})"
        for name in names
        for key in ("weight", "bias")
        if name in modules
        and (rule := _rule(modules[name], key, holders))
        and learns(modules[name], key)
    ]
    if listed:
        logger.warning(
            "These layers are converted with their present values, and fine-tuning would move them "
            "freely: %s. To keep the rule in fine-tuning, freeze or exclude them.",
            ", ".join(listed),
        )


def _rule(layer: nn.Module, key: str, holders: Counter[nn.Parameter]) -> str | None:
    if (own := layer._parameters.get(key)) is not None:
        return (
            "tied" if holders[own] > 1 else "with a gradient hook" if own._backward_hooks else None
        )
    if f"{key}_mask" in layer._buffers:
        return "pruned"
    is_computed = any(name.startswith(f"{key}_") for name in layer._parameters)
    return "reparametrised" if is_computed or is_parametrized(layer, key) else None
