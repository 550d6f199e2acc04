"""Passive elements that reflect one by one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from airfc_lightning.compat.subclasses import overrides
from airfc_lightning.errors import require
from airfc_lightning.surfaces.surface import Surface


class UnitSurface(Surface):
    """Ideal elements, v = exp(jθ), which take any phase at full amplitude.

    The setting is the phases θ, ``[..., M]`` in radians.

    Args:
        tunable: whether training and solvers may change the setting. If not, it is taken from
            the channel's geometry.

    Example:
        >>> UnitSurface()(torch.zeros(2))
        tensor([1.+0.j, 1.+0.j])
    """

    def forward(self, setting: Tensor) -> Tensor:
        return torch.complex(setting.cos(), setting.sin())

    def linearised(self, setting: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        # A subclass with its own forward has another derivative.
        if overrides(self, "forward", "pull_back"):
            return super().linearised(setting)
        v = self(setting)
        return v, lambda gradient: gradient.imag * v.real - gradient.real * v.imag

    def nearest(self, target: Tensor) -> Tensor:
        return target.angle()


class RelaxedSurface(Surface):
    """Elements that can also absorb: v = a exp(jθ) with |a| ≤ 1.

    The setting is ``[..., M, 2]``: θ in radians, then a. In training, :func:`penalty` holds a to 1.

    Args:
        tunable: whether training and solvers may change the setting. If not, it is taken from
            the channel's geometry.

    Example:
        >>> RelaxedSurface()(torch.tensor([[0.0, 0.5]]))
        tensor([0.5000+0.j])
    """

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
    """Elements with 2^bits equally spaced phases, at full amplitude.

    The setting is phases ``[..., M]`` in radians, which are rounded to the nearest level. Gradients
    pass straight through the rounding.

    Args:
        bits: for each element, from 1 to 16.
        tunable: whether training and solvers may change the setting. If not, it is taken from
            the channel's geometry.

    Example:
        >>> QuantizedSurface(bits=1)(torch.tensor([0.3, 2.9])).real
        tensor([ 1., -1.])
    """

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
    """Lossy elements whose amplitude follows their phase: (1 − β)((sin(θ − φ) + 1)/2)^α + β.

    The setting is the phases θ, ``[..., M]`` in radians.

    Args:
        beta: β, the least amplitude, from 0 to 1.
        alpha: α. The larger it is, the wider is the range of phases with a low amplitude.
        phi: φ in radians. The amplitude is least at θ = φ − π/2.
        tunable: whether training and solvers may change the setting. If not, it is taken from
            the channel's geometry.

    Example:
        >>> CoupledSurface(beta=0.2, phi=0)(torch.tensor([-torch.pi, torch.pi]) / 2).abs()
        tensor([0.2000, 1.0000])
    """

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
