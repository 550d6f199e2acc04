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
    return paired_moments(torch.view_as_real(rows.resolve_conj()).flatten(-2))


def paired_moments(rows: Tensor) -> Tensor:
    """:func:`second_moments` of rows whose real and imaginary parts take turns."""
    gram = _Gram.apply(rows)
    real, imaginary = gram[..., 0::2, :], gram[..., 1::2, :]
    return torch.complex(
        real[..., 0::2] + imaginary[..., 1::2], imaginary[..., 0::2] - real[..., 1::2]
    )


def row_forms(rows: Tensor, matrix: Tensor) -> Tensor:
    """x M xᵀ for each row x of real ``[..., rows, n]``, with M symmetric."""
    # The gradient in x is 2 x M, which is at hand; autograd would take another product for it.
    return _RowForms.apply(rows, matrix)[0]


class _RowForms(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        products = rows @ matrix
        return torch.linalg.vecdot(products, rows), products

    @staticmethod
    def setup_context(
        ctx: Any, inputs: tuple[Tensor, Tensor], output: tuple[Tensor, Tensor]
    ) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, output[1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, _: None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        if gradient is None:
            return None, None
        (rows, matrix, products), gradient = ctx.saved_tensors, gradient.unsqueeze(-1)
        if torch.is_grad_enabled():  # For a second derivative.
            products = rows @ matrix
        return (
            2 * gradient * products if ctx.needs_input_grad[0] else None,
            rows.mT @ (gradient * rows) if ctx.needs_input_grad[1] else None,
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
        rows, both = ctx.saved_tensors[0], gradient + gradient.mT
        # In the rows' own layout, which spares whoever made them a copy.
        return rows @ both if rows.stride(-1) == 1 else (both @ rows.mT).mT
