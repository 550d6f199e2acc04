"""Swaps modules inside a model, and swaps them back for a state dict that holds them digital."""

import logging
from collections import Counter
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

logger = logging.getLogger(__name__)


def replace_modules(model: nn.Module, replacements: Mapping[Any, nn.Module]) -> nn.Module:
    """Swap each module in place, under every name that it has. It gives the new root."""
    for parent in list(model.modules()):
        for name, child in parent._modules.items():
            if child in replacements:
                parent._modules[name] = replacements[child]
    return replacements.get(model, model)


def save_aliases_apart(model: nn.Module, layers: Mapping[Any, nn.Module]) -> None:
    """Make the state dict hold copies of layers with several names, as safetensors demands."""
    names = Counter(module for _, module in model.named_modules(remove_duplicate=False))
    for layer in layers.values():
        if names[layer] > 1:
            layer.register_state_dict_post_hook(_copy_entries)


def allow_digital_state(model: nn.Module, replaced: Mapping[Any, nn.Module]) -> None:
    """Let a state dict in which these layers are digital put them back; they lose their weights."""
    for layer, stand_in in replaced.items():
        vars(stand_in)["_digital_shell"] = _Shell(layer)
    for parent in model.modules():
        if any(child in replaced.values() for child in parent.children()):
            parent.register_load_state_dict_pre_hook(_put_back_digital)


class _Shell:
    """A digital layer without the memory of its parameters."""

    def __init__(self, layer: nn.Module) -> None:
        for part in layer.modules():
            for name, own in list(part.named_parameters(recurse=False)):
                part._parameters[name] = nn.Parameter(own.detach().to("meta"), own.requires_grad)
        self.layer: nn.Module | None = layer

    def __getstate__(self) -> dict[str, Any]:
        # PyTorch refuses to pickle a parametrised layer.
        return {"layer": None if self.layer is None or is_parametrized(self.layer) else self.layer}

    def filled(self, state: Mapping[str, Any], prefix: str, like: Any) -> nn.Module | None:
        """The layer with room for its parameters, if ``state`` has them all."""
        layer = self.layer
        if layer is None or any(prefix + key not in state for key, _ in layer.named_parameters()):
            return None
        for part in layer.modules():
            for name, own in list(part.named_parameters(recurse=False)):
                if own.is_meta:
                    room = own.new_zeros(own.shape, dtype=like.dtype, device=like.device)
                    part._parameters[name] = nn.Parameter(room, own.requires_grad)
        return layer.to(like.device)


def _put_back_digital(parent: nn.Module, state: Mapping[str, Any], prefix: str, *_: Any) -> None:
    for name, child in parent._modules.items():
        if child is None or (shell := vars(child).get("_digital_shell")) is None:
            continue
        like = getattr(child, "out_proj", child).weight
        if (layer := shell.filled(state, f"{prefix}{name}.", like)) is not None:
            parent._modules[name] = layer.train(child.training)
            logger.warning(
                "%s is digital in this state dict, so it is put back. Make any optimiser anew.",
                prefix + name,
            )


def _copy_entries(_: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    for key, value in state.items():
        if key.startswith(prefix) and type(value) is Tensor:
            state[key] = value.clone()
