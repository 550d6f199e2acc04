"""The paper's statistical channel."""

import math

import torch
from torch import Tensor

from airfc_lightning.channels.fading import FadingChannel, Node
from airfc_lightning.seeding import stream

FIELD_OF_VIEW = math.radians(120)


class RicianChannel(FadingChannel):
    """Rician fading between half-wavelength linear arrays, with entries of unit power.

    The transmitter and the receiver each split −60°…60° into one sector a surface, and see that
    surface at a seeded angle in the middle half of its sector. All other angles are uniform in
    ±60°. See :class:`FadingChannel` and :class:`Channel` for the arguments.
    """

    def line_of_sight(self, source: Node, target: Node) -> Tensor:
        arrival = self._steering_phases(target, source, arriving=True)
        departure = self._steering_phases(source, target, arriving=False)
        return torch.exp(1j * (arrival[:, None] + departure))

    def phases_towards(self, surface: int, other: Node, arriving: bool) -> Tensor:
        return self._steering_phases(surface, other, arriving)

    def _steering_phases(self, node: Node, other: Node, arriving: bool) -> Tensor:
        generator = stream(self.seed, "geometry", node, other, arriving)
        position = float(torch.rand((), generator=generator, dtype=torch.float64))
        if isinstance(node, str) and isinstance(other, int):
            position = (other + 0.25 + position / 2) / len(self.surface_sizes)
        angle = (position - 0.5) * FIELD_OF_VIEW
        phases = math.pi * math.sin(angle) * torch.arange(self.size_of(node), dtype=torch.float64)
        if isinstance(node, int) or node in ("tx", "rx"):
            return phases
        # Separate transmitters are at different distances, so their waves arrive out of phase.
        return phases + math.tau * float(torch.rand((), generator=generator))
