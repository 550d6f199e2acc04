"""The complex fully connected layer."""

import torch
from torch import Tensor, nn

from airfc_lightning.layers.precision import FullPrecision, as_complex


class ComplexLinear(FullPrecision):
    """The digital layer y = W x + b on complex numbers.

    It takes real or complex ``[..., n_in]``, and gives complex ``[..., n_out]``.

    Args:
        n_in: the features of an input.
        n_out: the features of an output.
        bias: whether there is a b. It starts at zero.
        generator: draws the first weights; by default PyTorch's global generator does.

    Attributes:
        weight: the real and imaginary parts of W, ``[n_out, n_in, 2]``.
        bias: those of b, ``[n_out, 2]``, or ``None``.

    Example:
        >>> layer = ComplexLinear(8, 4)
        >>> layer(torch.ones(2, 8)).shape, layer.matrix.dtype
        (torch.Size([2, 4]), torch.complex64)
    """

    def __init__(
        self, n_in: int, n_out: int, bias: bool = True, generator: torch.Generator | None = None
    ) -> None:
        super().__init__()
        bound = n_in**-0.5
        weight = torch.empty(n_out, n_in, 2)
        drawn = weight if generator is None else torch.empty_like(weight, device=generator.device)
        weight.copy_(drawn.uniform_(-bound, bound, generator=generator))
        self.weight = nn.Parameter(weight)
        self.bias = nn.Parameter(torch.zeros(n_out, 2)) if bias else None

    @property
    def n_in(self) -> int:
        """The features that it takes."""
        return self.weight.shape[1]

    @property
    def matrix(self) -> Tensor:
        """W, complex ``[n_out, n_in]``: a view of ``weight``."""
        return torch.view_as_complex(self.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = as_complex(inputs, self.weight) @ self.matrix.mT
        return outputs if self.bias is None else outputs + torch.view_as_complex(self.bias)

    def extra_repr(self) -> str:
        return f"n_in={self.weight.shape[1]}, n_out={self.weight.shape[0]}"
