"""How the tiles of a converted layer get from their precoders to their combiners."""

import torch
from torch import Tensor

from airfc_lightning.conversion.tiles import Tiles
from airfc_lightning.layers.wide import moved, wide_here, wide_on_cpu
from airfc_lightning.physical.amplification import driven
from airfc_lightning.physical.gain_control import preamble
from airfc_lightning.physical.response import Air, Response
from airfc_lightning.physical.transmission import Transmission, transmit


class Passage:
    """The gains, channel and noise of one call: on the estimate in training, else on the truth.

    Amplifying stages scale themselves for each tile. The receiver undoes that as it undoes the
    transmit gain, so budgets decide only how noisy the layer is.

    Args:
        gain: each tile's transmit gain; by default that of evaluation.
        moments: E[x xᴴ] of the batch, for each block of inputs; by default the calibration's.
        unscaled: to use in place of the medium's present response.
    """

    def __init__(
        self,
        layer: Tiles,
        gain: Tensor | None = None,
        moments: Tensor | None = None,
        unscaled: Response | None = None,
    ) -> None:
        self.layer, self.moments = layer, moments
        self.gain = layer.steady_gain() if gain is None else gain
        self._unscaled = unscaled or layer.unscaled_response(known=layer.training)

    def precoders(self, chunk: slice = slice(None)) -> Tensor:
        """These tiles' F1 before ``gain``."""
        return self.layer.precoder_tiles(chunk, self.moments)

    def response(self, chunk: slice = slice(None)) -> Response:
        """For these tiles, with any amplifying stages at the gains of their budgets."""
        levels = self.layer.stage_levels()
        return driven(self._unscaled.part(chunk), levels, lambda: self._expected(chunk))

    def of(self, chunk: slice) -> tuple[Tensor, Tensor, Tensor]:
        """The tiles' F2 H F1; their maps from white noise to the outputs; a factor on each map."""
        layer, gain, response = self.layer, self.gain[chunk], self.response(chunk)
        precoders, combiners = self.precoders(chunk), layer.combiner_tiles(chunk)
        if not response.noise.numel():
            tiles = layer.slots.between(combiners, response.matrix, precoders)
            return tiles, combiners, layer.noise.amplitude / gain
        # Without float64 on the layer's device, the response is on the CPU.
        device = response.matrix.device
        gain, amplitude = gain[:, None, None].to(device), layer.noise.amplitude.to(device)
        undone = combiners.to(device).to(response.matrix.dtype) / response.gain
        noise = torch.cat([undone * (amplitude / gain), undone @ response.noise / gain], -1)
        tiles, noise = (
            moved(own, precoders.device).to(precoders.dtype)
            for own in (undone @ response.matrix, noise)
        )
        return tiles @ precoders, noise, torch.ones_like(self.gain[chunk])

    def send(self, centred: Tensor, noiseless: bool, known: bool) -> Transmission:
        """Precode ``[input blocks, uses, inputs]`` for each tile, and transmit that.

        The signals are ``[tiles, symbols in time, antennas]``, with an axis for any subcarriers.
        """
        layer, band = self.layer, self.layer.medium.ofdm_band
        symbols = centred.shape[1] * layer.uses
        sent = centred[layer.tiling.blocks()[1]] @ self.precoders().mT
        sent = (sent * self.gain[:, None, None]).view(
            len(sent), symbols, *band.shape, layer.medium.n_tx
        )
        air, sources = layer.bare_air(known), [layer.medium.n_rx]
        if layer.stages is not None:
            air, sources = self.response(), [*layer.medium.stage_sizes, *sources]
        draws = (layer.noise.draw(*sent.shape[:-1], count) for count in sources)
        noise = None if noiseless else torch.cat(list(draws), -1)
        ends, faults = layer.ends(), layer.faults
        if noiseless:  # A measurement must leave the link's own stream where it is.
            ends = faults.drawn_apart(ends, sent, layer.noise.draws)
        elif faults.draws:
            ends = faults.on(ends, layer.noise.draw(*sent.shape[:-1], faults.draws))
        return transmit(sent, air, ends, noise, preamble=self._preamble)

    def _preamble(self) -> Tensor:
        """Inputs like the calibration's, at the power that each tile radiates."""
        layer, moments, gain = self.layer, self.layer.input_moments(), self.gain
        values, axes = torch.linalg.eigh(wide_on_cpu(moments))
        roots = axes * values.clamp(min=0).sqrt().unsqueeze(-2) @ axes.mH
        precoders = layer.precoder_tiles(moments=moments if layer.power.budget else None)
        sent = precoders @ moved(roots, precoders.device).to(precoders)[layer.tiling.blocks()[1]]
        if layer.power.budget:
            gain = layer.power.gain_for(layer.precoded_amplitudes(moments))
        return preamble(sent * gain[:, None, None], layer.slots)

    def _expected(self, chunk: slice) -> Tensor:
        layer, moments = self.layer, self.moments
        blocks = layer.input_moments() if moments is None else moments
        gain = wide_here(self.gain[chunk])
        precoders = wide_here(self.precoders(chunk)) * gain[:, None, None]
        sent = precoders @ blocks[layer.tiling.blocks()[1][chunk]].to(precoders) @ precoders.mH
        if moments is not None:
            return sent
        # Fine-tuning may have changed the inputs' size since the calibration.
        power = sent.diagonal(dim1=1, dim2=2).real.sum(1)
        radiated = gain * layer.power.running_power[chunk] * gain
        return sent * (radiated / (power + (power == 0)))[:, None, None]


def without_gain(values: Tensor, air: Air) -> Tensor:
    """``values`` over the gain of amplifying stages, on their own device."""
    gain = air.gain
    return values / (moved(gain, values.device) if isinstance(gain, Tensor) else gain)
