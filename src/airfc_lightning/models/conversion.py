"""Putting the layers of any PyTorch model over the air."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, get_args

import torch
from torch import nn

from airfc_lightning.channels.source import Channel
from airfc_lightning.choices import Objective
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.layers.patch_conv import PatchConv2d
from airfc_lightning.models.calibration import Batches, calibrate, each_batch, observing, run
from airfc_lightning.models.converted import ConvertedLayer, LinkPlan
from airfc_lightning.models.kinds import Convertible, view_of
from airfc_lightning.physical.air_linear import AirLinear
from airfc_lightning.physical.media import ParallelMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.seeding import derive_seed
from airfc_lightning.solvers.fit import simulated
from airfc_lightning.solvers.joint import JointSolver
from airfc_lightning.solvers.solver import Solver

Selector = str | Sequence[str] | Callable[[str, nn.Module], bool]

_PLAIN_FORWARDS = (nn.Linear.forward, nn.Conv2d.forward, ComplexLinear.forward, PatchConv2d.forward)


def convert(
    model: nn.Module,
    medium: Medium | Channel | Mapping[str, Medium | Channel],
    calibration: Batches,
    *,
    layers: Selector = "*",
    exclude: Selector = (),
    power_db: float | Mapping[str, float] = 10.0,
    noise_db: float | Mapping[str, float] | None = None,
    objective: Objective = "activations",
    solver: Solver | None = None,
    tile: tuple[int, int] | None = None,
    share_surface: bool = True,
    seed: int = 0,
) -> nn.Module:
    """A copy of ``model`` whose chosen layers run over the air, with the noise on.

    Args:
        medium: the link; each layer gets its own copy and surface setting. A bare channel means
            the paper's medium. This, ``power_db`` and ``noise_db`` also take a dict from names or
            patterns to values, in which a layer takes the first match.
        calibration: a few batches of training data: a tensor, or an iterable of tensors, of
            ``(inputs, labels)`` pairs, or of dicts of keyword arguments.
        layers: the ``nn.Linear``, ``nn.Conv2d`` and ``ComplexLinear`` layers to convert: names,
            shell patterns, or a predicate of ``(name, layer)``.
        exclude: those of them to keep digital.
        power_db: the mean power of one channel use.
        noise_db: σ² per antenna; ``-inf`` is noiseless, and ``None`` takes the channel's.
        objective: ``weights``, ``activations``, or ``task`` for a model that returns logits.
        solver: ``JointSolver()`` by default.
        tile: the most outputs and complex inputs in a channel use; ``(n_rx, n_tx)`` by default.
        share_surface: whether all tiles of a layer use one surface setting.
        seed: fixes the noise.
    """
    require(
        objective in get_args(Objective),
        f"objective={objective!r} must be one of {', '.join(get_args(Objective))}.",
    )
    require(
        tile is None or (len(tile) == 2 and min(tile) >= 1), f"tile={tile} needs two sizes ≥ 1."
    )
    plans = {}
    for name in select_layers(model, layers, exclude):
        link = _value_for(name, "medium", medium)
        plans[name] = LinkPlan(
            medium=ParallelMedium(link) if isinstance(link, Channel) else simulated(link),
            power_db=_value_for(name, "power_db", power_db),
            noise_db=_value_for(name, "noise_db", noise_db),
            solver=solver or JointSolver(),
            objective=objective,
            tile=tile,
            share_surface=share_surface,
            seed=seed,
        )
    batches = list(each_batch(calibration))
    require(bool(batches), "calibration is empty. Give a few batches of training data.")
    return convert_by_plan(model, plans, batches)


def select_layers(model: nn.Module, layers: Selector, exclude: Selector) -> list[str]:
    """The names of the chosen layers. A name or pattern that matches none is refused."""
    inside_links = {
        part for link in model.modules() if isinstance(link, AirLinear) for part in link.modules()
    }
    candidates = {
        name: module
        for name, module in model.named_modules()
        if isinstance(module, Convertible) and module not in inside_links
    }
    excluded = _matching(candidates, exclude)
    chosen = [name for name in _matching(candidates, layers) if name not in excluded]
    require(bool(chosen), "No layer is left to convert. Check layers and exclude.")
    for name in chosen:
        parent = model.get_submodule(name.rpartition(".")[0])
        require(
            not isinstance(parent, nn.MultiheadAttention),
            f"nn.MultiheadAttention reads the weight of {name!r} directly, so that layer would "
            "stay digital. Exclude '*out_proj'.",
        )
        layer = candidates[name]
        require(
            type(layer).forward in _PLAIN_FORWARDS
            and not (layer._forward_hooks or layer._forward_pre_hooks),
            f"The layer {name!r} has its own forward or hooks, which converting would drop. "
            "Exclude it, or remove the hooks.",
        )
    return chosen


def convert_by_plan(
    model: nn.Module, plans: Mapping[str, LinkPlan], batches: Sequence[Any], solves: bool = True
) -> nn.Module:
    """A copy of ``model`` with each named layer calibrated, replaced and, if asked, solved.

    With no batches, the layers are left empty for a state dict to fill.
    """
    with torch.inference_mode(False):
        model = copy.deepcopy(model)
        _turn_off_fused_paths(model)
        layers: dict[str, tuple[nn.Module, ConvertedLayer]] = {}
        for name, plan in plans.items():
            layer = model.get_submodule(name)
            assert isinstance(layer, Convertible)
            layers[name] = (
                layer,
                ConvertedLayer(
                    layer.weight,
                    layer.bias,
                    view_of(layer),
                    replace(plan, seed=derive_seed(plan.seed, name)),
                ).train(layer.training),
            )
        if batches:
            calibrate(model, layers, batches)
        stand_ins = dict(layers.values())
        for stand_in in stand_ins.values() if solves else ():
            stand_in.refit()
        # A layer may be registered under several names, and must be replaced under all.
        for name, module in list(model.named_modules(remove_duplicate=False)):
            if name and module in stand_ins:
                parent, _, attribute = name.rpartition(".")
                setattr(model.get_submodule(parent), attribute, stand_ins[module])
        model = stand_ins.get(model, model)
        if batches:
            _require_runs(model, batches[0])
    return model


def _matching(candidates: Mapping[str, nn.Module], selector: Selector) -> list[str]:
    if callable(selector):
        return [name for name, layer in candidates.items() if selector(name, layer)]
    patterns = [selector] if isinstance(selector, str) else selector
    for pattern in patterns:
        require(
            any(fnmatchcase(name, pattern) for name in candidates),
            f"No linear or convolution layer matches {pattern!r}. "
            f"The model has: {', '.join(list(candidates)[:30]) or 'none'}.",
        )
    return [name for name in candidates if any(fnmatchcase(name, pattern) for pattern in patterns)]


def _value_for(name: str, argument: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    for pattern, entry in value.items():
        if fnmatchcase(name, pattern):
            return entry
    raise InputError(f"{argument} has no entry for the layer {name!r}. Add it, or a '*' entry.")


def _turn_off_fused_paths(model: nn.Module) -> None:
    """In evaluation PyTorch's transformer encoder would skip its layers and read their weights."""
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoderLayer):
            module.activation_relu_or_gelu = 0
        elif isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False


def _require_runs(model: nn.Module, batch: Any) -> None:
    try:
        with observing(model, {}), torch.no_grad():
            run(model, batch)
    except AttributeError as error:
        raise InputError(
            f"The model reaches into a converted layer ({first_line(error)}), which cannot go "
            "over the air. Exclude the layer whose weight or sizes it reads."
        ) from error
