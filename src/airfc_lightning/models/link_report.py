"""What each converted layer costs and loses, measured on data."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from airfc_lightning.errors import require
from airfc_lightning.models.calibration import (
    Batches,
    Observer,
    each_batch,
    inputs_of,
    observing,
    run,
)
from airfc_lightning.models.converted import ConvertedLayer
from airfc_lightning.physical.power import energy
from airfc_lightning.units import to_db


@dataclass(frozen=True)
class LayerReport:
    """One layer's figures, as means over the samples. Biases are left out.

    Attributes:
        relative_error: E‖y − Wx‖² / E‖Wx‖², with distortion and noise together.
        snr_db: the power of the noiseless output over that of the output noise.
        channel_uses: for one sample.
        energy: radiated for one sample, in power times channel uses.
    """

    relative_error: float
    snr_db: float
    channel_uses: float
    energy: float


class LinkReport(dict[str, LayerReport]):
    """Each converted layer's report by name; it prints as a table."""

    def __str__(self) -> str:
        width = max(len("layer"), *map(len, self))
        lines = [f"{'layer':<{width}}  relative error  SNR (dB)  uses/sample  energy/sample"]
        lines += [
            f"{name:<{width}}  {row.relative_error:14.3g}  {row.snr_db:8.1f}  "
            f"{row.channel_uses:11g}  {row.energy:13.4g}"
            for name, row in self.items()
        ]
        return "\n".join(lines)


@torch.no_grad()
def link_report(model: nn.Module, batches: Batches) -> LinkReport:
    """Run a converted model on ``batches``, given as for ``convert``, and report on each layer."""
    layers = {
        name: layer for name, layer in model.named_modules() if isinstance(layer, ConvertedLayer)
    }
    require(bool(layers), "This model has no converted layer. Pass the result of convert().")
    totals: dict[str, Counter[str]] = {name: Counter() for name in layers}
    samples = 0
    with observing(
        model, {layer: partial(_measure, totals[name]) for name, layer in layers.items()}
    ):
        for batch in each_batch(batches):
            run(model, batch)
            samples += len(inputs_of(batch))
    require(samples > 0, "There is no batch to report on.")
    return LinkReport(
        (
            name,
            LayerReport(
                relative_error=_ratio(total["distortion"] + total["noise"], total["digital"]),
                snr_db=to_db(_ratio(total["signal"], total["noise"])),
                channel_uses=total["uses"] / samples,
                energy=total["energy"] / samples,
            ),
        )
        for name, total in totals.items()
    )


def _measure(total: Counter[str], layer: nn.Module, inputs: Tensor, _: Tensor) -> None:
    assert isinstance(layer, ConvertedLayer)
    symbols = layer.view.symbols(inputs)
    uses = symbols.shape[:-1].numel()
    radiated: list[float] = []
    meters: dict[nn.Module, Observer] = {
        link.power: lambda _, __, sent: radiated.append(float(energy(sent[0])))
        for link in layer.links
    }
    with observing(layer, meters):
        signal = layer.transmit(symbols, noiseless=True)
    digital = symbols @ layer.digital_matrix().mT
    noise = sum(
        float(energy(link.combiner_matrix() * link.noise.amplitude)) for link in layer.links
    )
    if layer.view.real_output:
        # The receiver drops the imaginary part, and half of the noise with it.
        signal, digital, noise = signal.real, digital.real, noise / 2
    found = {
        "digital": float(digital.abs().square().sum()),
        "signal": float(signal.abs().square().sum()),
        "distortion": float((signal - digital).abs().square().sum()),
        "noise": noise * uses,
        "uses": uses * len(layer.links),
        "energy": sum(radiated),
    }
    total.update(found)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else (float("inf") if numerator else 0.0)
