"""What a converted layer holds: its tiles, their statistics, and their link."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, get_args

import torch
from torch import Tensor, nn

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.choices import Budget, Objective, TransceiverName
from airfc_lightning.conversion.fold_cache import FoldCache
from airfc_lightning.conversion.tiling import Tiling
from airfc_lightning.conversion.views import LayerView, real_pairs
from airfc_lightning.layers.hermitian import row_forms
from airfc_lightning.layers.precision import as_complex
from airfc_lightning.layers.wide import wide_here
from airfc_lightning.link.link import Link
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.link.spreading import slots_on
from airfc_lightning.link.transceivers import FULL, Transceiver, transceiver_named
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import Response
from airfc_lightning.seeding import derive_seed
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.units import from_db

# Tiles that are worked on at once, so that temporaries stay small beside the layer.
CHUNK_TILES = 256


@dataclass(frozen=True)
class LinkPlan:
    """How to put one layer over the air; see ``convert`` for the meaning of each field."""

    medium: SimulatedMedium
    power_db: float
    noise_db: float | None
    solver: Solver
    objective: Objective
    tile: tuple[int, int] | None = None
    share_surface: bool = True
    budget: Budget | None = "per_sample"
    seed: int = 0
    fold: bool = True
    transceiver: Transceiver = FULL
    # Makes another kind of layer, such as a coded one, of (name, digital layer, plan).
    stand_in: Callable[..., Any] | None = None
    uses: int = 1


class Tiles(Link):
    """A digital layer cut into tiles, each with a precoder, a combiner and a budget.

    Attributes:
        precoders: ``[tiles, n_tx, inputs, 2]``, in rows of unit energy for an optimiser's sake.
            Here and below, n_tx and n_rx count the antennas in every slot.
        combiners: ``[tiles, outputs, n_rx, 2]``, likewise.
        receive_gain: what was taken out of both, ``[tiles]``.
        is_sent: ``[tiles]``; only a grouped layer of the first release has tiles that are not.
            It is saved, but is no buffer, since those get averaged and moved to a device.
        tuned_weight: the tiles' weights as fine-tuning left them at the last solve; else empty.
        medium: holds a setting for each tile, ``[tiles, M]``, if they share none.
        folds: whether the tiles are folded into one weight plus noise, or sent symbol by symbol.
        solved_on: the channel that the layer was last solved or trained on.
    """

    medium: SimulatedMedium
    solved_on: Realisation
    digital_weight: Tensor
    receive_gain: Tensor
    is_sent: Tensor
    tuned_weight: Tensor
    mean: Tensor
    covariance: Tensor
    sensitivity: Tensor

    def __init__(
        self, weight: Tensor, bias: Tensor | None, view: LayerView, plan: LinkPlan
    ) -> None:
        super().__init__()
        self.view, self.solver, self.objective = view, plan.solver, plan.objective
        self.shares_surface, self.folds = plan.share_surface, plan.fold
        self.transceiver, self.uses = plan.transceiver, plan.uses
        slots = slots_on(plan.medium, plan.uses, plan.transceiver).count
        self.limits = plan.tile or (slots * plan.medium.n_rx, slots * plan.medium.n_tx)
        self.bias = None if bias is None else nn.Parameter(real_pairs(bias))
        self.register_buffer("digital_weight", real_pairs(weight))
        noise_db = plan.medium.noise_db if plan.noise_db is None else plan.noise_db
        self.noise = Noise(noise_db, derive_seed(plan.seed, 0))
        self.lay_out(plan.medium, plan.power_db, plan.budget)
        self.register_load_state_dict_post_hook(note_channel)

    def lay_out(
        self, medium: SimulatedMedium, power_db: float, budget: Budget | None, bands: int = 0
    ) -> None:
        """Make empty tiles and statistics; ``bands`` overrides the usual number of bands."""
        self.tiling = tiling = self.cut(self.limits, bands)
        (bands, rows, columns), n_out, n_in = tiling.grid, tiling.outputs.block, tiling.inputs.block
        self.power = PowerNormalisation(power_db, budget, shape=(tiling.count,))
        self.power.requires_grad_(budget is not None and not self.is_frozen)
        self.register_buffer("receive_gain", torch.ones(tiling.count))
        self.is_sent = torch.ones(tiling.count, dtype=torch.bool, device="cpu")
        self.register_buffer("tuned_weight", torch.zeros(0, n_out, n_in, 2))
        self.register_buffer("mean", torch.zeros(bands * columns, n_in, 2))
        self.register_buffer("covariance", torch.zeros(bands * columns, n_in, n_in, 2))
        # Only the task objective has it.
        blocks = bands * rows * (self.objective == "task")
        self.register_buffer("sensitivity", torch.zeros(blocks, n_out, n_out, 2))
        self.connect(medium)

    def cut(self, limits: tuple[int, int], bands: int) -> Tiling:
        """The tiling of the layer's matrix, with at most ``limits`` outputs and symbols a tile."""
        return Tiling.of(self.view.matrix(self.digital_weight), self.view.groups, limits, bands)

    def connect(self, medium: SimulatedMedium) -> None:
        """Take a copy of ``medium``, with empty precoders and combiners for its antennas."""
        tiles, n_out, n_in = self.tiling.count, self.tiling.outputs.block, self.tiling.inputs.block
        self.transceiver.check(n_in, n_out, medium.n_tx, medium.n_rx)
        learnt = {name: own.requires_grad for name, own in self.named_parameters(recurse=False)}
        holds_surface = self._holds_surface()
        self.medium = medium.copy().train(self.training)
        if holds_surface:
            self.medium.requires_grad_(False)
        if not self.shares_surface:
            each = self.medium.setting.detach().expand(tiles, *self.medium.setting.shape)
            self.medium.setting = nn.Parameter(each.clone(), self.medium.setting.requires_grad)
        self.power.slots, (sent, heard) = self.slots.count, self.widths
        self.precoders = nn.Parameter(torch.zeros(tiles, sent, n_in, 2))
        self.combiners = nn.Parameter(torch.zeros(tiles, n_out, heard, 2))
        for name, learns in learnt.items():
            self.get_parameter(name).requires_grad_(learns)
        self.control_stages()
        self._cache = FoldCache()
        self.to(self.digital_weight.device, self.digital_weight.dtype)
        self.mark_solved()

    @property
    def is_frozen(self) -> bool:
        """Whether training leaves the layer's weight as it is. The bias has its own flag."""
        held = [own for name, own in self.named_parameters(recurse=False) if name != "bias"]
        return bool(held) and not any(own.requires_grad for own in held)

    def freeze(self) -> None:
        """Keep training away from all that stands for the weight: F1, F2, surface and power."""
        for name, own in self.named_parameters():
            if name != "bias":
                own.requires_grad_(False)

    def _holds_surface(self) -> bool:
        """Whether the surface is frozen, with the layer or by itself."""
        medium = getattr(self, "medium", None)
        is_held = medium is not None and medium.tunable and not medium.setting.requires_grad
        return is_held or self.is_frozen

    def symbols(self, inputs: Tensor) -> Tensor:
        """The layer's input in blocks, complex ``[..., input blocks, inputs]``, with its mean."""
        return self.tiling.cut_inputs(self.view.rows(self._widened(inputs)))

    def unscaled_response(self, known: bool) -> Response:
        """What the tiles cross, before any amplifying stages scale themselves."""
        return self.medium.respond(known)

    def stateful_parts(self) -> Sequence[nn.Module]:
        """The modules whose state a call changes."""
        return self.power, self.noise

    @property
    def centre(self) -> Tensor:
        """μ, as far as the objective takes it out: complex ``[input blocks, inputs]``."""
        return torch.view_as_complex(self.mean) * (self.objective != "weights")

    def chunks(self) -> Iterator[slice]:
        """All tiles, in whole rows of the grid."""
        if self.training and torch.is_grad_enabled():  # Autograd keeps the temporaries anyway.
            return iter([slice(None)])
        columns = self.tiling.inputs.count
        step = max(CHUNK_TILES // columns, 1) * columns
        return (slice(first, first + step) for first in range(0, self.tiling.count, step))

    def digital_tiles(self) -> Tensor:
        """The replaced layer's weight, complex ``[tiles, outputs, inputs]``."""
        return self.tiling.cut_matrix(self.view.matrix(self.digital_weight))

    def input_moments(self) -> Tensor:
        """E[x xᴴ] of what the precoders got in the calibration, for each block of inputs."""
        kept = torch.view_as_complex(self.mean) - self.centre
        return torch.view_as_complex(self.covariance) + kept[..., None] * kept[:, None].conj()

    def precoder_tiles(self, chunk: slice = slice(None), moments: Tensor | None = None) -> Tensor:
        """F1 of each tile before its transmit gain, complex ``[tiles, n_tx, inputs]``.

        Args:
            moments: of a training batch, to which several transmitters scale themselves.
        """
        return self.transceiver.project_precoder(
            torch.view_as_complex(_part(self.precoders, chunk))
        )

    def precoder_matrices(self) -> Tensor:
        """F1 of each tile as it radiates in evaluation, complex ``[tiles, n_tx, inputs]``."""
        return self.precoder_tiles() * self.steady_gain()[:, None, None]

    def combiner_matrices(self) -> Tensor:
        """F2 of each tile to go with those, complex ``[tiles, outputs, n_rx]``."""
        return self.combiner_tiles() / self.steady_gain()[:, None, None]

    def follow_levels(self, power_change_db: float, channel_change_db: float) -> None:
        self.receive_gain.mul_(from_db(-channel_change_db) ** 0.5)

    def note_solved(self, tiles: Tensor) -> None:
        """Is called once the solver's F1 and F2 for these tiles are stored."""

    def mark_solved(self) -> None:
        """Note that the tiles, as they are now, hold nothing that fine-tuning has added."""
        note_channel(self)
        self.solved_checksum = self.checksum()

    def checksum(self) -> int:
        """Changes with any bit of what fine-tuning moves, but not with the device or precision."""
        trained = (self.precoders, self.combiners, self.medium.setting)
        parts = (part for own in trained for part in own.detach().flatten().split(2**20))
        return sum(int(part.float().view(torch.int32).sum()) for part in parts if not part.is_meta)

    def train(self, mode: bool = True) -> Self:
        if mode or not self.mean.is_cpu:
            self._cache.clear()
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._cache.clear()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}is_sent"] = self.is_sent

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        _, _, missing, *_ = others
        if (saved := state.pop(f"{prefix}is_sent", None)) is None:
            missing.append(f"{prefix}is_sent")
        elif not saved.is_meta and saved.shape == self.is_sent.shape:
            self.is_sent = saved.to("cpu", torch.bool, copy=True)
        super()._load_from_state_dict(state, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "is_sent" in self._buffers:  # As the second release kept it.
            vars(self)["is_sent"] = self._buffers.pop("is_sent")

    def get_extra_state(self) -> Tensor:
        objective = get_args(Objective).index(self.objective)
        transceiver = get_args(TransceiverName).index(self.transceiver.name)
        return torch.tensor([objective, self.solved_checksum, self.tiling.bands, transceiver])

    def set_extra_state(self, state: Tensor) -> None:
        objective, self.solved_checksum, _, transceiver = state.tolist()
        self.transceiver = transceiver_named(get_args(TransceiverName)[transceiver])
        self.objective = get_args(Objective)[objective]

    def precoded_amplitudes(self, moments: Tensor) -> Tensor:
        """Each tile's root mean ‖F1 x‖² before its gain, for inputs of these second moments."""
        # In units of the batch's size, so that the gradient stays in float32's range.
        size = moments.detach().abs().amax()
        powers = _spent(self.precoder_tiles(), moments / (size + (size == 0)), self.tiling.grid)
        amplitudes = torch.where(powers > 0, powers, 1.0).sqrt() * (powers > 0)
        return wide_here(amplitudes) * size.sqrt()

    def steady_gain(self) -> Tensor:
        """Each tile's transmit gain in evaluation."""
        return self.power.steady_gain() * torch.ones_like(self.receive_gain)

    def combiner_tiles(self, chunk: slice = slice(None)) -> Tensor:
        """F2 of each tile before any gain is undone, complex ``[tiles, outputs, n_rx]``."""
        combiners = self.transceiver.project(torch.view_as_complex(_part(self.combiners, chunk)))
        return combiners * self.receive_gain[chunk, None, None]

    def times_centre(self, tiles: Tensor, chunk: slice = slice(None)) -> Tensor:
        """Σ tile · μ for each padded output."""
        products = tiles @ self.centre[self.tiling.blocks()[1][chunk]].unsqueeze(-1)
        return products.unflatten(0, (-1, self.tiling.inputs.count)).sum(1).flatten()

    def _widened(self, inputs: Tensor) -> Tensor:
        return inputs.to(self.mean.dtype) if self.tiling.is_real else as_complex(inputs, self.mean)


def _part(tiles: Tensor, chunk: slice) -> Tensor:
    # Even a slice of everything copies its gradient.
    return tiles if chunk == slice(None) else tiles[chunk]


def _spent(precoders: Tensor, moments: Tensor, grid: tuple[int, int, int]) -> Tensor:
    """Each tile's E‖F1 x‖², in one real product for all the tiles that share a block of inputs."""
    bands, rows, columns = grid
    pairs = torch.view_as_real(precoders).reshape(*grid, precoders.shape[1], -1).transpose(1, 2)
    turned = torch.stack([moments, 1j * moments], -2)
    powers = row_forms(
        pairs.reshape(bands * columns, -1, pairs.shape[-1]),
        torch.view_as_real(turned).flatten(3).flatten(1, 2),
    )
    return powers.view(bands, columns, rows, -1).sum(-1).mT.flatten()


def note_channel(layer: Tiles, *_: Any) -> None:
    layer.solved_on = layer.medium.estimate.map(Tensor.clone)


def by_block(symbols: Tensor) -> Tensor:
    """``[..., blocks, inputs]`` to ``[blocks, uses, inputs]``."""
    return symbols.reshape(-1, *symbols.shape[-2:]).transpose(0, 1)
