"""A coded link that a network can be fine-tuned through."""

import copy

import torch
from torch import Tensor, nn

from airfc_lightning.coded.coded_layer import CodedLayer
from airfc_lightning.coded.quantiser import quantise, share_bits
from airfc_lightning.errors import require

MOMENTUM = 0.05


def through_quantiser(model: nn.Module, pool: int = 32) -> nn.Module:
    """A copy of a model of ``mode=coded``, whose training passes gradients through the quantisers.

    Args:
        pool: how many channels training draws from, one for each batch. They are solved now, at
            the layer's present power, and no validation or test meets them.
    """
    require(type(pool) is int and pool >= 1, f"pool={pool} must be a whole number, at least 1.")
    with torch.inference_mode(False), torch.no_grad():
        model = copy.deepcopy(model)
        layers = [own for own in model.modules() if isinstance(own, CodedLayer)]
        require(bool(layers), "This model has no coded layer. Take a network of mode=coded.")
        for layer in layers:
            TunableCodedLayer.made_of(layer, pool)
    return model


class TunableCodedLayer(CodedLayer):
    """Learns its weight and the receiver's synthesis, and is evaluated as any coded layer.

    In training each batch's components are brought to zero mean and unit variance, which the
    quantisers are made for, and ``output_mean`` and ``analysis`` follow. The components keep the
    order in which the calibration gave them bits.

    Attributes:
        pool_bits: what a channel use carries on each channel of the pool.
    """

    pool_bits: list[int]

    @classmethod
    def made_of(cls, layer: CodedLayer, pool: int) -> None:
        """Turn a coded layer into one, in place. Its state dict keeps its keys."""
        probe, bits = copy.deepcopy(layer), []
        for number in range(pool):
            probe.medium.redraw(number, "pool")
            probe.refit()
            bits.append(probe.bits())
        layer.__class__ = cls
        vars(layer)["pool_bits"] = bits
        for name in ("digital_weight", "synthesis"):
            setattr(layer, name, nn.Parameter(getattr(layer, name).detach().clone()))

    def _heard(self, outputs: Tensor) -> Tensor:
        if not self.training:
            return super()._heard(outputs)
        place = float(torch.special.ndtr(self.noise.draw_real(1))) * len(self.pool_bits)
        bits = self.pool_bits[min(int(place), len(self.pool_bits) - 1)]
        shares = share_bits(self.variances, bits * self.tiling.count)
        components = self._standardised(outputs)
        # Straight through, but not for a component that has no bits and so is never sent.
        slope = (components - components.detach()) * (shares > 0)
        return quantise(components.detach(), shares) + slope

    def _standardised(self, outputs: Tensor) -> Tensor:
        # One row has no spread, so it is treated as in evaluation.
        mean = outputs.mean(0) if len(outputs) > 1 else self.output_mean
        components = torch.einsum("ubv,bvc->ubc", outputs - mean, self.analysis.clone())
        if len(outputs) == 1:
            return components
        variances = components.square().sum(0) / (len(outputs) - 1)
        variances = torch.where(variances > 0, variances, 1.0)
        with torch.no_grad():
            self.output_mean.lerp_(mean, MOMENTUM)
            self.analysis.mul_((1 + MOMENTUM * (variances - 1)).rsqrt().unsqueeze(-2))
        return components * variances.rsqrt()
