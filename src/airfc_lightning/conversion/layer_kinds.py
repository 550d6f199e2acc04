"""Which view serves which kind of layer."""

from collections.abc import Callable
from types import MethodType
from typing import Any

from torch import Tensor, nn

from airfc_lightning.conversion.constraints import WEIGHT_HOOKS, evaluating
from airfc_lightning.conversion.transposed import TransposedConvolutionView, TransposedView
from airfc_lightning.conversion.views import ComplexView, ConvolutionView, LayerView, RealView
from airfc_lightning.errors import require
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.layers.patch_conv import PatchConv2d

ViewMaker = Callable[[Any], LayerView]


def _linear_view(layer: nn.Linear) -> LayerView:
    return ComplexView(layer) if layer.weight.is_complex() else RealView(layer)


_views: dict[type, ViewMaker] = {
    nn.Linear: _linear_view,
    ComplexLinear: ComplexView,
    **dict.fromkeys((nn.Conv1d, nn.Conv2d, nn.Conv3d, PatchConv2d), ConvolutionView),
    **dict.fromkeys(
        (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d), TransposedConvolutionView
    ),
}


def register_layer(kind: type[nn.Module], view: ViewMaker) -> None:
    """Let ``convert`` put another kind of layer over the air.

    Args:
        kind: a module class with a ``weight``, and perhaps a ``bias``.
        view: a subclass of ``LayerView`` that shows such a layer as a matrix product. ``convert``
            checks it against the layer's own output.

    Example:
        >>> class Dense(nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.weight = nn.Parameter(torch.randn(8, 3))
        ...     def forward(self, inputs):
        ...         return inputs @ self.weight
        >>> class DenseView(LayerView):
        ...     def matrix(self, weight):
        ...         return weight.T
        >>> register_layer(Dense, DenseView)
        >>> inputs = torch.randn(64, 8)
        >>> air = convert(nn.Sequential(Dense()), RicianChannel(4, 4, 16), inputs)
        >>> link_report(air, inputs).coverage
        1.0
    """
    require(
        isinstance(kind, type) and issubclass(kind, nn.Module),
        f"register_layer needs a subclass of nn.Module first, not {kind!r}.",
    )
    require(
        issubclass(view, LayerView) if isinstance(view, type) else callable(view),
        f"register_layer needs a subclass of LayerView second, not {view!r}.",
    )
    _views[kind] = view


def kind_of(layer: nn.Module) -> type[nn.Module] | None:
    """The nearest of the layer's classes that has a view."""
    for kind in type(layer).__mro__:
        # transformers' Conv1D is known by its name, so that the library need not be installed.
        if kind in _views or (kind.__name__ == "Conv1D" and hasattr(layer, "nf")):
            return kind
    return None


def view_of(layer: nn.Module) -> LayerView:
    """The view for a layer that has a :func:`kind_of`."""
    kind = kind_of(layer)
    assert kind is not None
    return _views.get(kind, TransposedView)(layer)


def is_basic(layer: nn.Module) -> bool:
    """Whether every release has converted this kind. Any other may fall back to digital."""
    return isinstance(layer, nn.Linear | nn.Conv2d | ComplexLinear)


def has_basic_view(layer: nn.Module) -> bool:
    """Whether the layer is basic, and not of a subclass that has a view of its own."""
    return kind_of(layer) in (nn.Linear, nn.Conv2d, ComplexLinear, PatchConv2d)


def is_plain(layer: nn.Module, kind: type[nn.Module] | None) -> bool:
    """Whether calling the layer does only what ``kind`` does."""
    has_hooks = layer._forward_hooks or layer._forward_pre_hooks or _has_backward_hooks(layer)
    return _has_forward_of(layer, kind) and not has_hooks


def obstacle(layer: nn.Module) -> str | None:
    """Why a layer of a known kind cannot be converted, if it cannot."""
    before = [own for own in layer._forward_pre_hooks.values() if not isinstance(own, WEIGHT_HOOKS)]
    # A full backward hook sees only the inputs and outputs, so the stand-in takes it over.
    sees_inside = layer._backward_hooks and not layer._is_full_backward_hook
    if before or layer._forward_hooks or sees_inside or not _has_forward_of(layer, kind_of(layer)):
        return "has its own forward or hooks, which converting would drop"
    with evaluating(layer):  # In training, reading a spectral norm's weight changes it.
        weight = getattr(layer, "weight", None)
        if not isinstance(weight, Tensor):
            return "has no tensor named weight"
        if not weight.numel():
            return "has an empty weight"
        if weight.is_complex() and view_of(layer).real_output:
            return "has a complex weight, which only a linear layer may have"
    return None


def _has_forward_of(layer: nn.Module, kind: type[nn.Module] | None) -> bool:
    """It may have been replaced in a subclass, or on the instance."""
    return kind is not None and layer.forward == MethodType(kind.forward, layer)


def _has_backward_hooks(layer: nn.Module) -> bool:
    return bool(layer._backward_hooks or layer._backward_pre_hooks)
