"""A converted layer whose inputs are on several transmitters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.choices import Budget
from airfc_lightning.conversion.layer_kinds import view_of
from airfc_lightning.conversion.passage import Passage
from airfc_lightning.conversion.selection import attention_of
from airfc_lightning.conversion.stand_in import StandIn
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.conversion.tiling import Split, Tiling
from airfc_lightning.conversion.views import LayerView, real_pairs
from airfc_lightning.errors import InputError, require
from airfc_lightning.layers.wide import moved, wide_anywhere
from airfc_lightning.link.power import SeparatePower
from airfc_lightning.link.separate import SeparateTransceiver, shared_among
from airfc_lightning.link.spreading import slots_on
from airfc_lightning.link.transmitters import Partition, TransmitterChoice
from airfc_lightning.physical.media import SimulatedMedium


def separated(
    plan: LinkPlan, name: str, model: nn.Module, transmitters: TransmitterChoice
) -> LinkPlan:
    """``plan`` for the layer ``name``, whose inputs are on these transmitters, or a refusal."""
    try:
        if type(transmitters) is int and transmitters == 1:
            shared_among(1, plan.transceiver, 1, plan.medium)
            return plan
        owner = attention_of(model, name)
        return _separated(plan, model.get_submodule(name if owner is None else owner), transmitters)
    except InputError as error:
        raise InputError(f"Layer {name!r}: {error}" if name else str(error)) from error


def _separated(plan: LinkPlan, layer: Any, transmitters: TransmitterChoice) -> LinkPlan:
    view = None if isinstance(layer, nn.MultiheadAttention) else view_of(layer)
    if view is None or not (type(view).rows is LayerView.rows and view.groups == 1):
        raise InputError(
            f"Several transmitters share the inputs of a linear layer, not of a "
            f"{type(layer).__name__}. Exclude it, or give it one transmitter.",
        )
    matrix = view.matrix(real_pairs(layer.weight))
    features = shared_among(transmitters, plan.transceiver, matrix.shape[1], plan.medium).partition
    if features is None:
        return plan
    require(
        plan.stand_in is None,
        f"link.transmitters={features.count} cannot be combined with fine_tune=weights, whose "
        "noise follows one budget. Use fine_tune=link.",
    )
    counts = features.inputs if matrix.is_complex() else [(n + 1) // 2 for n in features.inputs]
    symbols = replace(features, inputs=tuple(counts))
    plan.solver.check_link(plan.medium, kind := SeparateTransceiver(symbols), plan.uses)
    slots = slots_on(plan.medium, plan.uses).count
    tile = plan.tile or (_exact_outputs(symbols, plan.medium.n_rx, slots), sum(counts))
    require(
        tile[1] >= sum(counts),
        f"With several transmitters each tile takes all {sum(counts)} complex inputs, so "
        f"tile={tile} is too narrow. Use tile=({tile[0]}, {sum(counts)}).",
    )
    stand_in = partial(SeparateLayer, features=features.inputs)
    return replace(plan, transceiver=kind, tile=tile, stand_in=stand_in)


def _exact_outputs(symbols: Partition, n_rx: int, slots: int) -> int:
    """The most outputs of a tile that a rich channel computes exactly, were there no noise."""
    blocks = zip(symbols.inputs, symbols.antennas, strict=True)
    # Either the receiver can tell all inputs apart, or every device must reach every output.
    if sum(symbols.inputs) <= slots * n_rx and all(n <= slots * own for n, own in blocks):
        return slots * n_rx
    return slots * min(n_rx, *symbols.antennas)


@dataclass(frozen=True)
class PaddedTiling(Tiling):
    """A real layer's tiling that never pairs the inputs of two devices in one symbol.

    Attributes:
        features: each device's inputs. An odd number of them is followed by a zero.
    """

    features: tuple[int, ...]

    def cut_inputs(self, rows: Tensor) -> Tensor:
        return self._whole.cut_inputs(self._spread(rows))

    def cut_matrix(self, matrix: Tensor) -> Tensor:
        return self._whole.cut_matrix(self._spread(matrix))

    def join_matrix(self, tiles: Tensor) -> Tensor:
        parts = self._whole.join_matrix(tiles).split([n + n % 2 for n in self.features], -1)
        return torch.cat([own[:, :n] for own, n in zip(parts, self.features, strict=True)], -1)

    @property
    def _whole(self) -> Tiling:
        return Tiling((self.shape[0], 2 * self.inputs.size), 1, True, 1, self.outputs, self.inputs)

    def _spread(self, rows: Tensor) -> Tensor:
        parts = rows.split(list(self.features), -1)
        return torch.cat([nn.functional.pad(own, (0, own.shape[-1] % 2)) for own in parts], -1)


class SeparateLayer(StandIn):
    """Each device scales its own signal to its own budget, in every tile.

    The signals add up in the air, so the receiver cannot undo those gains: they are part of what
    the layer computes. It undoes only ``power``, the factor √P that all devices have in common.

    Attributes:
        own_power: each tile's and device's scaling, to its share of a budget of 1.
    """

    transceiver: SeparateTransceiver

    def __init__(
        self, name: str, layer: nn.Module, plan: LinkPlan, features: tuple[int, ...]
    ) -> None:
        self._features = features
        super().__init__(name, layer, plan)

    def lay_out(
        self, medium: SimulatedMedium, power_db: float, budget: Budget | None, bands: int = 0
    ) -> None:
        super().lay_out(medium, power_db, budget, bands)
        own = SeparatePower(0.0, budget, self.transceiver.partition, (self.tiling.count,))
        self.own_power = own.to(self.mean).requires_grad_(self.power.log_share.requires_grad)
        self.power.requires_grad_(False)

    def cut(self, limits: tuple[int, int], bands: int) -> Tiling:
        plain, symbols = super().cut(limits, bands), sum(self.transceiver.partition.inputs)
        if plain.inputs.size == symbols:
            return plain
        inputs = Split(symbols, 1, symbols)
        return PaddedTiling(plain.shape, 1, True, 1, plain.outputs, inputs, self._features)

    def stateful_parts(self) -> Sequence[nn.Module]:
        return *super().stateful_parts(), self.own_power

    def precoder_tiles(self, chunk: slice = slice(None), moments: Tensor | None = None) -> Tensor:
        plain, own = super().precoder_tiles(chunk), self.own_power
        gain = own.steady_gain() if moments is None else own.gain_for(self._amplitudes(moments))
        if not isinstance(gain, Tensor):
            return plain
        return plain * own.partition.on_antennas(gain[chunk], self.slots.count).unsqueeze(-1)

    def precoded_amplitudes(self, moments: Tensor) -> Tensor:
        return torch.ones_like(self.receive_gain)

    def note_solved(self, tiles: Tensor) -> None:
        """Keep the solver's ratios between the devices, with the tightest one at its budget."""
        if not self.power.budget:
            return
        spent = self._amplitudes(self.input_moments(), tiles).square()
        used = spent / spent.new_tensor(self.transceiver.partition.shares)
        most = used.amax(-1, keepdim=True)
        most = torch.where(most > 0, most, 1.0)
        # A device that the solver left silent may take up its whole budget in fine-tuning.
        spent = torch.where(
            used > 0, spent, most * spent.new_tensor(self.own_power.partition.shares)
        )
        self.own_power.running_power[tiles] = spent.to(self.mean)
        self.own_power.log_share[tiles] = (
            torch.where(used > 0, used / most, 1.0).log().to(self.mean)
        )
        self.power.running_power[tiles] = 1.0
        self.receive_gain[tiles] *= most[:, 0].sqrt().to(self.mean)

    def set_extra_state(self, state: Tensor) -> None:
        transceiver = self.transceiver
        super().set_extra_state(state)
        self.transceiver = transceiver

    def _amplitudes(self, moments: Tensor, tiles: Any = slice(None)) -> Tensor:
        """Each device's root mean ‖F1 x‖² before its gain, ``[tiles, K]``."""
        plain = wide_anywhere(
            self.transceiver.project_precoder(torch.view_as_complex(self.precoders[tiles]))
        )
        spent = self.transceiver.budget(1.0).spent_by_each(plain, wide_anywhere(moments))
        return moved(torch.where(spent > 0, spent, 1.0).sqrt() * (spent > 0), self.mean.device)

    def _passage(self, batch_moments: Callable[[], Tensor]) -> Passage:
        passage = super()._passage(batch_moments)
        if passage.moments is not None:
            with torch.no_grad():
                self.own_power.follow(self._amplitudes(passage.moments))
        return passage
