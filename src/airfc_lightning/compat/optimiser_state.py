"""Gathers what an optimiser kept for each tile of the first release into today's parameters."""

import logging
from collections.abc import Iterator, Sequence
from functools import cache, wraps
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor
from torch.optim import Optimizer

from airfc_lightning.errors import require

State = dict[str, Any]

# An optimiser keeps these once for a parameter, and all else for each of its entries.
SCALAR_STATE = ("step", "mu_product", "eta", "mu")
# The layers whose present weights came from the first release.
released_layers: WeakSet[Any] = WeakSet()

logger = logging.getLogger(__name__)


class Slot(NamedTuple):
    """A parameter of the first release.

    Attributes:
        parameter: the one that holds it today.
        is_sent: which tiles had one each; ``None`` if it was not a tile's.
    """

    parameter: Tensor
    shape: torch.Size
    is_sent: Tensor | None = None


class Tiles:
    """The parameters of a layer's tiles, given its entries in a ``state`` of today's format."""

    def __init__(self, layer: Any, state: State, prefix: str = "") -> None:
        is_sent, setting = state[f"{prefix}is_sent"], layer.medium.setting
        is_shared = state[f"{prefix}medium.setting"].ndim == setting.ndim - (
            not layer.shares_surface
        )
        own = {name: one for name, one in layer.named_parameters() if one is not layer.bias}
        medium = [name for name in own if name.startswith("medium.")]
        self.places = {id(parameter): place for place, parameter in enumerate(own.values())}
        self.slots = [
            Slot(own[name], state[prefix + name].shape[each:], is_sent if each else None)
            for tile in range(int(is_sent.sum()))
            for name in ("precoders", "power.log_share", *medium, "combiners")
            if (each := not (is_shared and name in medium)) or not tile
        ]

    def are_alike(self, group: Sequence[Tensor]) -> bool:
        """Whether only their order tells the precoders in ``group`` from the combiners."""
        held = set(map(id, group))
        precoder, share, combiner = self.slots[0], self.slots[1], self.slots[-1]
        return (
            held >= {id(precoder.parameter), id(combiner.parameter)}
            and id(share.parameter) not in held
            and precoder.shape == combiner.shape
            and sum(slot.parameter is precoder.parameter for slot in self.slots) > 1
        )


def expect_released_optimiser(layer: Any) -> None:
    """Let an optimiser that holds the parameters of ``layer`` load the first release's state."""
    released_layers.add(layer)
    _extend_optimisers()


def migrated(saved: State, groups: Sequence[State], layers: Sequence[Tiles]) -> State | None:
    """An optimiser's ``saved`` state for today's ``groups``; ``None`` if it cannot be matched."""
    held = [list(_released_order(group["params"], layers)) for group in groups]
    if list(map(len, held)) != [len(group["params"]) for group in saved["param_groups"]]:
        return None
    found: dict[int, list[tuple[State, Slot]]] = {}
    for group, slots in zip(saved["param_groups"], held, strict=True):
        for number, slot in zip(group["params"], slots, strict=True):
            found.setdefault(id(slot.parameter), []).append((saved["state"].get(number, {}), slot))
    trained = [id(parameter) for group in groups for parameter in group["params"]]
    if found.keys() != set(trained) or not all(map(_can_merge, found.values())):
        return None
    if saved["state"] and any(one.are_alike(group["params"]) for one in layers for group in groups):
        logger.warning(
            "The saved optimiser does not say which moments are a precoder's and which a "
            "combiner's. They are matched in the order of parameters(); if you listed them "
            "otherwise, load the weights alone."
        )
    numbers = {key: number for number, key in enumerate(trained)}
    state = {number: _merged(found[key]) for key, number in numbers.items()}
    return saved | {
        "state": {number: entries for number, entries in state.items() if entries},
        "param_groups": [
            {key: value for key, value in old.items() if key != "param_names"}
            | {"params": [numbers[id(parameter)] for parameter in new["params"]]}
            for old, new in zip(saved["param_groups"], groups, strict=True)
        ],
    }


def gather(values: Sequence[Tensor], is_sent: Tensor, repeats: bool = False) -> Tensor:
    """The sent tiles' values in one tensor; the others get zero, or repeat the first."""
    gathered = values[0].expand(len(is_sent), *values[0].shape).clone()
    if not repeats:
        gathered.zero_()
    gathered[is_sent.to(gathered.device)] = torch.stack(list(values))
    return gathered


@cache
def _extend_optimisers() -> None:
    """Lightning builds optimisers after the weights load, and PyTorch hooks only existing ones."""
    load = Optimizer.load_state_dict

    @wraps(load)
    def load_state_dict(self: Optimizer, state_dict: State) -> None:
        load(self, _loadable(state_dict, self.param_groups))

    Optimizer.load_state_dict = load_state_dict  # type: ignore[method-assign]


def _loadable(saved: State, groups: Sequence[State]) -> State:
    held = {id(parameter) for group in groups for parameter in group["params"]}
    layers = [
        Tiles(layer, layer.state_dict())
        for layer in released_layers
        if any(id(own) in held and own is not layer.bias for own in layer.parameters())
    ]
    if not layers or _is_todays(saved, groups):
        return saved
    state = migrated(saved, groups, layers)
    require(
        state is not None,
        "The saved optimiser held each tile's parameters apart, and cannot be matched to this one."
        "\nUse the same groups, in the order of parameters(), or load the weights alone with "
        "load_state_dict.",
    )
    return state or saved


def _is_todays(saved: State, groups: Sequence[State]) -> bool:
    """A tile's moments have one axis fewer than today's parameters."""
    numbers, parameters = (
        [own["params"] for own in one] for one in (saved["param_groups"], groups)
    )
    return list(map(len, numbers)) == list(map(len, parameters)) and all(
        moment.ndim == parameter.ndim
        for pair in zip(numbers, parameters, strict=True)
        for number, parameter in zip(*pair, strict=True)
        for moment in _moments(saved["state"].get(number, {})).values()
    )


def _released_order(group: Sequence[Tensor], layers: Sequence[Tiles]) -> Iterator[Slot]:
    """What the code that listed ``group`` listed then: a layer's parameters came tile by tile."""
    owners = {key: layer for layer in layers for key in layer.places}
    runs: list[list[Tensor]] = []
    for last, parameter in zip([None, *group], group, strict=False):
        places = owners[id(parameter)].places if id(parameter) in owners else {}
        if id(last) in places and places[id(last)] < places[id(parameter)]:
            runs[-1].append(parameter)
        else:
            runs.append([parameter])
    for run in runs:
        if layer := owners.get(id(run[0])):
            yield from (slot for slot in layer.slots if id(slot.parameter) in map(id, run))
        else:
            yield Slot(run[0], run[0].shape)


def _moments(entries: State) -> dict[str, Tensor]:
    return {k: v for k, v in entries.items() if torch.is_tensor(v) and k not in SCALAR_STATE}


def _can_merge(tiles: list[tuple[State, Slot]]) -> bool:
    """All were trained or none, by an optimiser that treats each entry by itself."""
    return all(
        entries.keys() == tiles[0][0].keys()
        and all(moment.shape == slot.shape for moment in _moments(entries).values())
        for entries, slot in tiles
    )


def _merged(tiles: list[tuple[State, Slot]]) -> State:
    first, slot = tiles[0]
    if slot.is_sent is None:
        return first
    return first | {
        key: gather([entries[key] for entries, _ in tiles], slot.is_sent) for key in _moments(first)
    }
