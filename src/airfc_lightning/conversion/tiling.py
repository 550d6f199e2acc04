"""Cutting a matrix into equal tiles that fit the arrays."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from airfc_lightning.link.transceivers import REAL_PER_COMPLEX


@dataclass(frozen=True)
class Split:
    """``size`` features in ``count`` blocks of ``block``, the last padded with zeros."""

    size: int
    count: int
    block: int

    @classmethod
    def at_most(cls, size: int, limit: int) -> "Split":
        """The fewest blocks of no more than ``limit``, as even as they can be."""
        count = math.ceil(size / limit)
        return cls(size, count, math.ceil(size / count))

    def cut(self, rows: Tensor) -> Tensor:
        """``[..., size]`` to ``[..., count, block]``."""
        padded = _padded(rows, self.count * self.block - self.size)
        return padded.unflatten(-1, (self.count, self.block))

    def join(self, blocks: Tensor) -> Tensor:
        """The inverse of :meth:`cut`."""
        return blocks.flatten(-2)[..., : self.size]


@dataclass(frozen=True)
class Tiling:
    """Where each weight of a layer goes: a grid of tiles in each of ``bands`` diagonal blocks.

    A band holds whole groups of a grouped layer, so nothing between the bands is sent or stored.
    Two real inputs share a symbol: Re((Wa − jWb)(xa + j·xb)) = Wa·xa + Wb·xb.

    Attributes:
        shape: of the layer's matrix, ``(n_out, n_in / groups)``.
        outputs: of one band.
        inputs: the symbols of one band.
    """

    shape: tuple[int, int]
    groups: int
    is_real: bool
    bands: int
    outputs: Split
    inputs: Split

    @classmethod
    def of(
        cls, matrix: Tensor, groups: int, limits: tuple[int, int], bands: int | None = None
    ) -> "Tiling":
        """The tiling with at most ``limits`` outputs and symbols a tile."""
        (n_out, width), is_real = matrix.shape, not matrix.is_complex()
        height, per_symbol = n_out // groups, 1 + is_real
        most = max(1, min(limits[0] // height, per_symbol * limits[1] // width))
        # Native convolutions are nearly three times faster on groups of a multiple of four.
        even = [n for n in range(4, most + 1, 4) if groups % n == 0 and 4 * n >= 3 * most]
        bands = bands or math.ceil(groups / (max(even, default=most) if groups > most else most))
        together = math.ceil(groups / bands)
        outputs = Split.at_most(together * height, limits[0])
        inputs = Split.at_most(math.ceil(together * width / per_symbol), limits[1])
        return cls((n_out, width), groups, is_real, bands, outputs, inputs)

    @property
    def grid(self) -> tuple[int, int, int]:
        """Bands, rows and columns. Tiles are numbered in this order."""
        return self.bands, self.outputs.count, self.inputs.count

    @property
    def count(self) -> int:
        """How many tiles there are."""
        return math.prod(self.grid)

    @property
    def digital_macs(self) -> int:
        """The real multiplications that the digital layer does for one row."""
        return math.prod(self.shape) * (1 if self.is_real else REAL_PER_COMPLEX)

    @property
    def band_width(self) -> int:
        """The inputs of one band, before they are paired."""
        return math.ceil(self.groups / self.bands) * self.shape[1]

    def blocks(self) -> tuple[Tensor, Tensor]:
        """For each tile, the number of its block of outputs and of its block of inputs."""
        tiles, (_, rows, columns) = torch.arange(self.count, device="cpu"), self.grid
        return tiles // columns, tiles // (rows * columns) * columns + tiles % columns

    def cut_inputs(self, rows: Tensor) -> Tensor:
        """``[..., n_in]`` to complex ``[..., input blocks, inputs.block]``."""
        bands = Split(rows.shape[-1], self.bands, self.band_width).cut(rows)
        return self.inputs.cut(_paired(bands) if self.is_real else bands).flatten(-3, -2)

    def cut_outputs(self, rows: Tensor) -> Tensor:
        """``[..., n_out]`` to ``[..., output blocks, outputs.block]``."""
        bands = Split(self.shape[0], self.bands, self.outputs.size).cut(rows)
        return self.outputs.cut(bands).flatten(-3, -2)

    def join_outputs(self, padded: Tensor) -> Tensor:
        """All output blocks in a row, ``[..., blocks · outputs.block]``, to ``[..., n_out]``."""
        if padded.shape[-1] == self.shape[0]:
            return padded
        bands = padded.unflatten(-1, (self.bands, -1))[..., : self.outputs.size]
        return bands.flatten(-2)[..., : self.shape[0]]

    def cut_matrix(self, matrix: Tensor) -> Tensor:
        """The layer's matrix to complex ``[tiles, outputs.block, inputs.block]``."""
        bands = self._bands(matrix)
        columns = self.inputs.cut(_paired(bands).conj().resolve_conj() if self.is_real else bands)
        tiles = self.outputs.cut(columns.permute(0, 2, 3, 1))
        return tiles.permute(0, 3, 1, 4, 2).flatten(0, 2)

    def join_matrix(self, tiles: Tensor) -> Tensor:
        """Tiles to what ``LayerView.product`` takes, with a row for each padded output."""
        columns = tiles.unflatten(0, (-1, self.inputs.count)).transpose(1, 2).flatten(0, 1)
        symbols = self.inputs.join(columns)
        if not self.is_real:
            return symbols
        pairs = torch.view_as_real(symbols.conj().resolve_conj())
        return pairs.flatten(1)[:, : self.band_width].contiguous()

    def pad_matrix(self, matrix: Tensor) -> Tensor:
        """``join_matrix(cut_matrix(matrix))``, with no copy unless it needs padding."""
        spare = self.outputs.count * self.outputs.block - self.outputs.size
        return _padded(self._bands(matrix).mT, spare).mT.flatten(0, 1)

    def _bands(self, matrix: Tensor) -> Tensor:
        """The layer's matrix as ``[bands, outputs.size, band_width]``."""
        together = self.band_width // self.shape[1]
        spare = self.bands * self.outputs.size - len(matrix)
        bands = _padded(matrix.mT, spare).mT.unflatten(0, (self.bands, -1))
        if together == 1:
            return bands
        diagonal = torch.eye(together, device=matrix.device)[:, None, :, None]
        return (bands.unflatten(1, (together, -1, 1)) * diagonal).flatten(3).flatten(1, 2)


def _padded(values: Tensor, spare: int) -> Tensor:
    return functional.pad(values, (0, spare)) if spare else values


def _paired(values: Tensor) -> Tensor:
    even = _padded(values, values.shape[-1] % 2)
    is_aligned = even.is_contiguous() and even.storage_offset() % 2 == 0
    laid_out = even if is_aligned else even.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(laid_out.view(-1, 2)).view(*even.shape[:-1], even.shape[-1] // 2)
