"""``adapt``: converted layers that are fine-tuned once, and then follow their channel."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.adaptive.adaptation import QUICK_SOLVER, Adaptation, Practice
from airfc_lightning.adaptive.channel_modes import ChannelModes
from airfc_lightning.adaptive.following import FollowsChannel
from airfc_lightning.capabilities import Capability
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.copying import copy_model
from airfc_lightning.conversion.learnt_weight import LearntWeightLayer
from airfc_lightning.conversion.passage import Passage
from airfc_lightning.conversion.refitting import row_scale
from airfc_lightning.conversion.retuning import converted_layers
from airfc_lightning.conversion.stand_in import StandIn
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.errors import require
from airfc_lightning.layers.precision import widen
from airfc_lightning.link.budget import PowerBudget
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import Given, Response
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.solver import Solver

# A mode that the weight does not use keeps a little power, so that fine-tuning can take it up.
LEAST_WEIGHT = 1e-3


def adapt(
    model: nn.Module,
    *,
    power_range_db: Sequence[float] | None = None,
    pool: int = 32,
    coherence: int = 10,
    solver: Solver | None = None,
) -> nn.Module:
    """A copy of a converted model whose layers set themselves for each new channel.

    Each layer starts from the weight that it was converted for, or fine-tuned to. Training the
    copy then fine-tunes it over a pool of channels, one for each layer and batch.

    Args:
        model: the result of ``convert``.
        power_range_db: ``(low, high)`` in dB, to train one model for all those powers; by default
            each layer's own power.
        pool: how many channels training draws from. They are solved at its first step.
        coherence: the batches for which an estimate will be used, if the channel ages.
        solver: sets the surface; by default 30 iterations of the joint solver.

    Example:
        >>> air = convert(nn.Linear(8, 4), RicianChannel(4, 4, 16), torch.randn(64, 8))
        >>> adaptive = adapt(air, power_range_db=(0, 10))
    """
    practice = Practice(power_range_db, pool, coherence)
    with torch.inference_mode(False), torch.no_grad():
        model = copy_model(model)
        for layer in converted_layers(model).values():
            layer.keep_fine_tuning()
            AdaptiveLayer.made_of(layer, solver or QUICK_SOLVER, practice).finish_calibration()
    return model


def adaptive_stand_in(
    name: str, layer: nn.Module, plan: LinkPlan, practice: Practice
) -> "AdaptiveLayer":
    """A ``LinkPlan.stand_in`` that is adaptive from the start."""
    return AdaptiveLayer.made_of(StandIn(name, layer, plan), plan.solver, practice)


class AdaptiveLayer(FollowsChannel, StandIn):
    """Each tile sends its own modes A x over the channel's, and is folded as any other layer.

    The first rows of ``precoders`` are A, and the first columns of ``combiners`` are B. The
    receiver undoes the scaling of each mode to unit power, so a tile computes B A at high SNR.
    """

    needs = Capability.FOLDABLE | Capability.PASSIVE

    @classmethod
    def made_of(cls, layer: Any, solver: Solver, practice: Practice) -> "AdaptiveLayer":
        """Turn a converted layer into one, in place, so that its names and hooks stay."""
        require(
            not isinstance(layer, LearntWeightLayer),
            "An adaptive layer fine-tunes its own modes. Convert with fine_tune='link' for it.",
        )
        require(
            layer.transceiver.partition is None,
            "An adaptive layer mixes all its inputs onto the channel's modes, which separate "
            "transmitters cannot. Convert with transmitters=1, or retune() for each channel.",
        )
        require(
            type(layer) in (StandIn, ConvertedLayer)
            and layer.shares_surface
            and layer.transceiver.mixes,
            "Only an analogue layer with the full transceiver and one surface setting for all its "
            "tiles can be made adaptive, and only once.",
        )
        tiling, medium = layer.tiling, layer.medium
        modes = min(tiling.inputs.block, tiling.outputs.block, *layer.widths)
        adaptation = Adaptation((tiling.count, modes), solver, practice).to(layer.mean)
        adaptation.requires_grad_(not layer.is_frozen)
        layer.__class__ = cls
        layer.follow(medium, adaptation.train(layer.training))
        layer.folds, layer.power.budget = True, None
        layer.power.log_share.requires_grad_(False)
        return layer

    @torch.no_grad()
    def finish_calibration(self) -> None:
        """Start from Q^½ W R^½ = U S Vᴴ: A = Vᴴ R^−½, B = Q^−½ U S, and weights S."""
        modes, (rows, columns) = self.adaptation.modes, self.tiling.blocks()
        is_tuned, is_task = len(self.tuned_weight), self.objective == "task"
        weight = torch.view_as_complex(self.tuned_weight) if is_tuned else self.digital_tiles()
        sensitivity = widen(torch.view_as_complex(self.sensitivity)) if is_task else None
        covariance = widen(torch.view_as_complex(self.covariance))
        weighting = Weighting.of(covariance, sensitivity).select(rows, columns)
        left, values, right = torch.linalg.svd(weighting.target(widen(weight)), full_matrices=False)
        values = values[:, :modes]
        analysis, synthesis = weighting.restore(
            right[:, :modes], left[..., :modes] * values[:, None]
        )
        # Rows of unit energy suit an optimiser, as in every converted layer.
        lengths = torch.linalg.vector_norm(analysis, dim=-1)
        analysis, synthesis = analysis / lengths[..., None], synthesis * lengths[:, None]
        scale = row_scale(synthesis)
        self.precoders.zero_()[:, :modes] = torch.view_as_real(analysis.resolve_conj())
        self.combiners.zero_()[:, :, :modes] = torch.view_as_real(synthesis / scale[:, None, None])
        self.receive_gain.copy_(scale)
        self.adaptation.mode_power.copy_(
            PowerBudget.spent(analysis.unsqueeze(-2), covariance[columns, None])
        )
        relative = values / torch.where(values[:, :1] > 0, values[:, :1], 1.0)
        self.adaptation.log_weights.copy_(relative.clamp(min=LEAST_WEIGHT).log())

    def check_medium(self, medium: SimulatedMedium) -> None:
        super().check_medium(medium)
        require(
            (medium.n_tx, medium.n_rx, medium.ofdm_band.subcarriers)
            == (self.medium.n_tx, self.medium.n_rx, self.medium.ofdm_band.subcarriers),
            f"This adaptive layer has {self.medium.n_tx} transmit and {self.medium.n_rx} receive "
            "antennas, and cannot move to others, or to another number of subcarriers.",
        )

    def forward(self, inputs: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        if not self.training:  # Before the kept fold is asked for, as this may move the surface.
            self.adaptation.present(self)
        return super().forward(inputs, *args, **kwargs)

    def stateful_parts(self) -> Sequence[nn.Module]:
        return self.noise, self.adaptation

    @property
    def centre(self) -> Tensor:
        return torch.view_as_complex(self.mean)

    def unscaled_response(self, known: bool) -> Response:
        channel = self._in_use()[0]
        response = self.medium.respond(False)
        return Given(response.channel, response.stage, channel.truth) if self.training else response

    def precoder_tiles(self, chunk: slice = slice(None), moments: Tensor | None = None) -> Tensor:
        channel, sending, _ = self._in_use()
        analysis = torch.view_as_complex(self.precoders[chunk, : self.adaptation.modes])
        return channel.beams * sending[chunk, None] @ analysis

    def combiner_tiles(self, chunk: slice = slice(None)) -> Tensor:
        channel, _, receiving = self._in_use()
        synthesis = torch.view_as_complex(self.combiners[chunk, :, : self.adaptation.modes])
        gains = receiving[chunk] * self.receive_gain[chunk, None]
        return synthesis * gains[:, None] @ channel.listening

    def _passage(self, batch_moments: Callable[[], Tensor]) -> Passage:
        if self.training:
            pool, member, power = self.adaptation.draw(self, 1)
            analysis = torch.view_as_complex(self.precoders[:, : self.adaptation.modes])
            moments = batch_moments()[self.tiling.blocks()[1]]
            measured = ((analysis @ moments) * analysis.conj()).real.sum(-1)
            channel = pool.map(lambda own: own[member][0])._replace(power=power[0])
            self._drawn = _Drawn(self._set_for(channel, self.adaptation.mode_amplitudes(measured)))
        return Passage(self)

    def _in_use(self) -> tuple[ChannelModes, Tensor, Tensor]:
        """The channel, and the gains of each tile's modes; in training those of the last batch."""
        if self.training and (drawn := vars(self).get("_drawn")):
            return drawn[0]
        return self._set_for(self.adaptation.present(self), self.adaptation.mode_amplitudes())

    def _set_for(self, channel: ChannelModes, sizes: Tensor) -> tuple[ChannelModes, Tensor, Tensor]:
        sending, receiving = self.adaptation.gains(self, channel.amplitudes, channel.power)
        return channel, sending / sizes, receiving * sizes


class _Drawn(list[Any]):
    """Holds a training batch's gains, whose graph no copy or pickle can take."""

    def __init__(self, *held: Any) -> None:
        super().__init__(held)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Drawn, ()
