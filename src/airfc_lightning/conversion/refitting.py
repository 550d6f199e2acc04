"""Solves the tiles of a converted layer."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from airfc_lightning.conversion.passage import Passage
from airfc_lightning.conversion.tiles import Tiles
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.layers.wide import wide_on_cpu
from airfc_lightning.link.budget import PowerBudget
from airfc_lightning.physical.amplification import Amplified, Levels
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.seeding import stream
from airfc_lightning.solvers.fit import fit, fit_transceivers, limit_as_set, on_cpu
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import History
from airfc_lightning.solvers.solver import Solver

# The surface of a larger layer is searched on this many of its tiles, evenly spread.
SEARCHED_TILES = 32
# Fine-tuning has weighed noise against distortion already. Solving for its function as if the
# noise were this much weaker keeps that function, and still gives up on nearly dead modes.
TUNED_NOISE_SHARE = 1e-3


@dataclass(frozen=True)
class LayerFit:
    """The paper's two errors on the true channel, over all tiles, and the first search.

    Attributes:
        shannon_limit: a lower bound on the two errors' sum, or ``None`` where there is none.
    """

    weight_error: float
    noise_error: float
    history: History
    shannon_limit: float | None = None


def refit(layer: Tiles, warm: bool = False) -> LayerFit:
    """Solve every tile for the present realisation; see ``ConvertedLayer.refit``."""
    with torch.inference_mode(False), torch.no_grad(), cpu_by_default():
        keep_fine_tuning(layer)
        solving, sent = _Solving(layer), layer.is_sent.nonzero().flatten().cpu()
        _solve_all(solving, sent, warm)
        is_zero = ~solving.targets.any((1, 2)).cpu()[sent]
        if is_zero.any() and not layer.is_frozen:
            _let_learn(layer, sent[is_zero], are_all=bool(is_zero.all()))
        layer.power.log_share.zero_()
        layer.mark_solved()
    return LayerFit(
        solving.weight_error, solving.noise_error, solving.histories[0], solving.limit()
    )


def refit_transceivers(layer: Tiles) -> None:
    """Solve every tile's precoder and combiner for a shared surface that stays as it is."""
    with torch.inference_mode(False), torch.no_grad():
        solving = _Solving(layer)
        for tiles in layer.is_sent.nonzero().flatten().split(2 * SEARCHED_TILES):
            solving.follow(tiles)
        layer.mark_solved()


def _solve_all(solving: "_Solving", sent: Tensor, warm: bool) -> None:
    layer, setting = solving.layer, solving.layer.medium.setting
    if not layer.shares_surface:
        for tile in sent.split(1):
            solving.solve(tile, setting[int(tile)], warm)
    elif len(sent) <= 2 * SEARCHED_TILES or not layer.transceiver.mixes:
        solving.solve(sent, setting, warm)
    else:
        is_searched = torch.zeros(len(sent), dtype=torch.bool)
        is_searched[torch.linspace(0, len(sent) - 1, SEARCHED_TILES).long()] = True
        solving.solve(sent[is_searched], setting, warm)
        for tiles in sent[~is_searched].split(2 * SEARCHED_TILES):
            solving.follow(tiles)


def _let_learn(layer: Tiles, tiles: Tensor, are_all: bool) -> None:
    """Solve tiles of zeros as for newly drawn weights, and silence only their combiners.

    Their solution is F1 = F2 = 0, where the gradient of each is zero for ever.
    """
    solving = _Solving(layer)
    drawn = torch.randn(
        solving.targets.shape, dtype=torch.complex64, generator=stream("zero tiles"), device="cpu"
    )
    solving.targets = drawn * layer.tiling.shape[1] ** -0.5
    if are_all or not layer.shares_surface:
        _solve_all(solving, tiles, warm=False)
    elif layer.transceiver.mixes:
        solving.follow(tiles)
    else:  # The surface must stay as the other tiles need it.
        solving.solve(tiles, layer.medium.setting.clone(), warm=True)
    layer.combiners[tiles] = 0


@torch.no_grad()
def keep_fine_tuning(layer: Tiles) -> None:
    """If the tiles have moved since they were solved, make what they compute the new target."""
    if layer.checksum() != layer.solved_checksum:
        medium, like = layer.medium, torch.view_as_complex(layer.mean)
        stage = medium.surface.stage(medium.surface(medium.surface.limit(medium.setting)))
        as_trained = medium.respond(True, stage, layer.solved_on.map(lambda hop: hop.to(like)))
        passage = Passage(layer, unscaled=as_trained)
        tiles = [passage.of(chunk)[0] for chunk in layer.chunks()]
        layer.tuned_weight = torch.view_as_real(torch.cat(tiles))
        layer.solved_checksum = layer.checksum()


def one_surface(layer: Tiles) -> SimulatedMedium:
    """A copy of the layer's medium, with a single setting even if each tile has its own."""
    medium = layer.medium.copy()
    if not layer.shares_surface:
        medium.setting = nn.Parameter(medium.setting[0].detach(), medium.setting.requires_grad)
    return medium


class _Solving:
    """Solves and installs tiles, a few at a time, and adds up their errors."""

    def __init__(self, layer: Tiles) -> None:
        self.layer, self.medium = layer, one_surface(layer).eval()
        is_tuned = bool(len(layer.tuned_weight))
        self.targets = (
            torch.view_as_complex(layer.tuned_weight) if is_tuned else layer.digital_tiles()
        )
        self.noise_share = TUNED_NOISE_SHARE if is_tuned else 1.0
        covariance, sensitivity = (
            wide_on_cpu(torch.view_as_complex(pairs))
            for pairs in (layer.covariance, layer.sensitivity)
        )
        is_centred = layer.objective != "weights"
        self.weighting = Weighting.of(
            covariance if is_centred else None, sensitivity if layer.objective == "task" else None
        )
        self.moments = wide_on_cpu(layer.input_moments())
        own = layer.stage_levels()
        self.levels = own and Levels(float(own.power), float(own.noise_power), self.noise_share)
        self.weight_error = self.noise_error = 0.0
        self.histories: list[History] = []

    def solve(self, tiles: Tensor, setting: Tensor, warm: bool) -> None:
        """Solve tiles that share ``setting``, and write the surface's new one there."""
        self.medium.setting.copy_(setting)
        found = fit(
            *self._task(tiles),
            start=setting if warm else None,
            counts_modes=False,
            transceiver=self.layer.transceiver,
            levels=self.levels,
            uses=self.layer.uses,
        )
        setting.copy_(self.medium.setting)
        self._install(tiles, found.precoder, found.combiner, found.weight_error, found.noise_error)
        self.histories.append(found.histories[0])

    def follow(self, tiles: Tensor) -> None:
        """Fit more tiles to the surface that the last ``solve`` found."""
        layer = self.layer
        found = fit_transceivers(*self._task(tiles), self.levels, layer.uses, layer.transceiver)
        self._install(tiles, *found)

    def limit(self) -> float | None:
        """Shannon's limit after the last ``solve``, for one complex tile that is not tuned."""
        tiling = self.layer.tiling
        # Tiles could share their bits, and a real layer discards half of what arrives.
        if tiling.count > 1 or tiling.is_real or len(self.layer.tuned_weight):
            return None
        targets, medium, power, noise_power, _, weighting = self._task(torch.arange(1))
        return limit_as_set(targets[0], medium, power, noise_power, weighting, self.layer.uses)

    def _task(
        self, tiles: Tensor
    ) -> tuple[Tensor, SimulatedMedium, float, float, Solver, Weighting]:
        layer, (rows, columns) = self.layer, (own[tiles] for own in self.layer.tiling.blocks())
        return (
            self.targets[tiles],
            self.medium,
            float(layer.power.max_power),
            float(layer.noise.amplitude) ** 2 * self.noise_share,
            layer.solver,
            self.weighting.select(rows, columns),
        )

    def _install(
        self,
        tiles: Tensor,
        precoder: Tensor,
        combiner: Tensor,
        weight_error: Tensor,
        noise_error: Tensor,
    ) -> None:
        self.weight_error += float(weight_error.sum())
        self.noise_error += float(noise_error.sum()) / self.noise_share
        layer, moments = self.layer, self.moments[self.layer.tiling.blocks()[1][tiles]]
        combiner = combiner * self._stage_gain(tiles, precoder)
        combiner_scale = row_scale(combiner)
        precoder_scale = row_scale(precoder) if layer.power.budget else combiner_scale**0
        radiated = PowerBudget.spent(precoder, moments)
        radiated = torch.where(radiated > 0, radiated, float(layer.power.max_power))
        for held, values in (
            (layer.precoders, torch.view_as_real(precoder / precoder_scale[:, None, None])),
            (layer.combiners, torch.view_as_real(combiner / combiner_scale[:, None, None])),
            (layer.receive_gain, precoder_scale * combiner_scale),
            (layer.power.running_power, radiated / precoder_scale**2),
        ):
            held[tiles] = values.to(held)
        layer.note_solved(tiles)

    def _stage_gain(self, tiles: Tensor, precoder: Tensor) -> Tensor | float:
        """The gain of amplifying stages that the solver counted on, and that the layer undoes."""
        if self.levels is None:
            return 1.0
        rows, columns = (own[tiles] for own in self.layer.tiling.blocks())
        sent = self.weighting.select(rows, columns).sent(precoder)
        return Amplified(on_cpu(self.medium.respond(True)), sent @ sent.mH, self.levels).gain


def row_scale(matrices: Tensor) -> Tensor:
    """The divisors that give rows of unit energy."""
    scale = torch.linalg.vector_norm(torch.view_as_real(matrices.resolve_conj()), dim=(1, 2, 3))
    return torch.where(scale > 0, scale / matrices.shape[1] ** 0.5, 1.0)
