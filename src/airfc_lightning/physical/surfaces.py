"""Element models: how a surface's setting becomes its reflection coefficients v."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from airfc_lightning.channels.stages import Diagonal, Stage
from airfc_lightning.errors import require


class Surface(nn.Module, ABC):
    """An element model. Subclass it and define :meth:`forward`; the rest has defaults.

    It holds no state: the medium owns the setting, so one surface can serve many media.

    Args:
        tunable: whether training and solvers may change the setting. If not, it is taken from the
            channel's geometry, which needs no channel knowledge.

    Attributes:
        moves: for discrete phases, the steps from a level to its neighbours.
        symbol: the name of what :meth:`forward` gives, in solution files.
        amplifies: whether each stage adds noise and scales itself to a budget of its own, as an
            ``ActiveSurface`` does. ``power_db`` and ``noise_db`` then give their levels.
    """

    moves: tuple[float, ...] = ()
    symbol = "v"
    amplifies = False
    power_db: float | None = None
    noise_db: float | None = None

    def __init__(self, tunable: bool = True) -> None:
        super().__init__()
        self.tunable = tunable

    @abstractmethod
    def forward(self, setting: Tensor) -> Tensor:
        """v, complex ``[..., M]``, from the setting: by default phases ``[..., M]`` in radians."""

    def stage(self, reflection: Tensor) -> Stage:
        """What :meth:`forward` gave, as a linear map."""
        return Diagonal(reflection)

    def mounted(self, sizes: Sequence[int]) -> "Surface":
        """This model on surfaces of so many elements; it may refuse them."""
        return self

    def pull_back(self, gradient: Tensor, setting: Tensor) -> Tensor:
        """The gradient in the setting of a real function whose gradient in v is ``gradient``."""
        with torch.enable_grad():
            setting = setting.detach().requires_grad_()
            return torch.autograd.grad(self(setting), setting, gradient)[0]

    def setting_for(self, phases: Tensor) -> Tensor:
        """The setting that asks each element for a phase."""
        return phases

    def limit(self, setting: Tensor) -> Tensor:
        """Clamp a setting to what passive hardware can do."""
        return setting

    def excess(self, setting: Tensor) -> Tensor | float:
        """Σ max(0, |v| − 1), which training penalises."""
        return 0.0

    def continuous(self) -> "Surface":
        """The model that solvers optimise before they round to this one."""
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


class UnitSurface(Surface):
    """v = exp(jθ): any phase, at full amplitude."""

    def forward(self, setting: Tensor) -> Tensor:
        return torch.complex(setting.cos(), setting.sin())

    def pull_back(self, gradient: Tensor, setting: Tensor) -> Tensor:
        # A subclass with its own forward has another derivative.
        if type(self).forward is not UnitSurface.forward:
            return super().pull_back(gradient, setting)
        return gradient.imag * setting.cos() - gradient.real * setting.sin()

    def nearest(self, target: Tensor) -> Tensor:
        return target.angle()


class RelaxedSurface(Surface):
    """v = a exp(jθ) with |a| ≤ 1. The setting is ``[..., M, 2]``: θ, then a."""

    def forward(self, setting: Tensor) -> Tensor:
        phase, amplitude = setting.unbind(-1)
        return torch.complex(amplitude * phase.cos(), amplitude * phase.sin())

    def setting_for(self, phases: Tensor) -> Tensor:
        return torch.stack([phases, torch.ones_like(phases)], dim=-1)

    def limit(self, setting: Tensor) -> Tensor:
        return torch.stack([setting[..., 0], setting[..., 1].clamp(-1, 1)], dim=-1)

    def excess(self, setting: Tensor) -> Tensor:
        return (setting[..., 1].abs() - 1).relu().sum()

    def nearest(self, target: Tensor) -> Tensor:
        return torch.stack([target.angle(), target.abs().clamp(max=1)], dim=-1)


class QuantizedSurface(UnitSurface):
    """2^bits equally spaced phases. Gradients pass straight through the rounding."""

    def __init__(self, bits: int = 1, tunable: bool = True) -> None:
        super().__init__(tunable)
        require(type(bits) is int and 1 <= bits <= 16, f"bits={bits} must be a whole 1 to 16.")
        self.step = math.tau / 2**bits
        self.moves = (self.step,) if bits == 1 else (self.step, -self.step)

    def forward(self, setting: Tensor) -> Tensor:
        return super().forward(self._round(setting.detach()) + (setting - setting.detach()))

    def continuous(self) -> Surface:
        return UnitSurface(self.tunable)

    def nearest(self, target: Tensor) -> Tensor:
        return self._round(target.angle())

    def _round(self, phases: Tensor) -> Tensor:
        return (phases / self.step).round() * self.step


class CoupledSurface(Surface):
    """A lossy element whose amplitude follows its phase: (1 − β)((sin(θ − φ) + 1)/2)^α + β."""

    def __init__(
        self,
        beta: float = 0.2,
        alpha: float = 1.6,
        phi: float = 0.43 * math.pi,
        tunable: bool = True,
    ) -> None:
        super().__init__(tunable)
        require(0 <= beta <= 1, f"beta={beta} is the least amplitude and must be 0 to 1.")
        require(0 <= alpha < math.inf, f"alpha={alpha} must be finite and not negative.")
        require(math.isfinite(phi), f"phi={phi} must be a finite angle in radians.")
        self.beta, self.alpha, self.phi = beta, alpha, phi

    def forward(self, setting: Tensor) -> Tensor:
        # The floor keeps the gradient finite at the trough when α < 1.
        swing = (((setting - self.phi).sin() + 1) / 2).clamp(min=torch.finfo(setting.dtype).tiny)
        amplitude = 1 - (1 - self.beta) * (1 - swing**self.alpha)
        return torch.complex(amplitude * setting.cos(), amplitude * setting.sin())
