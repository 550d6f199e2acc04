"""Brings a checkpoint of the first release's converted layers to today's format."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.compat.tiled_layers import State, gather, is_released, migrate_state
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.errors import require
from airfc_lightning.training.recipe import Recipe, surface_parameters

# An optimiser keeps these once for a parameter, and all else for each of its entries.
SCALAR_STATE = ("step", "mu_product", "eta", "mu")

# A parameter of today, and which tiles are sent if the release had one of it for each.
Slot = tuple[Tensor, Tensor | None]


def converted_layers(module: nn.Module) -> dict[str, ConvertedLayer]:
    """Each converted layer, under every prefix that it has in a state dict."""
    named = module.named_modules(remove_duplicate=False)
    return {f"{name}.": part for name, part in named if isinstance(part, ConvertedLayer)}


def migrate_checkpoint(
    checkpoint: dict[str, Any], module: nn.Module, recipe: Recipe | None = None
) -> None:
    """Rewrite the weights and, given the ``recipe`` that grouped them, the optimiser's state."""
    state = checkpoint.get("state_dict", {})
    layers = {at: layer for at, layer in converted_layers(module).items() if is_released(state, at)}
    if not layers:
        return
    checkpoint["state_dict"] = state = dict(state)
    for prefix, layer in layers.items():
        migrate_state(layer, state, prefix)
    if recipe is not None and checkpoint.get("optimizer_states"):
        groups = recipe.groups(module.parameters(), surface_parameters(module))
        slots = list(_released_order(module, layers, state))
        checkpoint["optimizer_states"] = [
            _gathered(saved, groups, slots) for saved in checkpoint["optimizer_states"]
        ]


def _released_order(
    module: nn.Module, layers: dict[str, ConvertedLayer], state: State
) -> Iterator[Slot]:
    """One slot for each parameter of the release, in the order of its ``parameters()``."""
    by_first = {id(layer.precoders): (prefix, layer) for prefix, layer in layers.items()}
    tiled = {id(own) for one in layers.values() for own in one.parameters() if own is not one.bias}
    for parameter in module.parameters():
        if id(parameter) not in tiled:
            yield parameter, None
        elif id(parameter) in by_first:
            prefix, layer = by_first[id(parameter)]
            is_sent, setting = state[f"{prefix}is_sent"], layer.medium.setting
            one_setting = setting.ndim - (not layer.shares_surface)
            is_shared = state[f"{prefix}medium.setting"].ndim == one_setting
            for tile in range(int(is_sent.sum())):
                yield layer.precoders, is_sent
                yield layer.power.log_share, is_sent
                if not (is_shared and tile):
                    yield setting, None if is_shared else is_sent
                yield layer.combiners, is_sent


def _gathered(saved: State, groups: list[State], slots: list[Slot]) -> State:
    members = [{id(parameter) for parameter in group["params"]} for group in groups]
    held = [[slot for slot in slots if id(slot[0]) in ids] for ids in members]
    if list(map(len, held)) != [len(group["params"]) for group in saved["param_groups"]]:
        return saved  # Other parameters were trained: the weights still serve, but no resume does.
    found: dict[int, list[tuple[State, Tensor | None]]] = {}
    for group, own in zip(saved["param_groups"], held, strict=True):
        for number, (parameter, is_sent) in zip(group["params"], own, strict=True):
            found.setdefault(id(parameter), []).append((saved["state"].get(number, {}), is_sent))
    trained = [id(parameter) for group in groups for parameter in group["params"]]
    numbers = {key: number for number, key in enumerate(trained)}
    state = {number: _merged(found[key]) for key, number in numbers.items()}
    return saved | {
        "state": {number: entries for number, entries in state.items() if entries},
        "param_groups": [
            old | {"params": [numbers[id(parameter)] for parameter in new["params"]]}
            for old, new in zip(saved["param_groups"], groups, strict=True)
        ],
    }


def _merged(tiles: list[tuple[State, Tensor | None]]) -> State:
    first, is_sent = tiles[0]
    if is_sent is None:
        return first
    require(
        all(tile.keys() == first.keys() for tile, _ in tiles),
        "The checkpoint's optimiser trained only some tiles of a layer, which it now cannot. "
        "Load the state dict alone.",
    )
    return {
        key: gather([tile[key] for tile, _ in tiles], is_sent)
        if torch.is_tensor(value) and key not in SCALAR_STATE
        else value
        for key, value in first.items()
    }
