"""What each converted layer costs and loses, measured on data."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.conversion.batches import (
    Batches,
    batches_for,
    inputs_of,
    row_chunks,
    rows_shape,
    run,
    token_mask,
)
from airfc_lightning.conversion.calibration import observing
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.coverage import DigitalProducts
from airfc_lightning.conversion.placing import on_device_of
from airfc_lightning.conversion.retuning import converted_layers
from airfc_lightning.conversion.tile_traffic import traffic
from airfc_lightning.conversion.views import LayerView
from airfc_lightning.errors import require
from airfc_lightning.layers.wide import wide_anywhere
from airfc_lightning.units import to_db

# Channel uses that cross a nonlinear medium at once.
SENT_USES = 2**15


@dataclass(frozen=True)
class LayerReport:
    """One layer's figures, as means over the samples. Biases and padded tokens are left out.

    Attributes:
        relative_error: E‖y − Wx‖² / E‖Wx‖², with distortion and noise together.
        snr_db: the power of the noiseless output over that of the output noise, in dB.
        channel_uses: for one sample.
        energy: radiated for one sample, by amplifying stages too, in power times channel uses.
        digital_macs: the real multiplications that the precoders and combiners do for one sample.
        replaced_macs: those that the digital layer did.

    Example:
        >>> inputs = torch.randn(64, 8)
        >>> air = convert(nn.Sequential(nn.Linear(8, 4)), RicianChannel(4, 4, 16), inputs)
        >>> layer = link_report(air, inputs)["0"]
        >>> layer.channel_uses, layer.replaced_macs
        (1.0, 32.0)
    """

    relative_error: float
    snr_db: float
    channel_uses: float
    energy: float
    digital_macs: float
    replaced_macs: float


class LinkReport(dict[str, LayerReport]):
    """Each converted layer's report by name; it prints as a table.

    Attributes:
        coverage: the share of the model's weight multiplications that go over the air, 0 to 1.
            Norms, embedding look-ups and biases do not count.

    Example:
        >>> model, inputs = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)), torch.randn(64, 4)
        >>> air = convert(model, RicianChannel(4, 4, 16), inputs, layers="0")
        >>> report = link_report(air, inputs)
        >>> list(report), report.coverage
        (['0'], 0.5)
    """

    coverage = float("nan")

    def __str__(self) -> str:
        width = max(len("layer"), *map(len, self))
        lines = [f"{'layer':<{width}}  relative error  SNR (dB)  uses/sample  energy/sample"]
        lines[0] += "  digital MACs  replaced MACs"
        lines += [
            f"{name:<{width}}  {row.relative_error:14.3g}  {row.snr_db:8.1f}  "
            f"{row.channel_uses:11g}  {row.energy:13.4g}  {row.digital_macs:12.4g}  "
            f"{row.replaced_macs:13.4g}"
            for name, row in self.items()
        ]
        return "\n".join([*lines, f"coverage: {self.coverage:.2%} of the weight multiplications"])


@torch.no_grad()
def link_report(model: nn.Module, batches: Batches) -> LinkReport:
    """Measure what each converted layer loses and costs.

    Args:
        model: the result of ``convert``.
        batches: the data to run it on, given as the ``calibration`` of ``convert`` is.

    Returns:
        Each layer's figures by name. Print it to get a table.

    Example:
        >>> inputs = torch.randn(64, 8)
        >>> air = convert(nn.Sequential(nn.Linear(8, 4)), RicianChannel(4, 4, 16), inputs)
        >>> link_report(air, inputs)["0"].relative_error < 0.1
        True
    """
    layers = converted_layers(model)
    totals: dict[str, Counter[str]] = {name: Counter() for name in layers}
    samples, digital = 0, DigitalProducts(model)
    batch: Any = None

    def observe(name: str, _: nn.Module, inputs: Tensor, __: Tensor) -> None:
        _measure(totals[name], layers[name], inputs, token_mask(model, batch, name))

    with observing(model, {layer: partial(observe, name) for name, layer in layers.items()}):
        for batch in batches_for(model, batches):
            batch = on_device_of(model, batch)
            with digital.watching():
                run(model, batch)
            samples += len(inputs_of(batch))
    require(samples > 0, "There is no batch to report on.")
    report = LinkReport(
        (
            name,
            LayerReport(
                relative_error=_ratio(total["error"], total["digital"]),
                snr_db=to_db(_ratio(total["signal"], total["noise"])),
                channel_uses=total["uses"] / samples,
                energy=total["energy"] / samples,
                digital_macs=total["digital_macs"] / samples,
                replaced_macs=total["replaced_macs"] / samples,
            ),
        )
        for name, total in totals.items()
    )
    on_air = sum(total["products"] for total in totals.values())
    report.coverage = _ratio(on_air, on_air + digital.count)
    return report


def _measure(
    total: Counter[str], layer: ConvertedLayer, inputs: Tensor, mask: Tensor | None
) -> None:
    tiling, fold, plain = layer.tiling, layer.fold(), LayerView(layer)
    weight, no_offset = tiling.join_matrix(layer.digital_tiles()), torch.zeros_like(fold.offset)
    total["products"] += rows_shape(layer, inputs).numel() * tiling.shape[0] * tiling.shape[1]
    for rows in row_chunks(layer, inputs, mask):
        symbols = tiling.cut_inputs(rows)
        if layer.is_analog and layer.medium.is_linear:
            signal = tiling.join_outputs(
                plain.product(rows, fold.matrix, fold.offset, tiling.bands)
            )
        else:
            parts = symbols.split(max(SENT_USES // tiling.count, 1))
            signal = torch.cat([layer.send(part, noiseless=True) for part in parts])
        digital = tiling.join_outputs(plain.product(rows, weight, no_offset, tiling.bands))
        sent, distortion = traffic(layer, symbols), _energy(signal - digital)
        noise = _energy(tiling.join_outputs(fold.colour.flatten(0, 1).mT)) * len(rows)
        if layer.is_analog and layer.ends().has_gain_control:
            # An ADC rounds signal and noise together, so their errors do not add up.
            noisy = torch.cat([layer.send(part) for part in parts])
            error, noise = _energy(noisy - digital), _energy(noisy - signal)
        else:
            error = distortion + noise
        found = {
            "digital": _energy(digital),
            "signal": _energy(signal),
            "error": error,
            "noise": noise,
            "uses": sent.uses,
            "energy": sent.energy,
            "digital_macs": sent.digital_macs,
            "replaced_macs": sent.replaced_macs,
        }
        total.update(found)


def _energy(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(wide_anywhere(values.abs()))) ** 2


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else (float("inf") if numerator else 0.0)
