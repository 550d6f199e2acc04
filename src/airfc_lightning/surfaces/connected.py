"""A beyond-diagonal surface, whose elements are joined in groups."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from airfc_lightning.errors import require
from airfc_lightning.surfaces.stages import Blocks, Stage
from airfc_lightning.surfaces.surface import Surface

MAX_GROUP = 1024
MAX_ENTRIES = 2**22


class ConnectedSurface(Surface):
    """A beyond-diagonal surface, in which a wave can leave by any element of the group that it hit.

    Each group applies Θ = D (I + jX)⁻¹(I − jX) D. That is unitary and symmetric, so the surface is
    lossless and reciprocal. X is real and symmetric, and D² holds a phase for each element. The
    setting is ``[..., M, g]``: each group's g×g matrix, with the phases on its diagonal and X
    beside it. X = 0, where every search starts and a fixed surface stays, is the ordinary surface.

    Args:
        group: g, the elements in a group. It must divide every surface; ``None`` is a whole one.
        tunable: whether training and solvers may change the setting. If not, it is taken from
            the channel's geometry.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, elements=12), ConnectedSurface(group=4))
        >>> medium.reflection().shape  # Three blocks of Θ.
        torch.Size([3, 4, 4])
    """

    symbol = "Theta"

    def __init__(self, group: int | None = None, tunable: bool = True) -> None:
        super().__init__(tunable)
        require(
            group is None or (type(group) is int and group >= 1),
            f"group={group} must be a whole number of at least 1, or null for a whole surface.",
        )
        self.group = group

    def mounted(self, sizes: Sequence[int]) -> Surface:
        common, group = math.gcd(*sizes), self.group or max(sizes)
        largest = min(MAX_GROUP, MAX_ENTRIES // sum(sizes))
        fitting = [size for size in range(1, min(common, largest) + 1) if common % size == 0]
        require(
            group in fitting,
            f"ris.group={self.group or 'null'} does not fit surfaces of "
            f"{' and '.join(map(str, dict.fromkeys(sizes)))} elements: groups are equal, never "
            f"span two surfaces, and have at most {largest:,}. "
            f"Choose from {', '.join(map(str, fitting))}.",
        )
        mounted = copy.copy(self)
        mounted.group = group
        return mounted

    def forward(self, setting: Tensor) -> Tensor:
        """Θ's blocks, complex ``[..., M/g, g, g]``."""
        size = setting.shape[-1]
        blocks = setting.unflatten(-2, (-1, size))
        identity = torch.eye(size, dtype=setting.dtype, device=setting.device)
        # The scale makes a step in X about as large a change of Θ as the same step in the phases.
        reactance = (blocks + blocks.mT) * (1 - identity) / (4 * size**0.5)
        # (I + jX)⁻¹(I − jX) = 2 (I + jX)⁻¹ − I
        inverse = torch.linalg.inv_ex(torch.complex(identity.expand_as(reactance), reactance))[0]
        half = blocks.diagonal(dim1=-2, dim2=-1) / 2
        turns = torch.complex(half.cos(), half.sin())
        return turns.unsqueeze(-1) * (2 * inverse - identity) * turns.unsqueeze(-2)

    def stage(self, reflection: Tensor) -> Stage:
        return Blocks(reflection)

    def setting_for(self, phases: Tensor) -> Tensor:
        size = self.group or phases.shape[-1] or 1
        return torch.diag_embed(phases.unflatten(-1, (phases.shape[-1] // size, size))).flatten(
            -3, -2
        )
