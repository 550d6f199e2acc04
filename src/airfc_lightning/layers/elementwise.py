"""Layers without parameters: the complex activation, and the ways into and out of ℂ."""

import torch
from torch import Tensor, nn


class CReLU(nn.Module):
    """ReLU on the real and on the imaginary part."""

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.view_as_complex(torch.view_as_real(inputs.resolve_conj()).relu())


class R2C(nn.Module):
    """Real ``[..., 2n]`` to complex ``[..., n]``; the first half is the real part."""

    def forward(self, inputs: Tensor) -> Tensor:
        # Autocast hands over half precision, which is too coarse for the link.
        inputs = inputs.to(torch.promote_types(inputs.dtype, torch.float32))
        return torch.complex(*inputs.chunk(2, dim=-1))


class C2R(nn.Module):
    """Complex ``[..., n]`` to real ``[..., 2n]``; the inverse of :class:`R2C`."""

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.view_as_real(inputs.resolve_conj()).mT.flatten(-2)
