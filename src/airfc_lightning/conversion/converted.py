"""A digital layer's stand-in, which computes it over the air in one or more channel uses."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from airfc_lightning.compat.tiled_layers import (
    OpensEarlierLayouts,
)
from airfc_lightning.conversion.folding import Fold, noise_colour
from airfc_lightning.conversion.passage import Passage, without_gain
from airfc_lightning.conversion.patches import PatchColumns
from airfc_lightning.conversion.refitting import LayerFit, keep_fine_tuning, refit
from airfc_lightning.conversion.tiles import LinkPlan, Tiles, by_block, note_channel
from airfc_lightning.conversion.views import ConvolutionView
from airfc_lightning.layers.hermitian import paired_moments, second_moments
from airfc_lightning.link.replay import replayable
from airfc_lightning.physical.media import SimulatedMedium


class ConvertedLayer(OpensEarlierLayouts, Tiles):
    """Sends x − μ once for each tile, and adds the tiles, Wμ and the bias.

    Each tile's transmitter scales to its budget, and the receiver undoes that by one number on the
    control channel. So the layer computes Σ F2 H F1 whatever the batch, and P decides its noise.
    """

    is_settable = True
    plan_class = LinkPlan

    def forward(self, inputs: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        view, kind = self.view, inputs.device.type
        is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        with (
            replayable(self, self.stateful_parts(), inputs),
            torch.autocast(kind, enabled=False) if is_cast else nullcontext(),
        ):
            view.check_width(inputs, self.tiling.shape[1] * self.tiling.groups)
            rows = self._output_rows(inputs)
            outputs = view.outputs(rows, inputs, *args, **kwargs)
            outputs = outputs if self.bias is None else view.add_bias(outputs, self.bias)
        is_kept = view.real_output and inputs.is_floating_point()
        return outputs.contiguous().to(inputs.dtype if is_kept else outputs.dtype)

    def send(self, symbols: Tensor, noiseless: bool = False) -> Tensor:
        """The reference: each symbol crosses the medium. It gives rows ``[..., n_out]``."""
        tiling, centred = self.tiling, by_block(symbols - self.centre)
        passage = self._passage(lambda: second_moments(centred) / centred.shape[1])
        gain = passage.gain[:, None, None]
        passed = passage.send(centred, noiseless, known=self.training)
        heard = without_gain(passed.heard, passed.air).to(centred.dtype)
        heard = heard.reshape(tiling.count, centred.shape[1], self.widths[1])
        tiles = heard @ self.combiner_tiles().mT / gain
        sums = tiles.unflatten(0, (-1, tiling.inputs.count)).sum(1).transpose(0, 1).flatten(1)
        sums = sums + self.times_centre(self.digital_tiles())
        rows = tiling.join_outputs(sums.real if tiling.is_real else sums)
        return rows.reshape(*symbols.shape[:-2], rows.shape[-1])

    def fold(self, passage: Passage | None = None) -> Fold:
        """The tiles as one weight and one noise, by default as they are in evaluation."""
        tiling, columns = self.tiling, self.tiling.inputs.count
        passage, digital, parts = passage or Passage(self), self.digital_tiles(), []
        for chunk in self.chunks():
            tiles, *noise = passage.of(chunk)
            gains, levels = (own.unflatten(0, (-1, columns)) for own in noise)
            offset = self.times_centre(digital[chunk] - tiles, chunk)
            offset = offset.real if tiling.is_real else offset
            colour = noise_colour(gains, levels, tiling.is_real)
            parts.append((tiling.join_matrix(tiles), offset, colour))
        return Fold(*(map(torch.cat, zip(*parts, strict=True)) if parts[1:] else parts[0]))

    def refit(self, warm: bool = False) -> LayerFit:
        """Solve for the medium's present realisation, keeping what fine-tuning has learnt.

        Args:
            warm: start from the surface's present setting.
        """
        return refit(self, warm)

    def keep_fine_tuning(self) -> None:
        """Before the link changes: make what fine-tuning has learnt the next solve's target."""
        keep_fine_tuning(self)

    def check_medium(self, medium: SimulatedMedium) -> None:
        """Refuse a medium that the layer cannot be solved for."""
        self.solver.check_link(medium, self.transceiver, self.uses)

    def note_calibration(self, symbols: Tensor) -> None:
        """See some calibration inputs, for a subclass that needs statistics of its own."""

    def finish_calibration(self) -> None:
        """Is called once the statistics are stored."""

    def _output_rows(self, inputs: Tensor) -> Tensor:
        if not inputs.numel():  # Nothing is sent, so nothing is measured or drawn.
            return self.tiling.join_outputs(self._product(inputs, self.fold()))
        if self.training:
            self._cache.clear()
            note_channel(self)
        if not (self.folds and self.medium.is_linear):
            return self.send(self.symbols(inputs))
        fold = self._fold_for(inputs)
        return self.tiling.join_outputs(fold.add_noise(self._product(inputs, fold), self.noise))

    def _fold_for(self, inputs: Tensor) -> Fold:
        if self.training:
            return self.fold(self._passage(lambda: self._batch_moments(inputs)))
        if inputs.is_meta or (
            torch.is_grad_enabled() and any(own.requires_grad for own in self.parameters())
        ):
            return self.fold()
        return self._cache.get(self, self.fold)

    def _product(self, inputs: Tensor, fold: Fold) -> Tensor:
        return self.view.product(self._widened(inputs), fold.matrix, fold.offset, self.tiling.bands)

    def _batch_moments(self, inputs: Tensor) -> Tensor:
        """E[x xᴴ] of what the precoders get from this batch, for each block of inputs."""
        view, centre = self.view, self.centre
        if type(view) is ConvolutionView and self.tiling.bands == 1:
            images, pairs = view.padded(self._widened(inputs)), torch.view_as_real(centre).flatten()
            rows = PatchColumns.apply(images, pairs, view).unflatten(0, (len(centre), -1)).mT
            return paired_moments(rows) / rows.shape[1]
        centred = by_block(self.symbols(inputs) - centre)
        return second_moments(centred) / centred.shape[1]

    def _passage(self, batch_moments: Callable[[], Tensor]) -> Passage:
        """For a batch, whose moments set the gains in training."""
        if not (self.training and self.power.budget):
            return Passage(self)
        moments = batch_moments()
        return Passage(self, self.power.follow(self.precoded_amplitudes(moments)), moments)
