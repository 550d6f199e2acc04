"""The seam between a search over the surface and a kind of transceiver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from airfc_lightning.choices import TransceiverName
from airfc_lightning.solvers.descent import descend
from airfc_lightning.solvers.problem import Problem


class Cost(ABC):
    """f(H): the problem's objective at the best precoder and combiner of one kind.

    Attributes:
        contains: a simpler kind, whose solution this one starts from and never ends above.
        cheap_trials: whether :meth:`trial_value` costs less than forming H.
        counts_warm_up: whether warm-up iterations come out of a solver's ``max_iterations``.
        floor: the value below which f is only rounding.
        slack: is added to f where a search judges whether its progress is worth the time.
    """

    contains: ClassVar[TransceiverName | None] = None
    cheap_trials: ClassVar[bool] = False
    counts_warm_up: ClassVar[bool] = True
    floor = 0.0
    slack = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def has_slope(self) -> bool:
        """Whether a small change of H can change f."""
        return True

    @abstractmethod
    def value(self, matrix: Tensor) -> float:
        """f."""

    def trial_value(self, matrix: Tensor) -> float:
        """f or a close upper bound, for an H near the last one given to :meth:`value`."""
        return self.value(matrix)

    @abstractmethod
    def value_and_gradient(self, reflection: Tensor) -> tuple[float, Tensor]:
        """f at H(v), and PyTorch's complex gradient of it in v."""

    @abstractmethod
    def transceiver(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Each tile's F1 and F2, for the problem's weighted target."""

    @abstractmethod
    def warm_ups(self, matrix: Tensor) -> list[tuple["Cost", int]]:
        """Easier costs to descend first from this H, each with its number of iterations."""

    def descend(
        self, start: Tensor, iterations: int, has_converged: Callable[[float], bool]
    ) -> Tensor:
        """The surface's setting after L-BFGS on f from ``start``."""
        surface = self.problem.surface

        def value_and_gradient(setting: Tensor) -> tuple[float, Tensor]:
            reflection, pull_back = surface.linearised(setting)
            value, in_reflection = self.value_and_gradient(reflection)
            return value, pull_back(in_reflection)

        return descend(value_and_gradient, start, surface.limit, iterations, has_converged)
