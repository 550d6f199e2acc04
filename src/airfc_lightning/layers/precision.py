"""Complex layers compute in float32 or better, whatever the model round them does."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


class FullPrecision(nn.Module):
    """Ignores ``.half()`` and ``.bfloat16()``, and memory formats, also in its submodules.

    PyTorch has next to no complex arithmetic in half precision, and a channel in physical units
    would round to zero there. Real pairs can be viewed as complex only while they lie side by side.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_precision(tensor: Tensor) -> Tensor:
            changed = _keeping_layout(fn, tensor)
            is_narrowed = changed.is_floating_point() and changed.element_size() < 4
            return tensor.to(changed.device, torch.float32) if is_narrowed else changed

        return super()._apply(keeping_precision, recurse)


def _keeping_layout(fn: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    if tensor.ndim not in (4, 5):  # Module.to takes those for images, and reorders only them.
        return fn(tensor)
    changed = fn(flat := tensor.flatten())
    return tensor if changed is flat else changed.view(tensor.shape).detach()


def as_complex(values: Tensor, like: Tensor) -> Tensor:
    """Real or complex ``values`` as complex numbers in the precision of the real ``like``."""
    return values.to(like.dtype.to_complex()).resolve_conj()


def widen(tensor: Tensor) -> Tensor:
    """A complex128 copy on the CPU."""
    return tensor.detach().cpu().to(torch.complex128, copy=True)
