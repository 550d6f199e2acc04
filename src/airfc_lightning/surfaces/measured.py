"""An element that is known by a measured table."""

import math
from collections.abc import Callable
from copy import copy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.compat.subclasses import overrides
from airfc_lightning.files.element_table import MagnitudeUnit, PhaseUnit, read_element_table
from airfc_lightning.layers.wide import moved, wide_on_cpu
from airfc_lightning.surfaces.surface import Surface

# The states round the loop that a search tries for each element.
SEARCHED_STATES = 16
# Targets times rows that are compared at once.
_CHUNK = 2**20


class TableSurface(Surface):
    """A measured element: its reflection against a control value, such as a bias voltage.

    The complex reflection is linear between the rows, and the control never leaves their range.
    The setting is an angle round the loop that the rows form. A gap closes the loop, so that an
    element can pass from one end of the range to the other without crossing its resonance.

    Args:
        path: a text file with a row for each control value, and its magnitude and phase.
        discrete: whether only the rows themselves can be set.
        magnitude_unit: ``db`` or ``linear``, if the file does not say.
        phase_unit: ``deg`` or ``rad``, if the file does not say.
        tunable: whether training and solvers may change the setting.

    Example:
        >>> _ = Path("cell.csv").write_text("V,Mag (dB),Phase (deg)\\n0,-1,0\\n5,-2,170")
        >>> surface = TableSurface("cell.csv", discrete=True)
        >>> surface.control(surface.setting_for(torch.tensor([0.1, 3.0])))
        tensor([0., 5.], dtype=torch.float64)
    """

    def __init__(
        self,
        path: str | Path,
        discrete: bool = False,
        magnitude_unit: MagnitudeUnit | None = None,
        phase_unit: PhaseUnit | None = None,
        tunable: bool = True,
    ) -> None:
        super().__init__(tunable)
        control, states = read_element_table(Path(path).expanduser(), magnitude_unit, phase_unit)
        self._lay_out(control, states, discrete)

    def _lay_out(self, control: np.ndarray, states: np.ndarray, discrete: bool) -> None:
        self.discrete, count = discrete, len(states)
        order = np.angle(states - states.mean()).argsort() if discrete else _anticlockwise(states)
        closed = np.append(order, order[0])
        self._control, self._states = control[closed], states[closed]
        # An even pace in v suits an optimiser, where volts would not.
        lengths = np.ones(count) if discrete else abs(np.diff(self._states))
        lengths = np.maximum(lengths, 1e-4 * lengths.sum())
        self._knots = np.append(0, lengths.cumsum()) * (math.tau / lengths.sum())
        steps = {1, *np.linspace(0, count, SEARCHED_STATES + 1).round().tolist(), count - 1}
        self.moves = tuple(math.tau / count * step for step in sorted(steps - {0, count}))

    def forward(self, setting: Tensor) -> Tensor:
        # Where the element holds a row, gradients pass straight through to the next one.
        reflection, slope, _ = self._on_loop(setting.detach())
        return reflection + slope * (setting - setting.detach())

    def linearised(self, setting: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        if overrides(self, "forward", "pull_back"):
            return super().linearised(setting)
        reflection, slope, is_held = self._on_loop(setting.detach())
        return reflection, lambda gradient: (gradient * slope.conj()).real * ~is_held

    def control(self, setting: Tensor) -> Tensor:
        """Each element's control for ``setting``, in the table's unit: float64, on the CPU."""
        row, share, _ = self._locate(setting.detach())
        values, row = torch.from_numpy(self._control), row.cpu()
        return values[row].lerp(values[row + 1], wide_on_cpu(share))

    def named_controls(self, setting: Tensor) -> dict[str, Tensor]:
        return {"control": self.control(setting)}

    def setting_for(self, phases: Tensor) -> Tensor:
        return self.nearest(torch.complex(phases.cos(), phases.sin()))

    def continuous(self) -> Surface:
        count = len(self._states) - 1 if self.discrete else 256
        angles = torch.arange(count, dtype=torch.float64, device="cpu") * (math.tau / count)
        states = self._on_loop(angles)[0]
        radius = complex((states * torch.exp(-1j * angles)).mean())
        return _Circle(complex(states.mean()), radius or 1.0, self.tunable)

    def searched(self) -> Surface:
        if self.discrete:
            return self
        rows = copy(self)
        rows._lay_out(self._control[:-1], self._states[:-1], discrete=True)
        return rows

    def nearest(self, target: Tensor) -> Tensor:
        knots, states = self._like(target.real)
        starts, steps = states[:-1], states.diff()
        lengths = steps.abs().square()
        found = []
        for part in target.reshape(-1, 1).split(max(_CHUNK // len(steps), 1)):
            shares = ((part - starts) * steps.conj()).real / (lengths + (lengths == 0))
            shares = shares.clamp(0, 1) * self._is_interpolated(knots)
            best = (starts + shares * steps - part).abs().argmin(-1, keepdim=True)
            found.append((knots[:-1] + shares * knots.diff()).gather(-1, best))
        return torch.cat(found).view(target.shape)

    def _like(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The knots and the states. As buffers they would not regain their digits in float64."""
        knots, real, imag = (
            moved(torch.from_numpy(own), like.device).to(like.dtype)
            for own in (self._knots, self._states.real, self._states.imag)
        )
        return knots, torch.complex(real, imag)

    def _is_interpolated(self, knots: Tensor) -> Tensor:
        """For each piece of the loop; the last one is the gap."""
        return (knots[1:] < knots[-1]) & (not self.discrete)

    def _locate(self, setting: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The row before each setting, the share of the way to the next, and whether it is held."""
        knots, angle = self._like(setting)[0], setting.remainder(math.tau)
        row = (angle.unsqueeze(-1) >= knots[1:-1]).sum(-1)
        share = ((angle - knots[row]) / knots.diff()[row]).clamp(0, 1)
        is_held = ~self._is_interpolated(knots)[row]
        return row, torch.where(is_held, share.round(), share), is_held

    def _on_loop(self, setting: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """v, the loop's slope there, and whether the element holds a row."""
        (knots, states), (row, share, is_held) = self._like(setting), self._locate(setting)
        step = states.diff()[row]
        return states[row] + share * step, step / knots.diff()[row], is_held


class _Circle(Surface):
    """The circle that fits a table's loop best. It has no corners at which a descent would stop."""

    def __init__(self, centre: complex, radius: complex, tunable: bool) -> None:
        super().__init__(tunable)
        self.centre, self.radius = centre, radius

    def forward(self, setting: Tensor) -> Tensor:
        return self.centre + self.radius * torch.complex(setting.cos(), setting.sin())

    def nearest(self, target: Tensor) -> Tensor:
        return ((target - self.centre) / self.radius).angle()


def _anticlockwise(states: np.ndarray) -> np.ndarray:
    """The rows in rising or in falling order, so that the setting turns as a phase does."""
    area = (states.conj() * np.roll(states, -1)).imag.sum()
    return np.arange(len(states))[:: 1 if area >= 0 else -1]
