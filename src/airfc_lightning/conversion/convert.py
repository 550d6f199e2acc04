"""``convert``: a copy of a model whose chosen layers are calibrated, replaced and solved."""

import sys
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import torch
from torch import nn

from airfc_lightning.channels.source import Channel
from airfc_lightning.choices import FineTune, Objective, TransceiverName
from airfc_lightning.conversion.attention import SplitAttention
from airfc_lightning.conversion.batches import Batches, batches_for, samples_in
from airfc_lightning.conversion.calibration import Loss, calibrate, warn_of_few_rows
from airfc_lightning.conversion.constraints import warn_of_lost_rules
from airfc_lightning.conversion.copying import copy_model
from airfc_lightning.conversion.layer_kinds import has_basic_view, is_basic
from airfc_lightning.conversion.learnt_weight import LearntWeightLayer
from airfc_lightning.conversion.patterns import values_by_layer
from airfc_lightning.conversion.placing import on_device_of
from airfc_lightning.conversion.replacing import (
    allow_digital_state,
    replace_modules,
    save_aliases_apart,
)
from airfc_lightning.conversion.selection import (
    Selector,
    attention_of,
    is_optional,
    select_layers,
    staying_digital,
    warn_of_digital,
)
from airfc_lightning.conversion.self_check import require_same
from airfc_lightning.conversion.separate_layer import separated
from airfc_lightning.conversion.stand_in import StandIn
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.conversion.trial import ReachedInto, blaming, unused_layers
from airfc_lightning.errors import InputError, require
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.link.transceivers import transceiver_named
from airfc_lightning.link.transmitters import TransmitterChoice
from airfc_lightning.physical.medium import Medium
from airfc_lightning.progress import progress_bar
from airfc_lightning.seeding import derive_seed
from airfc_lightning.solvers.joint import JointSolver
from airfc_lightning.solvers.preparing import simulated
from airfc_lightning.solvers.solver import Solver

# A conversion of this many tiles shows its progress even in a log file.
LONG_TILES = 1000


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
    share_surface: bool | None = None,
    seed: int = 0,
    loss: Loss | None = None,
    fold: bool = True,
    progress: bool | None = None,
    transceiver: TransceiverName = "full",
    fine_tune: FineTune = "link",
    uses: int = 1,
    transmitters: TransmitterChoice | Mapping[str, TransmitterChoice] = 1,
) -> nn.Module:
    """A copy of ``model`` whose chosen layers run over the air, with the noise on.

    One warning names whatever holds a weight matrix and stays digital unasked. Before solving, the
    copy must give the original's outputs on one batch, with exact weights and no noise; otherwise
    the first layer that differs is named.

    Args:
        model: the digital model, which is left unchanged.
        medium: the link; each layer gets its own copy and surface setting. A bare channel means
            the paper's medium. This, ``power_db`` and ``noise_db`` also take a dict from names or
            patterns to values, in which a layer takes the first match. A pattern that matches no
            layer is refused, and any other that no layer takes draws a warning.
        calibration: a few batches of training data: a tensor, or an iterable of tensors, of
            ``(inputs, labels)`` pairs, of dicts of keyword arguments, or of ``Inputs``.
        layers: the linear layers, convolutions and registered kinds to convert: names, shell
            patterns, or a predicate of ``(name, layer)``. An ``nn.MultiheadAttention`` has the
            layers ``q_proj``, ``k_proj``, ``v_proj`` and ``out_proj``.
        exclude: those of them to keep digital. An ``out_proj`` keeps its whole attention so.
        power_db: the mean power of one channel use, in dB.
        noise_db: σ² per antenna in dB; ``-inf`` is noiseless, and ``None`` takes the channel's.
        objective: ``weights``, ``activations``, or ``task`` for a model that returns logits.
        solver: ``JointSolver()`` by default.
        tile: the most outputs and complex inputs in a tile; by default ``(n_rx, n_tx)``, times
            the subcarriers and ``uses``.
        share_surface: whether all tiles of a layer use one surface setting; by default only
            with the full transceiver.
        seed: fixes the noise.
        loss: for ``task``, maps ``(outputs, batch)`` to a loss or to the outputs that matter.
        fold: compute each layer as one weight plus noise, which is the same in distribution as
            sending symbol by symbol, and faster.
        progress: whether to show a bar; by default in a terminal, or if there are many tiles.
        transceiver: ``full``, ``diagonal`` or ``scalar``: the form of each tile's F1 and F2.
        fine_tune: what training moves. ``link``: F1, F2 and the surface. ``weights``, which is
            quicker: each layer's weight, for which F1 and F2 are solved again every 50 calls and
            before any evaluation.
        uses: the channel uses in time that each tile takes, on each of the channel's subcarriers.
        transmitters: the separate devices that hold a linear layer's inputs: a number of equal
            ones, or a list of :class:`Transmitter`. It takes a dict, as ``medium`` does.

    Example:
        >>> model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 3))
        >>> inputs = torch.randn(64, 8)
        >>> air = convert(model, RicianChannel(8, 8, elements=32), inputs, layers="0")
        >>> air(inputs).shape
        torch.Size([64, 3])
    """
    require(
        objective in get_args(Objective),
        f"objective={objective!r} must be one of {', '.join(get_args(Objective))}.",
    )
    require(fine_tune in get_args(FineTune), f"fine_tune={fine_tune!r} must be link or weights.")
    require(loss is None or objective == "task", "loss is used only by objective='task'. Add that.")
    require(
        tile is None or (len(tile) == 2 and min(tile) >= 1), f"tile={tile} needs two sizes ≥ 1."
    )
    kind = transceiver_named(transceiver)
    selection, plans = select_layers(model, layers, exclude), {}
    given: dict[str, Any] = {"medium": medium, "power_db": power_db, "noise_db": noise_db}
    given["transmitters"] = transmitters
    for name, values in values_by_layer(model, selection.names, **given).items():
        if missing := [key for key in given if key not in values]:
            require(
                is_optional(model, name),
                f"{missing[0]} has no entry for the layer {name!r}. Add it, or a '*' entry.",
            )
            continue
        devices = values.pop("transmitters")
        plan = LinkPlan(
            medium=simulated(values.pop("medium")),
            solver=solver or JointSolver(),
            objective=objective,
            tile=tile,
            share_surface=kind.mixes if share_surface is None else share_surface,
            transceiver=kind,
            seed=seed,
            fold=fold,
            stand_in=LearntWeightLayer if fine_tune == "weights" else None,
            uses=uses,
            **values,
        )
        plans[name] = separated(plan, name, model, devices)
    require(
        bool(plans),
        f"medium, power_db or noise_db has no entry for {selection.names[0]!r}. Add it, or '*'.",
    )
    batches = list(batches_for(model, calibration))
    require(bool(batches), "calibration is empty. Give a few batches of training data.")
    return convert_by_plan(
        model, plans, batches, loss=loss, progress=progress, declined=selection.declined
    )


def convert_by_plan(
    model: nn.Module,
    plans: Mapping[str, LinkPlan],
    batches: Sequence[Any],
    solves: bool = True,
    *,
    loss: Loss | None = None,
    progress: bool | None = False,
    declined: set[str] | None = None,
) -> nn.Module:
    """A copy of ``model`` with each named layer calibrated, replaced and, if asked, solved.

    With no batches, the layers are left empty for a state dict to fill.

    Args:
        declined: what may stay digital without a warning; by default whatever has no plan.
    """
    if declined is None:
        declined = set(staying_digital(model, plans, set()))
    with torch.inference_mode(False):
        batches = [on_device_of(model, batch) for batch in batches]
        while unfit := (draft := _Draft(model, plans)).assemble(batches, loss):
            for name in sorted(unfit):
                require(is_optional(model, name) and len(unfit) < len(plans), unfit[name])
            plans = {name: plan for name, plan in plans.items() if name not in unfit}
            del draft
        warn_of_digital(model, staying_digital(model, plans, declined))
        if batches:
            warn_of_lost_rules(model, plans)
            warn_of_few_rows(draft.stand_ins, draft.rows)
        if solves:
            _solve(draft.stand_ins, progress)
    return draft.model


class _Draft:
    """A copy of a model, and an empty stand-in for each planned layer."""

    def __init__(self, model: nn.Module, plans: Mapping[str, LinkPlan]) -> None:
        self.owners = {name: attention_of(model, name) for name in plans}
        model = _copy(model, [name for name, owner in self.owners.items() if owner is None])
        _turn_off_fused_paths(model)
        owners = {model.get_submodule(own) for own in self.owners.values() if own is not None}
        self.splits = {
            own: SplitAttention(own) for own in owners if isinstance(own, nn.MultiheadAttention)
        }
        self.model = replace_modules(model, self.splits)
        self.rows: dict[str, int] = {}
        self.stand_ins = {
            name: _stand_in(name, self.model.get_submodule(name), plan)
            for name, plan in plans.items()
        }

    def assemble(self, batches: Sequence[Any], loss: Loss | None) -> dict[str, str]:
        """Calibrate, and put the stand-ins in place; or say which layers are unfit, and why."""
        layers = {
            name: (self.model.get_submodule(name), own) for name, own in self.stand_ins.items()
        }
        if batches:
            doubted = {
                name: pair
                for name, pair in layers.items()
                if self.owners[name] is not None or not has_basic_view(pair[0])
            }
            try:
                unused = unused_layers(self.model, doubted, batches)
            except AttributeError as error:
                reason = f"The model reaches into an attention layer ({error}). Exclude it."
                if not (unfit := self._blamed(error.obj, reason)):
                    raise
                return unfit
            if unused:
                return {
                    name: f"The layer {name!r} was never called on the calibration batches: it is "
                    "unused, or its parent reads its weight directly. Exclude it."
                    for name in unused
                }
            self.rows = calibrate(self.model, layers, batches, loss=loss)
        replaced = dict(layers.values())
        original = self._original() if batches else None
        self.model = replace_modules(self.model, replaced)
        try:
            if original is not None:
                batch = next(filter(samples_in, batches), batches[0])
                with blaming(self.model, self.stand_ins):
                    require_same(self.model, original, {**replaced, **self.splits}, batch)
        except ReachedInto as error:
            if not (unfit := self._blamed(error.module, str(error))):
                raise
            return unfit
        save_aliases_apart(self.model, replaced)
        others = {layer: own for layer, own in replaced.items() if not is_basic(layer)}
        allow_digital_state(self.model, {**others, **self.splits})
        return {}

    def _original(self) -> nn.Module:
        """The digital model as calibration left it, in a copy, since a call may change a model."""
        given: dict[int, Any] = {id(own): own for own in self.model.parameters()}
        return copy_model(self.model, given | {id(own): was for was, own in self.splits.items()})

    def _blamed(self, module: object, reason: str) -> dict[str, str]:
        """The planned layers that are ``module``, or projections of it."""
        return {
            name: reason
            for name, owner in self.owners.items()
            if module is self.stand_ins[name]
            or (owner is not None and module is self.model.get_submodule(owner))
        }


def _copy(model: nn.Module, replaced: Collection[str]) -> nn.Module:
    """A deep copy, but for weights that only the layers about to be replaced hold."""
    holders = Counter(own for part in model.modules() for own in part.parameters(recurse=False))
    weights = (model.get_submodule(name)._parameters.get("weight") for name in replaced)
    lent = {
        id(own): own
        for own in weights
        if own is not None and holders[own] == 1 and not own.is_inference()
    }
    return copy_model(model, lent)


@cpu_by_default()
def _stand_in(name: str, layer: nn.Module, plan: LinkPlan) -> StandIn:
    try:
        plan.solver.check_link(plan.medium, plan.transceiver, plan.uses)
        kind = plan.stand_in or StandIn
        return kind(name, layer, replace(plan, seed=derive_seed(plan.seed, name)))
    except InputError as error:
        raise InputError(f"Layer {name!r}: {error}" if name else str(error)) from error


def _solve(layers: Mapping[str, StandIn], progress: bool | None) -> None:
    tiles = sum(layer.tiling.count for layer in layers.values())
    shown = (sys.stderr.isatty() or tiles >= LONG_TILES) if progress is None else progress
    with progress_bar("Converting", tiles, shown=shown) as bar:
        for name, layer in layers.items():
            bar.set_postfix_str(name, refresh=False)
            layer.refit()
            bar.update(layer.tiling.count)


def _turn_off_fused_paths(model: nn.Module) -> None:
    """In evaluation PyTorch's transformer encoder would skip its layers and read their weights."""
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoderLayer):
            module.activation_relu_or_gelu = 0
        elif isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False
