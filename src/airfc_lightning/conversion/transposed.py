"""Views of the layers that hold their weight with the inputs first."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from torch import Tensor

from airfc_lightning.conversion.views import LayerView
from airfc_lightning.errors import require


class TransposedView(LayerView):
    """A linear layer with a weight ``[n_in, n_out]``, as transformers' ``Conv1D``."""

    def matrix(self, weight: Tensor) -> Tensor:
        return weight.mT


class TransposedConvolutionView(LayerView):
    """Each input position is a row that gives a patch of outputs; the receiver adds the patches."""

    def __init__(self, layer: Any) -> None:
        self.kernel_size, self.stride = layer.kernel_size, layer.stride
        self.dilation, self.groups = layer.dilation, layer.groups
        self.padding, self.output_padding = layer.padding, layer.output_padding
        self.feature_axis = -1 - len(self.kernel_size)

    def matrix(self, weight: Tensor) -> Tensor:
        return weight.flatten(1).unflatten(0, (self.groups, -1)).mT.flatten(0, 1)

    def rows(self, inputs: Tensor) -> Tensor:
        return inputs.movedim(self.feature_axis, -1)

    def outputs(
        self, rows: Tensor, inputs: Tensor, output_size: Sequence[int] | None = None
    ) -> Tensor:
        axes = len(self.kernel_size)
        # [..., channel, *positions, *kernel]
        patches = rows.unflatten(-1, (-1, *self.kernel_size)).movedim(-1 - axes, -1 - 2 * axes)
        reach = [(n - 1) * s + 1 for n, s in zip(inputs.shape[-axes:], self.stride, strict=True)]
        sizes = self._sizes(reach, output_size)
        padded = [size + 2 * side for size, side in zip(sizes, self.padding, strict=True)]
        sums = rows.new_zeros(*patches.shape[: -2 * axes], *padded)
        taps = patches.flatten(-axes).unbind(-1)
        for place, tap in zip(product(*map(range, self.kernel_size)), taps, strict=True):
            steps = zip(place, self.dilation, reach, self.stride, strict=True)
            reached: Any = (..., *(slice(k * d, k * d + n, s) for k, d, n, s in steps))
            sums[reached] += tap
        for axis, side, size in zip(range(-axes, 0), self.padding, sizes, strict=True):
            sums = sums.narrow(axis, side, size)
        return sums

    def _sizes(self, reach: Sequence[int], asked: Sequence[int] | None) -> list[int]:
        shape = zip(reach, self.dilation, self.kernel_size, self.padding, strict=True)
        least = [n + d * (k - 1) - 2 * side for n, d, k, side in shape]
        if asked is None:
            return [size + more for size, more in zip(least, self.output_padding, strict=True)]
        sizes = list(asked)[-len(least) :]
        most = [size + stride - 1 for size, stride in zip(least, self.stride, strict=True)]
        require(
            len(sizes) == len(least)
            and all(a <= size <= b for a, size, b in zip(least, sizes, most, strict=True)),
            f"output_size={list(asked)} must lie between {least} and {most} for this input.",
        )
        return sizes
