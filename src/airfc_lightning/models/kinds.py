"""Which view serves which kind of layer."""

from torch import nn

from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.models.views import ComplexView, ConvolutionView, LayerView, RealView

Convertible = nn.Linear | nn.Conv2d | ComplexLinear


def view_of(layer: Convertible) -> LayerView:
    """The view for a layer's kind."""
    if isinstance(layer, nn.Conv2d):
        return ConvolutionView(layer)
    is_complex = isinstance(layer, ComplexLinear) or layer.weight.is_complex()
    return ComplexView(layer) if is_complex else RealView(layer)
