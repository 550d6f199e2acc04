"""How the tiles of a converted layer get from their precoders to their combiners."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.physical.amplification import Response, respond

if TYPE_CHECKING:
    from airfc_lightning.conversion.converted import ConvertedLayer


class Passage:
    """The gains, channel and noise of one call: on the estimate in training, else on the truth.

    Amplifying stages scale themselves for each tile. The receiver undoes that as it undoes the
    transmit gain, so budgets decide only how noisy the layer is.

    Args:
        gain: each tile's transmit gain; by default that of evaluation.
        moments: E[x xᴴ] of the batch, for each block of inputs; by default the calibration's.
        channel: a known realisation to use in place of the medium's.
    """

    def __init__(
        self,
        layer: "ConvertedLayer",
        gain: Tensor | None = None,
        moments: Tensor | None = None,
        channel: Realisation | None = None,
    ) -> None:
        self.layer, self._moments, medium = layer, moments, layer.medium
        self.gain = layer.steady_gain() if gain is None else gain
        if channel is not None:
            self.channel = channel
            self.stage = medium.surface.stage(medium.surface(medium.surface.limit(medium.setting)))
            self._matrix = channel.matrix(self.stage)
        elif layer.training:
            self.channel, self.stage, self._matrix = (
                medium.estimate,
                medium.stage(),
                medium.matrix(),
            )
        else:
            self.channel, self.stage = medium.truth, medium.true_stage()
            self._matrix = medium.true_matrix()

    def of(self, chunk: slice) -> tuple[Tensor, Tensor]:
        """The tiles' F2 H F1, and their maps from white noise to the outputs."""
        layer, gain = self.layer, self.gain[chunk, None, None]
        precoders, combiners = layer.precoder_tiles(chunk), layer.combiner_tiles(chunk)
        if (response := self.response(chunk)) is None:
            noise = combiners * (layer.noise.amplitude / gain)
            return combiners @ (self.matrix(chunk) @ precoders), noise
        undone = combiners.to(response.matrix.dtype) / response.gain
        noise = torch.cat([undone * layer.noise.amplitude, undone @ response.noise], -1) / gain
        return (undone @ response.matrix).to(precoders.dtype) @ precoders, noise.to(precoders.dtype)

    def matrix(self, chunk: slice) -> Tensor:
        """H of passive stages, for all tiles or for each."""
        return self._matrix[chunk] if self._matrix.ndim == 3 else self._matrix

    def response(
        self, chunk: slice, sent: Tensor | None = None, gains: Tensor | None = None
    ) -> Response | None:
        """What amplifying stages do for these tiles; by default at the gains of their budgets.

        Args:
            sent: E[s sᴴ] of what the tiles radiate, in place of what they are expected to.
        """
        layer, stage = self.layer, self.stage
        if layer.stages is None:
            return None
        stages = self.channel.stages(
            type(stage)(stage.values[chunk]) if stage.is_batched else stage
        )
        sent = self._expected(chunk) if sent is None else sent
        levels = layer.stages.levels(layer.power, layer.noise)
        return respond(self.channel, stages, sent, levels, gains)

    def carry(self, sent: Tensor, noiseless: bool) -> Tensor:
        """Send ``[tiles, uses, n_tx]`` hop by hop, and undo the stages' gains."""
        layer, response = self.layer, self.response(slice(None))
        if layer.stages is None or response is None:
            arrived = (layer.medium.predict if layer.training else layer.medium)(sent).to(
                sent.dtype
            )
            return arrived if noiseless else layer.noise(arrived)
        amplitude = layer.stages.levels(layer.power, layer.noise).noise_power ** 0.5
        gains, (first, *others) = response.gains.to(sent.dtype), self.channel.hops
        wave = sent @ first.mT
        for number, (stage, hop) in enumerate(
            zip(self.channel.stages(self.stage), others, strict=True)
        ):
            wave = wave if noiseless else wave + amplitude * layer.noise.draw(*wave.shape)
            wave = stage.times(wave * gains[:, number, None, None]) @ hop.mT
        wave = wave if self.channel.direct is None else wave + sent @ self.channel.direct.mT
        return (wave if noiseless else layer.noise(wave)) / response.gain.to(sent.dtype)

    def _expected(self, chunk: slice) -> Tensor:
        layer, moments = self.layer, self._moments
        blocks = layer.input_moments() if moments is None else moments
        precoders = layer.precoder_tiles(chunk).to(torch.complex128)
        sent = precoders @ blocks[layer.tiling.blocks()[1][chunk]].to(precoders) @ precoders.mH
        scale = self.gain[chunk].double().square()
        if moments is None:  # Fine-tuning may have changed the inputs' size since the calibration.
            power = sent.diagonal(dim1=1, dim2=2).real.sum(1)
            scale = scale * layer.power.running_power[chunk] / (power + (power == 0))
        return sent * scale[:, None, None]
