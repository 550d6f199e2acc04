"""Each kind of layer seen as one complex matrix product."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from airfc_lightning.layers.linear import ComplexLinear

Convertible = nn.Linear | nn.Conv2d | ComplexLinear


class ComplexView:
    """A complex layer, which is that product already. Other views build on it."""

    real_output = False

    def matrix(self, weight: Tensor) -> Tensor:
        """The complex ``[n_out, n_in]`` matrix for the layer's weight."""
        return torch.view_as_complex(weight)

    def symbols(self, inputs: Tensor) -> Tensor:
        """The layer's input as rows to send, complex ``[..., n_in]``."""
        return inputs

    def to_rows(self, outputs: Tensor) -> Tensor:
        """The layer's output as rows ``[..., n_out]``."""
        return outputs

    def from_rows(self, rows: Tensor, bias: Tensor | None) -> Tensor:
        """The layer's output from the complex rows that were received."""
        return rows if bias is None else rows + torch.view_as_complex(bias)


class RealView(ComplexView):
    """Two real inputs share a symbol: Re((Wa − jWb)(xa + j·xb)) = Wa·xa + Wb·xb."""

    real_output = True

    def matrix(self, weight: Tensor) -> Tensor:
        return _pack(weight).conj().resolve_conj()

    def symbols(self, inputs: Tensor) -> Tensor:
        return _pack(inputs)

    def from_rows(self, rows: Tensor, bias: Tensor | None) -> Tensor:
        return rows.real.contiguous() if bias is None else rows.real + bias


class ConvolutionView(RealView):
    """A convolution is a real layer on each patch; groups make its matrix block diagonal."""

    def __init__(self, layer: nn.Conv2d) -> None:
        self.kernel_size, self.stride, self.dilation = (
            layer.kernel_size,
            layer.stride,
            layer.dilation,
        )
        self.groups = layer.groups
        self.padding_mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
        self.spans = [d * (k - 1) for d, k in zip(self.dilation, self.kernel_size, strict=True)]
        if layer.padding == "same":
            sides = [(span // 2, span - span // 2) for span in self.spans]
        else:
            sides = [
                (int(p), int(p)) for p in ((0, 0) if layer.padding == "valid" else layer.padding)
            ]
        self.padding = (*sides[1], *sides[0])

    def matrix(self, weight: Tensor) -> Tensor:
        return super().matrix(torch.block_diag(*weight.flatten(1).chunk(self.groups)))

    def symbols(self, inputs: Tensor) -> Tensor:
        padded = functional.pad(inputs, self.padding, mode=self.padding_mode)
        patches = functional.unfold(padded, self.kernel_size, self.dilation, 0, self.stride)
        height = math.ceil((padded.shape[-2] - self.spans[0]) / self.stride[0])
        return super().symbols(patches.mT.unflatten(-2, (height, -1)))

    def to_rows(self, outputs: Tensor) -> Tensor:
        return outputs.movedim(-3, -1)

    def from_rows(self, rows: Tensor, bias: Tensor | None) -> Tensor:
        return super().from_rows(rows, bias).movedim(-1, -3).contiguous()


def view_of(layer: Convertible) -> ComplexView:
    """The view for a layer's kind."""
    if isinstance(layer, nn.Conv2d):
        return ConvolutionView(layer)
    is_complex = isinstance(layer, ComplexLinear) or layer.weight.is_complex()
    return ComplexView() if is_complex else RealView()


def real_pairs(tensor: Tensor) -> Tensor:
    """A copy of a parameter in real numbers, as views expect it."""
    tensor = tensor.detach().resolve_conj()
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).clone()


def _pack(values: Tensor) -> Tensor:
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    even = functional.pad(values, (0, values.shape[-1] % 2))
    return torch.complex(even[..., 0::2], even[..., 1::2])
