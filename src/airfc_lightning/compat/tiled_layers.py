"""Opens converted layers that were saved in another layout, such as the first release's.

That release kept a module for each tile, under ``tiles.N``, and tiled a grouped layer as one band.
"""

import logging
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias, get_args

import torch
from torch import Tensor, nn

from airfc_lightning.choices import Objective
from airfc_lightning.compat.deferred import when_filled
from airfc_lightning.compat.optimiser_state import (
    State,
    expect_released_optimiser,
    gather,
    released_layers,
)
from airfc_lightning.errors import require

# A ConvertedLayer and its Tiling, which this package lies below and cannot import.
Layer: TypeAlias = Any
Tiling: TypeAlias = Any

# What each tile had of its own, and the tensor that now holds it for all of them.
STACKED = {
    "precoder.weight": "precoders",
    "combiner.weight": "combiners",
    "receive_gain": "receive_gain",
    "power.log_share": "power.log_share",
    "power.running_power": "power.running_power",
}
# Relative differences below this are float32's rounding.
ROUNDING = 1e-4
# A little fine-tuning moves ln(running_power) by a few hundredths, so smaller gaps tell nothing.
POWER_DRIFT = 0.1

logger = logging.getLogger(__name__)


def is_released(state: State, prefix: str) -> bool:
    """Whether the first release saved the layer at ``prefix``."""
    return f"{prefix}tiles.0.precoder.weight" in state


def migrate_state(layer: Layer, state: State, prefix: str, is_pickled: bool = False) -> None:
    """Rewrite the first release's entries for ``layer``, in ``state``, as today's.

    Args:
        is_pickled: whether the layer's objective and sharing are known to be the saved ones.
    """
    if not is_released(state, prefix):
        return
    name, tiles = f"The saved layer {prefix[:-1]!r}", _pop_tiles(state, prefix)
    sizes = len(tiles[0]["combiner.weight"]), tiles[0]["precoder.weight"].shape[1]
    tiling = layer.cut(sizes, bands=1)
    ones = layer.view.matrix(torch.ones_like(layer.digital_weight, device="cpu"))
    is_sent = tiling.cut_matrix(ones).abs().sum((1, 2)) > 0
    require(
        _has_same_weight(layer, state, prefix) and len(tiles) == int(is_sent.sum()),
        f"{name} has another shape or other groups than the model's. Build the model as it was.",
    )
    new = {
        today: gather([tile.pop(key) for tile in tiles], is_sent) for key, today in STACKED.items()
    }
    settings = [tile.pop("medium.setting") for tile in tiles]
    if is_pickled or (_are_equal(settings) and not (len(tiles) > 1 and layer.medium.tunable)):
        shares_surface = layer.shares_surface
    else:
        shares_surface = _are_equal(settings)
    new["medium.setting"] = settings[0] if shares_surface else gather(settings, is_sent, True)
    for key, value in tiles[0].items():
        require(
            key.endswith("_extra_state") or _are_equal([tile[key] for tile in tiles]),
            f"{name} has tiles that differ in {key}, and a layer now has one for all. "
            "Make them equal, or convert the digital model again.",
        )
        new[key] = value
    new |= {"is_sent": is_sent, "tuned_weight": torch.zeros(0, *sizes, 2)}
    state |= {prefix + key: value for key, value in new.items()}

    objective = layer.objective if is_pickled else _objective(layer, tiling, state, prefix)
    if objective != "task":
        state[f"{prefix}sensitivity"] = state[f"{prefix}sensitivity"][:0]
    checksum = _checksum(layer, state, prefix) + _is_tuned(new)
    state[f"{prefix}_extra_state"] = torch.tensor(
        [get_args(Objective).index(objective), checksum, tiling.bands, 0]
    )


def adopt_layout(layer: Layer, state: State, prefix: str) -> None:
    """Give ``layer`` the tiles, the sharing and the optional buffers that ``state`` has.

    Every module and parameter stays the same object, since optimisers and penalties hold them.
    """
    keys = "precoders", "combiners", "medium.setting", "_extra_state"
    if all(prefix + key in state for key in keys) and _has_same_weight(layer, state, prefix):
        precoders, combiners, setting, extra = (state[prefix + key] for key in keys)
        sizes = combiners.shape[1], precoders.shape[2]
        tiling = layer.cut(sizes, int(extra[2]))
        if tiling != layer.tiling:
            if tiling != layer.cut(layer.limits, tiling.bands):
                layer.limits = sizes
            layer.tiling = tiling
        one_setting = layer.medium.setting.shape[0 if layer.shares_surface else 1 :]
        layer.shares_surface = setting.ndim == len(one_setting)
        _fit_tensors(layer, one_setting)
    n_out, n_in = layer.tiling.outputs.block, layer.tiling.inputs.block
    # Which of these a layer has depends on its objective and its past.
    for name, columns in (("tuned_weight", n_in), ("sensitivity", n_out)):
        own = getattr(layer, name)
        _resize(own, len(state.get(prefix + name, own)), n_out, columns, 2)


def rebuild_pickled(layer: Layer) -> None:
    """Make ``layer``, as the first release pickled it, into today's form."""
    pickled = dict(vars(layer))
    old: Any = nn.Module()
    old.__setstate__(pickled)
    first, state = old.tiles[0], dict(old.state_dict())
    sizes = old.outputs.block, old.inputs.block
    plan = type(layer).plan_class(first.medium, 0.0, 0.0, old.solver, old.objective, sizes)
    layer.__dict__.clear()
    type(layer).__init__(layer, old.digital_weight, None, old.view, plan)
    layer.shares_surface = all(tile.medium is first.medium for tile in old.tiles)
    migrate_state(layer, state, "", is_pickled=True)
    layer.shares_surface = True  # As the first tile's medium is, until the state is loaded.
    del layer.bias
    layer.register_parameter("bias", old.bias)
    layer.power, layer.medium, layer.noise = first.power, first.medium, first.noise
    layer.precoders.requires_grad_(first.precoder.weight.requires_grad)
    layer.combiners.requires_grad_(first.combiner.weight.requires_grad)
    layer.load_state_dict(state)
    layer.train(old.training)
    hooks = ("_forward_", "_backward_", "_is_full_backward_hook")
    layer.__dict__.update({key: value for key, value in pickled.items() if key.startswith(hooks)})
    expect_released_optimiser(layer)


def is_solved(layer: Layer, state: State, prefix: str) -> bool:
    """Whether the tiles in a state of today's format are as the solver left them."""
    extra = state.get(f"{prefix}_extra_state")
    return extra is not None and int(extra[1]) == _checksum(layer, state, prefix)


def _pop_tiles(state: State, prefix: str) -> list[State]:
    start, tiles = f"{prefix}tiles.", dict[int, State]()
    for key in [key for key in state if key.startswith(start)]:
        number, _, rest = key.removeprefix(start).partition(".")
        tiles.setdefault(int(number), {})[rest] = state.pop(key)
    require(
        all(
            tile.keys() == tiles[0].keys() >= {*STACKED, "medium.setting"}
            for tile in tiles.values()
        )
        and all(prefix + key in state for key in ("mean", "covariance", "sensitivity")),
        f"The saved layer {prefix[:-1]!r} lacks some of its entries. Load all of them, or none.",
    )
    return [tiles[number] for number in sorted(tiles)]


def _objective(layer: Layer, tiling: Tiling, state: State, prefix: str) -> Objective:
    """The release did not store it, but only ``weights`` spent power on the inputs' mean."""
    if state[f"{prefix}sensitivity"].any():
        return "task"
    precoders, mean, covariance = (
        torch.view_as_complex(state[prefix + key].cpu().double())
        for key in ("precoders", "mean", "covariance")
    )
    columns = tiling.blocks()[1]
    centred = ((precoders @ covariance[columns]) * precoders.conj()).real.sum((1, 2))
    whole = centred + (precoders @ mean[columns].unsqueeze(-1)).abs().square().sum((1, 2))
    running = state[f"{prefix}power.running_power"].cpu()
    tells = (centred > 0) & (running > 0)
    to_centred, to_whole, gap = (
        float((one / other)[tells].log().abs().mean().nan_to_num())
        for one, other in ((running, centred), (running, whole), (whole, centred))
    )
    own: Objective = "weights" if layer.objective == "weights" else "activations"
    nearer: Objective = "weights" if to_whole < to_centred else "activations"
    miss = min(to_whole, to_centred)
    if nearer == own or miss < min(ROUNDING, gap / 10):
        return nearer
    chosen = nearer if gap > POWER_DRIFT and miss < gap / 5 else own
    if mean.any():
        logger.warning(
            "Fine-tuning has blurred whether the saved layer %r was solved for weights or for "
            "activations. Its transmit power suggests %s, and it is read as %s. To be sure, set "
            "the objective in convert to the one that it was saved with.",
            *(prefix[:-1], nearer, chosen),
        )
    return chosen


def _is_tuned(new: State) -> bool:
    """A solve leaves each tile at its full power, with combiner rows of unit energy."""
    energy = new["combiners"].cpu().double().square().sum((2, 3)).mean(1)
    return bool(new["power.log_share"].any() or ((energy[energy > 0] - 1).abs() > ROUNDING).any())


def _checksum(layer: Layer, state: State, prefix: str) -> int:
    """What the layer's checksum will be once it has loaded ``state``."""
    loaded = SimpleNamespace(
        precoders=state[f"{prefix}precoders"],
        combiners=state[f"{prefix}combiners"],
        medium=SimpleNamespace(setting=state[f"{prefix}medium.setting"]),
    )
    return int(type(layer).checksum(loaded))


def _fit_tensors(layer: Layer, one_setting: Sequence[int]) -> None:
    tiling, medium = layer.tiling, layer.medium
    tiles, n_out, n_in = tiling.count, tiling.outputs.block, tiling.inputs.block
    blocks = tiling.bands * tiling.inputs.count
    for tensor in (layer.receive_gain, layer.is_sent):
        _resize(tensor, tiles)
    for power in (layer.power, getattr(layer, "own_power", layer.power)):
        for tensor in (power.log_share, power.running_power):
            _resize(tensor, tiles, *tensor.shape[1:])
    _resize(layer.precoders, tiles, layer.widths[0], n_in, 2)
    _resize(layer.combiners, tiles, n_out, layer.widths[1], 2)
    _resize(layer.mean, blocks, n_in, 2)
    _resize(layer.covariance, blocks, n_in, n_in, 2)
    _resize(medium.setting, *(() if layer.shares_surface else (tiles,)), *one_setting)


def _resize(tensor: Tensor, *shape: int) -> None:
    if tensor.shape != shape:
        with torch.inference_mode(False):
            tensor.grad, tensor.data = None, tensor.new_zeros(shape)


def _has_same_weight(layer: Layer, state: State, prefix: str) -> bool:
    saved = state.get(f"{prefix}digital_weight", layer.digital_weight)
    return bool(saved.shape == layer.digital_weight.shape)


def _are_equal(tensors: Sequence[Tensor]) -> bool:
    return all(torch.equal(tensors[0], tensor) for tensor in tensors[1:])


class OpensEarlierLayouts(nn.Module):
    """Lets a converted layer load states and pickles whose tiles are laid out otherwise."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        released_layers.discard(self)
        if is_released(state, prefix):
            migrate_state(self, state, prefix)
            expect_released_optimiser(self)
        adopt_layout(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "tiles" in state["_modules"]:
            when_filled(self, rebuild_pickled)
