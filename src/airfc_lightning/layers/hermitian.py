"""Covariance matrices, and their powers where they may be singular."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def floored_powers(
    matrix: Tensor, exponents: Sequence[float], share: float, floor: Tensor | float = 0.0
) -> list[Tensor]:
    """Hermitian ``[..., n, n]`` to each of these powers, computed in complex128.

    Eigenvalues are first raised to ``share`` of the largest, and to ``floor``. A zero matrix with
    no floor gives the identity.
    """
    values, vectors = torch.linalg.eigh(matrix.to(torch.complex128))
    values = torch.maximum(values, (share * values[..., -1:]).clamp(min=floor))
    values = torch.where(values > 0, values, 1.0)
    return [(vectors * values.unsqueeze(-2) ** exponent) @ vectors.mH for exponent in exponents]


def second_moments(rows: Tensor) -> Tensor:
    """Σ x xᴴ over the rows x of complex ``[..., rows, n]``, with no conjugate copy of them."""
    gram = _Gram.apply(torch.view_as_real(rows.resolve_conj()).flatten(-2))
    real, imaginary = gram[..., 0::2, :], gram[..., 1::2, :]
    return torch.complex(
        real[..., 0::2] + imaginary[..., 1::2], imaginary[..., 0::2] - real[..., 1::2]
    )


class _Gram(torch.autograd.Function):
    """XᵀX, whose gradient takes one product where autograd takes two."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor) -> Tensor:
        return rows.mT @ rows

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return ctx.saved_tensors[0] @ (gradient + gradient.mT)
