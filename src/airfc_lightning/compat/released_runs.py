"""Brings a checkpoint of the first release to today's format."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from airfc_lightning.compat.optimiser_state import State, Tiles, migrated
from airfc_lightning.compat.tiled_layers import OpensEarlierLayouts, is_released, migrate_state


def converted_layers(module: nn.Module) -> dict[str, Any]:
    """Each converted layer, under every prefix that it has in a state dict."""
    named = module.named_modules(remove_duplicate=False)
    return {f"{name}.": part for name, part in named if isinstance(part, OpensEarlierLayouts)}


def migrated_weights(checkpoint: State, module: nn.Module) -> State:
    """A copy of the checkpoint's state dict, as ``module`` would save it."""
    state = dict(checkpoint.get("state_dict", {}))
    for prefix, layer in converted_layers(module).items():
        migrate_state(layer, state, prefix)
    return state


def migrate_training(checkpoint: State, module: nn.Module, groups: Sequence[State]) -> None:
    """Rewrite the checkpoint of a run whose optimiser has these parameter ``groups``."""
    # The release had no scheduler; its position is the epoch.
    if checkpoint.get("lr_schedulers") == [] and checkpoint.get("curves"):
        steps, epochs = checkpoint["global_step"], len(checkpoint["curves"])
        checkpoint["lr_schedulers"] = [{"last_epoch": steps, "steps_per_epoch": steps / epochs}]
    old = checkpoint.get("state_dict", {})
    layers = {at: layer for at, layer in converted_layers(module).items() if is_released(old, at)}
    if layers and groups and checkpoint.get("optimizer_states"):
        state = migrated_weights(checkpoint, module)
        tiles = [Tiles(layer, state, prefix) for prefix, layer in layers.items()]
        optimisers = [migrated(saved, groups, tiles) for saved in checkpoint["optimizer_states"]]
        # Otherwise the weights still serve, and only an optimiser that loads its state refuses.
        if all(optimisers):
            checkpoint |= {"state_dict": state, "optimizer_states": optimisers}


def stored_task(checkpoint: State) -> State:
    """The fields of a run's task. The release stored none, and had only its own image sets."""
    if "task" in checkpoint:
        return dict(checkpoint["task"])
    size, state = checkpoint["config"]["data"].get("image_size") or 28, checkpoint["state_dict"]
    return {
        "input_shape": (state["network.conv.weight"].shape[1], size, size),
        "classes": tuple(map(str, range(len(state["network.head.weight"])))),
    }


def fill_trained_uses(power: Any, batch_size: int) -> None:
    """The release did not store a batch's channel uses, and took one for each sample."""
    power.trained_uses = power.trained_uses or batch_size


class OpensUncountedTraining(nn.Module):
    """Lets a link's budget load a state of the first release, which counted no channel uses."""

    def _load_from_state_dict(self, state: State, prefix: str, *others: Any) -> None:
        # So far below zero that the count stays negative however long training goes on.
        state.setdefault(f"{prefix}_extra_state", torch.tensor([0, -(2**62), 0]))
        super()._load_from_state_dict(state, prefix, *others)
