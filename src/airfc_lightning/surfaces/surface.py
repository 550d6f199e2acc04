"""The seam for an element model: how a setting becomes the reflection coefficients v."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from airfc_lightning.capabilities import Capability
from airfc_lightning.compat.subclasses import overrides
from airfc_lightning.surfaces.stages import Diagonal, Stage


class Surface(nn.Module, ABC):
    """A model of the elements, which turns their setting into the reflection coefficients v.

    Subclass it and define :meth:`forward`; the rest has defaults. It holds no state: the medium
    owns the setting, so one surface can serve many media.

    Args:
        tunable: whether training and solvers may change the setting. If not, it is taken from the
            channel's geometry, which needs no channel knowledge.

    Attributes:
        moves: for discrete phases, the steps from a level to its neighbours.
        symbol: the name of what :meth:`forward` gives, in solution files.
        amplifies: whether each stage adds noise and scales itself to a budget of its own, as an
            ``ActiveSurface`` does. ``power_db`` and ``noise_db`` then give their levels.
        fixed_at_random: whether, if not tunable, it keeps random phases and not the geometry's.
        is_absent: whether it stands for no surface at all.

    Example:
        >>> class Lossy(Surface):
        ...     def forward(self, phases):
        ...         return 0.5 * torch.exp(1j * phases)
        >>> ParallelMedium(RicianChannel(4, 4, elements=3), Lossy()).reflection().detach().abs()
        tensor([0.5000, 0.5000, 0.5000])
    """

    moves: tuple[float, ...] = ()
    symbol = "v"
    amplifies = fixed_at_random = is_absent = False
    power_db: float | None = None
    noise_db: float | None = None

    def __init__(self, tunable: bool = True) -> None:
        super().__init__()
        self.tunable = tunable

    @abstractmethod
    def forward(self, setting: Tensor) -> Tensor:
        """v, complex ``[..., M]``, for a ``setting``: by default phases ``[..., M]`` in radians."""

    def stage(self, reflection: Tensor) -> Stage:
        """What :meth:`forward` gave, as a linear map."""
        return Diagonal(reflection)

    def is_elementwise(self, reflection: Tensor) -> bool:
        """Whether the stage is diag(``reflection``)."""
        stage = self.stage(reflection)
        return type(stage) is Diagonal and stage.values is reflection

    def capabilities_at(self, setting: Tensor) -> Capability:
        """What surfaces of this model offer, given any setting of theirs."""
        offered = Capability.NOTHING if self.amplifies else Capability.PASSIVE
        return offered | Capability.ELEMENTWISE if self.is_elementwise(self(setting)) else offered

    def mounted(self, sizes: Sequence[int]) -> "Surface":
        """This model on surfaces of so many elements; it may refuse them."""
        return self

    def linearised(self, setting: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """v, and the map from a real function's gradient in v to its gradient in the setting."""
        if overrides(self, "pull_back"):
            return self(setting), lambda gradient: self.pull_back(gradient, setting)
        return self._by_autograd(setting)

    def pull_back(self, gradient: Tensor, setting: Tensor) -> Tensor:
        """That map, at one gradient. Override it only for speed."""
        return self._by_autograd(setting)[1](gradient)

    def _by_autograd(self, setting: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        with torch.enable_grad():
            reflection = self(leaf := setting.detach().requires_grad_())
        return reflection.detach(), lambda slope: torch.autograd.grad(reflection, leaf, slope)[0]

    def setting_for(self, phases: Tensor) -> Tensor:
        """The setting that asks the elements for ``phases``, ``[..., M]`` in radians."""
        return phases

    def named_controls(self, setting: Tensor) -> dict[str, Tensor]:
        """What a lab applies to get this setting, under its names in solution files and exports."""
        return {}

    def limit(self, setting: Tensor) -> Tensor:
        """Clamp ``setting`` to what passive hardware can do."""
        return setting

    def excess(self, setting: Tensor) -> Tensor | float:
        """Σ max(0, |v| − 1) at ``setting``, which training penalises."""
        return 0.0

    def continuous(self) -> "Surface":
        """The model that solvers optimise before they round to this one."""
        return self

    def searched(self) -> "Surface":
        """The levels among which solvers search. If this model has more, they descend once more."""
        return self

    def nearest(self, target: Tensor) -> Tensor:
        """The setting whose v is closest to complex ``target``, by ever finer grids of phases."""
        best = target.angle()
        offsets = torch.linspace(-math.pi, math.pi, 33, dtype=best.dtype, device=best.device)
        for zoom in range(5):
            candidates = best + offsets[:, None] / 16**zoom
            distance = (self(self.setting_for(candidates)) - target).abs()
            best = candidates.gather(0, distance.argmin(0, keepdim=True))[0]
        return self.setting_for(best)
