"""Cutting a matrix into equal tiles that fit the arrays."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional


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
        padded = functional.pad(rows, (0, self.count * self.block - self.size))
        return padded.unflatten(-1, (self.count, self.block))

    def join(self, blocks: Tensor) -> Tensor:
        """The inverse of :meth:`cut`."""
        return blocks.flatten(-2)[..., : self.size]


def cut_matrix(matrix: Tensor, outputs: Split, inputs: Split) -> Tensor:
    """``[n_out, n_in]`` to ``[row, column, outputs.block, inputs.block]``."""
    return outputs.cut(inputs.cut(matrix).permute(1, 2, 0)).permute(2, 0, 3, 1)
