"""What a converted layer radiates and computes for given inputs, without sending them."""

from functools import partial, singledispatch

import torch
from torch import Tensor

from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.passage import Passage
from airfc_lightning.conversion.tiles import by_block
from airfc_lightning.layers.hermitian import second_moments
from airfc_lightning.layers.wide import wide_anywhere, wide_here
from airfc_lightning.link.budget import PowerBudget
from airfc_lightning.link.traffic import (
    Traffic,
    by_subcarrier,
    by_transmitter,
    peak_power,
    wide_energy,
)

PEAK_ROWS = 256


@singledispatch
@torch.no_grad()
def traffic(layer: ConvertedLayer, symbols: Tensor, finds_peak: bool = False) -> Traffic:
    """The traffic of ``symbols``, as ``ConvertedLayer.symbols`` gives them.

    In training they must be a whole batch, since each tile scales that to its power.
    The peak costs as much as precoding every symbol does.
    """
    tiling, medium, centred = layer.tiling, layer.medium, by_block(symbols - layer.centre)
    rows, (_, columns) = centred.shape[1], tiling.blocks()
    moments = wide_here(second_moments(centred)) / max(rows, 1)
    passage = _passage(layer, moments)
    slots = layer.slots
    uses = rows * int(layer.is_sent.sum()) * slots.count
    total = Traffic(
        uses=uses,
        digital_macs=uses * layer.digital_macs(tiling.inputs.block, tiling.outputs.block),
        replaced_macs=rows * tiling.digital_macs,
        noise=uses * medium.n_rx * float(layer.noise.amplitude) ** 2,
    )
    for chunk in layer.chunks():
        precoders = passage.precoders(chunk).to(moments) * passage.gain[chunk, None, None]
        own, is_sent = moments[columns[chunk]], layer.is_sent[chunk]
        response = passage.response(chunk).hearing(partial(_sent_moments, precoders, own))
        if response.spent.numel():
            noise, spent = wide_energy(response.noise[is_sent]), response.spent[is_sent].sum(0)
            total += Traffic(noise=rows * noise, stages=tuple((rows * spent).tolist()))
        if not medium.is_linear:
            continue
        total += _linear_traffic(layer, response.matrix, precoders, rows * own)
        for part in centred.split(PEAK_ROWS, 1) if finds_peak and rows else ():
            total += Traffic(
                peak=peak_power(slots.split(part[columns[chunk]] @ precoders.to(part).mT))
            )
    # Moments do not say what a nonlinear link makes of a signal.
    for part in centred.split(PEAK_ROWS, 1) if rows and not medium.is_linear else ():
        passed = passage.send(part, noiseless=True, known=False)
        total += Traffic(
            radiated=wide_energy(passed.radiated),
            arrived=wide_energy(passed.arrived),
            peak=peak_power(passed.radiated),
            by_subcarrier=by_subcarrier(passed.radiated, slots.band),
            by_transmitter=by_transmitter(passed.radiated, layer.transceiver.partition),
        )
    return total


def _sent_moments(precoders: Tensor, moments: Tensor) -> Tensor:
    return precoders @ moments @ precoders.mH


def _linear_traffic(
    layer: ConvertedLayer, matrix: Tensor, precoders: Tensor, sums: Tensor
) -> Traffic:
    """What is radiated and what arrives, from the ``sums`` of x xᴴ."""
    slots, partition = layer.slots, layer.transceiver.partition
    matrix, precoders, sums = map(wide_anywhere, (matrix, precoders, sums))
    by_row = ((precoders @ sums) * precoders.conj()).real.sum((0, 2))
    each = by_row.view(slots.uses, slots.band.subcarriers, -1).sum((0, 2)).tolist()
    arrived = PowerBudget.spent(slots.times(matrix, precoders), sums)
    return Traffic(
        radiated=sum(each),
        arrived=float(arrived.sum()),
        by_subcarrier=tuple(each) if slots.band.is_wide else (),
        by_transmitter=tuple(partition.totals(by_row).tolist()) if partition else (),
    )


def _passage(layer: ConvertedLayer, moments: Tensor) -> Passage:
    truth = layer.unscaled_response(known=False)
    if not (layer.training and layer.power.budget):
        return Passage(layer, unscaled=truth)
    # As the forward pass does, but leaving the running means alone.
    amplitudes = layer.precoded_amplitudes(moments.to(layer.mean.dtype.to_complex()))
    return Passage(layer, layer.power.gain_for(amplitudes), moments, truth)
