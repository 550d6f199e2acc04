"""Each kind of layer seen as a matrix product on rows."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from airfc_lightning.link.link import require_width

# The CPU's convolutions are two or three times faster on groups of a multiple of this.
QUICK_GROUP = 8


class LayerView:
    """Shows ``convert`` how a kind of layer is a matrix product.

    The layer must compute ``outputs(rows(x) @ matrix(weight).T) + bias``. The defaults describe an
    ``nn.Linear``. Subclass it, override what differs, and give it to :func:`register_layer`.

    Args:
        layer: the digital layer. Read its sizes here, but keep none of its tensors.

    Attributes:
        groups: the equal diagonal blocks of the product; :meth:`matrix` holds only those.
        feature_axis: the output's axis along which the bias lies.

    Example:
        >>> class TransposedWeight(LayerView):
        ...     def matrix(self, weight):
        ...         return weight.T
        >>> TransposedWeight(nn.Identity()).matrix(torch.ones(8, 3)).shape
        torch.Size([3, 8])
    """

    groups = 1
    feature_axis = -1
    real_output = True

    def __init__(self, layer: nn.Module) -> None:
        pass

    def matrix(self, weight: Tensor) -> Tensor:
        """The layer's ``weight`` as ``[n_out, n_in / groups]``."""
        return weight

    def rows(self, inputs: Tensor) -> Tensor:
        """The layer's ``inputs`` as the rows that the matrix multiplies, ``[..., n_in]``."""
        return inputs

    def check_width(self, inputs: Tensor, n_in: int) -> None:
        """Refuse an input whose rows are not ``n_in`` long."""
        require_width(self.rows(inputs).shape[-1], n_in)

    def outputs(self, rows: Tensor, inputs: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The layer's output without its bias. It must be linear in ``rows``.

        Args:
            rows: the products, ``[..., n_out]``.
            inputs: what the layer was called with, for its shape.
            *args: the call's other arguments.
            **kwargs: its keyword arguments.
        """
        return rows

    def add_bias(self, outputs: Tensor, bias: Tensor) -> Tensor:
        """The layer's output."""
        return outputs + bias.view(-1, *[1] * (-1 - self.feature_axis))

    def product(self, inputs: Tensor, matrix: Tensor, offset: Tensor, bands: int) -> Tensor:
        """``rows(inputs)`` times another matrix, plus ``offset``. Override it only for speed.

        Args:
            matrix: ``bands`` diagonal blocks, one below the other, which may be wider than the
                rows are long.
        """
        rows = self.rows(inputs)
        if bands == 1:
            return functional.linear(rows, matrix, offset)
        width = matrix.shape[1]
        rows = functional.pad(rows, (0, bands * width - rows.shape[-1])).unflatten(-1, (bands, -1))
        blocks = matrix.unflatten(0, (bands, -1))
        return torch.einsum("...bi,boi->...bo", rows, blocks).flatten(-2) + offset


class RealView(LayerView):
    """``nn.Linear``."""


class ComplexView(LayerView):
    """A complex linear layer, whose weight and bias are kept as real pairs."""

    real_output = False

    def matrix(self, weight: Tensor) -> Tensor:
        return torch.view_as_complex(weight)

    def add_bias(self, outputs: Tensor, bias: Tensor) -> Tensor:
        return outputs + torch.view_as_complex(bias)


class ConvolutionView(LayerView):
    """A convolution over one to three axes is a linear layer on each patch."""

    def __init__(self, layer: Any) -> None:
        self.kernel_size, self.stride = layer.kernel_size, layer.stride
        self.dilation, self.groups = layer.dilation, layer.groups
        self.padding_mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
        self.spans = [d * (k - 1) for d, k in zip(self.dilation, self.kernel_size, strict=True)]
        if layer.padding == "same":
            sides = [(span // 2, span - span // 2) for span in self.spans]
        elif layer.padding == "valid":
            sides = [(0, 0)] * len(self.spans)
        else:
            sides = [(int(side), int(side)) for side in layer.padding]
        self.padding = tuple(side for pair in reversed(sides) for side in pair)

    @property
    def feature_axis(self) -> int:  # type: ignore[override]
        return -1 - len(self.spans)

    def matrix(self, weight: Tensor) -> Tensor:
        return weight.flatten(1)

    def padded(self, inputs: Tensor) -> Tensor:
        """The input with the layer's padding round it."""
        return functional.pad(inputs, self.padding, mode=self.padding_mode)

    def patches(self, padded: Tensor) -> Tensor:
        """A view ``[..., channel, *positions, *kernel]``."""
        for span, stride, dilation in zip(self.spans, self.stride, self.dilation, strict=True):
            padded = padded.unfold(-len(self.spans), span + 1, stride)
            padded = padded[..., ::dilation] if dilation > 1 else padded
        return padded

    def rows(self, inputs: Tensor) -> Tensor:
        axes = len(self.spans)
        # From [channel, *positions, *kernel] to [*positions, channel and kernel].
        return (
            self.patches(self.padded(inputs)).movedim(-1 - 2 * axes, -1 - axes).flatten(-1 - axes)
        )

    def check_width(self, inputs: Tensor, n_in: int) -> None:
        channels = n_in // math.prod(self.kernel_size)
        require_width(inputs.shape[self.feature_axis], channels, "channels")

    def outputs(self, rows: Tensor, inputs: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return rows.movedim(-1, self.feature_axis)

    def product(self, inputs: Tensor, matrix: Tensor, offset: Tensor, bands: int) -> Tensor:
        kernel, axis = matrix.view(len(matrix), -1, *self.kernel_size), self.feature_axis
        before, after = self.padding[-2::-2], self.padding[::-2]
        if self.padding_mode != "constant" or before != after:
            inputs, before = self.padded(inputs), (0,)
        if spare := bands * kernel.shape[1] - inputs.shape[axis]:
            inputs = functional.pad(inputs, (0, 0) * len(self.spans) + (0, spare))
        if inputs.is_cpu and bands % 2 == 0 and kernel.shape[1] % QUICK_GROUP == QUICK_GROUP // 2:
            kernel, bands = _in_pairs(kernel, bands), bands // 2
        convolve = (functional.conv1d, functional.conv2d, functional.conv3d)[len(self.spans) - 1]
        outputs = convolve(inputs, kernel, offset, self.stride, before, self.dilation, bands)
        return outputs.movedim(axis, -1)


def _in_pairs(kernel: Tensor, bands: int) -> Tensor:
    """The same convolution with half as many groups."""
    pairs = kernel.view(bands // 2, 2, len(kernel) // bands, -1)
    wider = kernel.new_zeros(*pairs.shape[:3], 2, pairs.shape[3])
    wider.diagonal(dim1=1, dim2=3).copy_(pairs.movedim(1, -1))
    return wider.view(len(kernel), -1, *kernel.shape[2:])


def real_pairs(tensor: Tensor) -> Tensor:
    """A copy of a parameter in real numbers of at least float32, as views expect it."""
    tensor = tensor.detach().resolve_conj()
    pairs = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    dtype = torch.promote_types(pairs.dtype, torch.float32)
    return pairs.to(dtype, memory_format=torch.contiguous_format, copy=True)
