"""Surfaces that do nothing clever, to show what a tuned one adds."""

from collections.abc import Sequence

import torch
from torch import Tensor

from airfc_lightning.errors import require
from airfc_lightning.surfaces.elements import UnitSurface
from airfc_lightning.surfaces.surface import Surface


class RandomSurface(UnitSurface):
    """Unit-modulus elements that stay at random phases, drawn from the channel's seed."""

    fixed_at_random = True

    def __init__(self) -> None:
        super().__init__(tunable=False)


class NoSurface(Surface):
    """v = 0: the very same channel, of which only the direct path is left."""

    is_absent = True

    def __init__(self) -> None:
        super().__init__(tunable=False)

    def forward(self, setting: Tensor) -> Tensor:
        return torch.complex(0 * setting, 0 * setting)

    def mounted(self, sizes: Sequence[int]) -> Surface:
        require(not self.tunable, "ris=none has no phases to tune. Leave out ris.tunable.")
        return self
