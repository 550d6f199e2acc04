"""Brings a user's batches to the device of their model."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from airfc_lightning.layers.wide import moved


def on_device_of(model: nn.Module, batch: Any) -> Any:
    """The batch on the model's device, unless the user has placed either in a way of their own.

    That is a model on several devices, or a batch that is partly there: sequences' lengths, for
    one, must stay on the CPU.
    """
    devices = {own.device for own in model.parameters()}
    if len(devices) != 1 or any(
        isinstance(own, Tensor) and own.device in devices for own in tree_leaves(batch)
    ):
        return batch
    return _sent(batch, devices.pop())


def _sent(batch: Any, device: torch.device) -> Any:
    def send(item: Any) -> Any:
        if isinstance(item, Tensor):
            return moved(item, device)
        if _moves_itself(item):
            return copy.copy(item).to(device)  # A tokeniser's output would move in place.
        if isinstance(item, Mapping) and device.type != "cpu":
            return _sent(dict(item), device)
        return item

    return tree_map(send, batch, is_leaf=_moves_itself)


def _moves_itself(item: Any) -> bool:
    return callable(getattr(item, "to", None)) and not isinstance(item, nn.Module)
