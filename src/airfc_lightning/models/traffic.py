"""What a converted layer radiates and computes for given inputs, without sending them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from airfc_lightning.layers.hermitian import second_moments
from airfc_lightning.models.converted import ConvertedLayer, by_block
from airfc_lightning.physical.transceivers import REAL_PER_COMPLEX


@dataclass(frozen=True)
class Traffic:
    """Sums over the channel uses of all tiles.

    Attributes:
        radiated: Σ ‖F1 x‖².
        arrived: Σ ‖H F1 x‖² on the true channel.
        digital_macs: the real multiplications of the precoders and combiners.
        replaced_macs: those of the digital layer.
    """

    uses: int
    radiated: float
    arrived: float
    digital_macs: int
    replaced_macs: int


@torch.no_grad()
def traffic(layer: ConvertedLayer, symbols: Tensor) -> Traffic:
    """The traffic of ``symbols``, as ``ConvertedLayer.symbols`` gives them.

    In training they must be a whole batch, since each tile scales that to its power.
    """
    tiling, medium, centred = layer.tiling, layer.medium, by_block(symbols - layer.centre)
    rows, (_, columns) = centred.shape[1], tiling.blocks()
    moments, channel = _wide(second_moments(centred)), _wide(medium.true_matrix())
    before, after = [], []
    for chunk in layer.chunks():
        precoder, own = _wide(layer.precoder_tiles(chunk)), moments[columns[chunk]]
        heard = (channel[chunk] if channel.ndim == 3 else channel) @ precoder
        before.append(((precoder @ own) * precoder.conj()).real.sum((1, 2)))
        after.append(((heard @ own) * heard.conj()).real.sum((1, 2)))
    precoded, gains = torch.cat(before), layer.steady_gain().double().square()
    if layer.training and layer.power.budget:
        budgets = rows * (layer.power.max_power * layer.power.log_share.exp()).double()
        gains = torch.where(precoded > 0, budgets / precoded, 0.0)
    uses = rows * int(layer.is_sent.sum())
    sizes = tiling.inputs.block, tiling.outputs.block, medium.n_tx, medium.n_rx
    return Traffic(
        uses,
        radiated=float(gains @ precoded),
        arrived=float(gains @ torch.cat(after)),
        digital_macs=uses * layer.transceiver.macs(*sizes),
        replaced_macs=rows * math.prod(tiling.shape) * (1 if tiling.is_real else REAL_PER_COMPLEX),
    )


def _wide(tensor: Tensor) -> Tensor:
    return tensor.to(torch.complex128)
