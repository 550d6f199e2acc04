"""What a converted layer radiates for given inputs, without sending them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from airfc_lightning.models.converted import ConvertedLayer


@dataclass(frozen=True)
class Traffic:
    """Sums over the channel uses of all tiles, at the gains of evaluation.

    Attributes:
        radiated: Σ ‖F1 x‖².
        arrived: Σ ‖H F1 x‖² on the true channel.
    """

    uses: int
    radiated: float
    arrived: float


@torch.no_grad()
def traffic(layer: ConvertedLayer, symbols: Tensor) -> Traffic:
    """The traffic of ``symbols``, as ``ConvertedLayer.symbols`` gives them."""
    centred = (symbols - layer.centre).reshape(-1, *symbols.shape[-2:]).transpose(0, 1)
    moments, (_, columns) = (centred.mT @ centred.conj()).cdouble(), layer.tiling.blocks()
    precoders, channel = layer.precoder_matrices(), layer.medium.true_matrix().cdouble()
    radiated = arrived = 0.0
    for chunk in layer.chunks():
        precoder, own = precoders[chunk].cdouble(), moments[columns[chunk]]
        heard = (channel[chunk] if channel.ndim == 3 else channel) @ precoder
        radiated += float(((precoder @ own) * precoder.conj()).real.sum())
        arrived += float(((heard @ own) * heard.conj()).real.sum())
    return Traffic(centred.shape[1] * int(layer.is_sent.sum()), radiated, arrived)
