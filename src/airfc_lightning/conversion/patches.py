"""A convolution's patches as the columns of a matrix, with a quick way back for their gradient."""

from itertools import product
from typing import Any

import torch
from torch import Tensor


class PatchColumns(torch.autograd.Function):
    """Padded images to ``[len(centre), patches]`` less ``centre``; spare rows are zero before that.

    Positions stay the last axis, so both ways copy whole lines of an image. Autograd's own way back
    through ``unfold`` takes several times as long.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(images: Tensor, centre: Tensor, view: Any) -> Tensor:
        patches = _by_feature(images, view)
        features = patches.shape[: 1 + len(view.kernel_size)].numel()
        columns = images.new_empty(len(centre), patches.numel() // features)
        columns[:features].view(patches.shape).copy_(patches)
        columns[features:] = 0
        return columns.sub_(centre[:, None])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Any], output: Tensor) -> None:
        ctx.shape, ctx.view = inputs[0].shape, inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        sums, kernel = gradient.new_zeros(ctx.shape), ctx.view.kernel_size
        patches = _by_feature(sums, ctx.view)
        gradient = gradient[: patches.shape[: 1 + len(kernel)].numel()].reshape(patches.shape)
        for place in product(*map(range, kernel)):
            tap: Any = (slice(None), *place)
            patches[tap].add_(gradient[tap])
        return sums, None, None


def _by_feature(images: Tensor, view: Any) -> Tensor:
    """A view ``[channel, *kernel, ..., *positions]``."""
    axes = len(view.kernel_size)
    return view.patches(images).movedim((-1 - 2 * axes, *range(-axes, 0)), (*range(axes + 1),))
