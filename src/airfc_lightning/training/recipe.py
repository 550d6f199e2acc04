"""How a network is optimised."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.optim import Adam, Optimizer


@dataclass(frozen=True)
class Recipe:
    """The optimiser, its schedule, and the weights λ_p and λ_RIS of the penalties.

    Attributes:
        decay_epochs: the length of the cosine; ``None`` is the whole run.
    """

    optimizer: Callable[[list[Tensor]], Optimizer] = Adam
    learning_rate: float = 3e-3
    cosine: bool = True
    decay_epochs: int | None = None
    power_penalty: float = 100.0
    surface_penalty: float = 100.0

    def learning_rate_at(self, epoch: float, max_epochs: int) -> float:
        """The rate at a fractional epoch. It has no state, so a resumed run gets it exactly."""
        if not self.cosine:
            return self.learning_rate
        progress = min(epoch / (self.decay_epochs or max_epochs), 1.0)
        return self.learning_rate * (1 + math.cos(math.pi * progress)) / 2
