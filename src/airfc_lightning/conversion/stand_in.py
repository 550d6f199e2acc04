"""A converted layer as its parent sees it: with the sizes of the digital one, and no weight."""

import copy
from collections.abc import Callable
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from airfc_lightning.conversion.constraints import learns, present_weights
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.layer_kinds import view_of
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.conversion.views import real_pairs
from airfc_lightning.errors import InputError, require
from airfc_lightning.physical.media import SimulatedMedium


class WeightUsed(InputError, AttributeError):
    """Computing with a converted layer's weight. To ``hasattr`` it is a missing attribute."""

    layer: str


class WeightDescription:
    """A weight's type, place and shape. Computing with it would bypass the link, and is refused."""

    def __init__(self, layer: str, shape: torch.Size, like: Tensor) -> None:
        self.layer, self.shape, self.ndim = layer, shape, len(shape)
        self.dtype, self.device = like.dtype, like.device

    def size(self, axis: int | None = None) -> torch.Size | int:
        """As ``Tensor.size``."""
        return self.shape if axis is None else self.shape[axis]

    def _refuse(self, *_: Any) -> NoReturn:
        layer = vars(self).get("layer", "")
        error = WeightUsed(
            f"The model computes with the weight of {layer!r} directly, which cannot go over the "
            "air. Exclude that layer."
        )
        error.layer = layer
        raise error

    __getattr__ = __getitem__ = __neg__ = __pow__ = __matmul__ = __rmatmul__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse

    @classmethod
    def __torch_function__(cls, _: Any, types: Any, args: Any = (), kwargs: Any = None) -> NoReturn:
        leaves = tree_leaves((args, kwargs))
        next(leaf for leaf in leaves if isinstance(leaf, WeightDescription))._refuse()


class StandIn(ConvertedLayer):
    """Answers what parents ask of a layer, such as ``in_features`` or ``weight.dtype``."""

    def __init__(self, name: str, layer: nn.Module, plan: LinkPlan) -> None:
        weight, bias = present_weights(layer)
        super().__init__(weight, bias, view_of(layer), plan)
        self._name, self._shape, self._like = name, weight.shape, weight.detach().new_empty(0)
        for key, value in vars(layer).items():
            parts = value if isinstance(value, tuple) else (value,)
            is_size = all(isinstance(part, int | str) for part in parts)
            if is_size and not key.startswith("_") and not hasattr(self, key):
                setattr(self, key, value)
        if not learns(layer, "weight"):
            self.freeze()
        if self.bias is not None:
            self.bias.requires_grad_(learns(layer, "bias"))
        for key in ("_backward_hooks", "_backward_pre_hooks", "_is_full_backward_hook"):
            setattr(self, key, copy.copy(getattr(layer, key)))
        self.train(layer.training)

    @property
    def weight(self) -> WeightDescription:
        """Not a tensor: only its ``dtype``, ``device`` and ``shape`` can be read."""
        return WeightDescription(self._name, self._shape, self._like)

    @weight.setter
    def weight(self, weight: Any) -> None:
        # Tying weights again, as transformers does, gives the layer the weight that it has.
        held = self.digital_weight
        require(
            isinstance(weight, Tensor)
            and torch.equal(
                *(own.to(self._like.dtype.to_real()) for own in (real_pairs(weight).to(held), held))
            ),
            f"The layer {self._name!r} is over the air, and cannot be given or tied to another "
            "weight. Do that before converting, or exclude the layer.",
        )

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name == "weight":  # Assigning a parameter comes here, and not to the setter.
            object.__setattr__(self, name, param)
        else:
            super().register_parameter(name, param)

    def connect(self, medium: SimulatedMedium) -> None:
        # Connecting casts the link to full precision, which is not the parent's business.
        like = vars(self).pop("_like", None)
        super().connect(medium)
        if like is not None:
            self._like = like

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if "_like" in vars(self):
            self._like = fn(self._like)
        return super()._apply(fn, recurse)

    def _get_name(self) -> str:
        return ConvertedLayer.__name__
