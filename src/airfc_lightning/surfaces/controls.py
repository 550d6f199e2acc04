"""Surfaces that do nothing clever, to show what a tuned one adds."""

from collections.abc import Sequence

import torch
from torch import Tensor

from airfc_lightning.errors import require
from airfc_lightning.surfaces.elements import UnitSurface
from airfc_lightning.surfaces.surface import Surface


class RandomSurface(UnitSurface):
    """A control that shows what tuning gains: ideal elements that stay at random phases.

    The phases are drawn from the channel's seed.

    Example:
        >>> ParallelMedium(RicianChannel(4, 4, elements=16), RandomSurface()).setting.requires_grad
        False
    """

    fixed_at_random = True

    def __init__(self) -> None:
        super().__init__(tunable=False)


class NoSurface(Surface):
    """A control that shows what the surface gains: v = 0, on the very same channel.

    Only the direct path is left, so the channel must have one.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, elements=16, direct_db=0), NoSurface())
        >>> torch.equal(medium.matrix(), medium.truth.direct)
        True
    """

    is_absent = True

    def __init__(self) -> None:
        super().__init__(tunable=False)

    def forward(self, setting: Tensor) -> Tensor:
        return torch.complex(0 * setting, 0 * setting)

    def mounted(self, sizes: Sequence[int]) -> Surface:
        require(not self.tunable, "ris=none has no phases to tune. Leave out ris.tunable.")
        return self
