"""A layer that is spread over subcarriers and over time. Each such *slot* is one channel use.

Precoders and combiners see one long array, whose entry k·N + t is antenna t in slot
k = use·F + subcarrier. The channel between two such arrays is block diagonal, and only its blocks
H ``[F, n_rx, n_tx]`` are ever held, so all work grows linearly with the slots.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from airfc_lightning.channels.band import NARROWBAND, Band
from airfc_lightning.errors import require
from airfc_lightning.units import MAX_SLOTS


@dataclass(frozen=True)
class Slots:
    """``uses`` symbols in time, each on all the subcarriers of ``band``."""

    band: Band = NARROWBAND
    uses: int = 1

    def __post_init__(self) -> None:
        require(
            type(self.uses) is int and self.uses >= 1,
            f"uses={self.uses} must be a whole number of at least 1.",
        )
        require(
            self.count <= MAX_SLOTS,
            f"uses={self.uses} on {self.band.subcarriers} subcarriers makes {self.count:,} slots; "
            f"the limit is {MAX_SLOTS:,}.",
        )

    @property
    def count(self) -> int:
        """F·T."""
        return self.band.subcarriers * self.uses

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that a signal has before its antennas; none for a single slot."""
        return (self.uses, *self.band.shape) if self.count > 1 else ()

    def split(self, rows: Tensor) -> Tensor:
        """``[..., count · antennas]`` to a signal ``[..., *shape, antennas]``."""
        if not self.shape:
            return rows
        return rows.unflatten(-1, (*self.shape, rows.shape[-1] // self.count))

    def join(self, signal: Tensor) -> Tensor:
        """The inverse of :meth:`split`."""
        return signal.flatten(-1 - len(self.shape)) if self.shape else signal

    def carry(self, matrix: Tensor, signal: Tensor) -> Tensor:
        """H x in each slot of a signal. Any leading axes of H are the signal's first."""
        if not self.band.is_wide:
            rows = signal.reshape(*matrix.shape[:-2], -1, signal.shape[-1])
            return (rows @ matrix.mT).view(*signal.shape[:-1], -1)
        rows = signal.reshape(*matrix.shape[:-3], -1, self.band.subcarriers, signal.shape[-1])
        rows = rows.transpose(-3, -2)
        return (rows @ matrix.mT).transpose(-3, -2).reshape(*signal.shape[:-1], -1)

    def times(self, matrix: Tensor, precoder: Tensor) -> Tensor:
        """H F1, from ``[..., count · n_tx, n_in]`` to ``[..., count · n_rx, n_in]``."""
        if not self.shape:
            return matrix @ precoder
        blocks = precoder.unflatten(-2, (*self.shape, -1))
        product = matrix.unsqueeze(-1 - len(self.shape) - 1) @ blocks
        return product.flatten(-2 - len(self.shape), -2)

    def between(self, combiner: Tensor, matrix: Tensor, precoder: Tensor) -> Tensor:
        """F2 H F1."""
        if not self.shape:  # With H last, all tiles meet a shared one in a single product.
            return combiner @ matrix @ precoder
        return combiner @ self.times(matrix, precoder)

    def ranking(self, values: Tensor) -> Tensor:
        """Where each slot's modes lie in the flat ``values`` of H's blocks, strongest first."""
        return values.flatten().argsort(descending=True, stable=True).repeat_interleave(self.uses)

    def svd(self, matrix: Tensor, modes: int) -> tuple[Tensor, Tensor, Tensor]:
        """U, s and Vᴴ of the block-diagonal channel, cut to at most ``modes`` of the strongest."""
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        if not self.shape:
            return left[:, :modes], values[:modes], right[:modes]
        chosen = self.ranking(values)[:modes]
        use = torch.arange(len(chosen), device=chosen.device) % self.uses
        slot = use * self.band.subcarriers + chosen // values.shape[-1]
        in_slot = functional.one_hot(slot, self.count).unsqueeze(-1)
        columns, rows = (
            (in_slot * own.flatten(0, -2)[chosen, None]).flatten(1) for own in (left.mT, right)
        )
        return columns.mT, values.flatten()[chosen], rows


ONE_SLOT = Slots()
