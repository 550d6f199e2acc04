"""The paper's statistical channel."""

import math

import torch
from torch import Tensor

from airfc_lightning.channels.fading import FadingChannel, Node
from airfc_lightning.seeding import stream

FIELD_OF_VIEW = math.radians(120)


class RicianChannel(FadingChannel):
    """Rician fading between half-wavelength linear arrays, with entries of unit power.

    The transmitter and the receiver each split −60°…60° into one sector per surface, and see that
    surface at a seeded angle in the middle half of its sector. All other angles are uniform in
    ±60°.

    Args:
        n_tx: the transmit antennas.
        n_rx: the receive antennas.
        elements: M, the elements of all surfaces together.
        surfaces: L. Each has M/L elements, and the first ones take the remainder.
        k_db: the Rician factor K in dB; ``-inf`` is Rayleigh, and ``inf`` a pure line of sight.
        gain_db: scales the power of H, direct path included, in dB.
        direct_db: scales the power of the direct path, in dB. ``None`` blocks it beside surfaces,
            and means 0 dB where there is no surface.
        seed: fixes the geometry, the scatter and the surface's first setting.
        subcarriers: F. With more than one, the link is OFDM and all share one surface setting.
        spacing_hz: between two subcarriers, in hertz.
        delay_spread_s: the RMS spread of each hop's scatter in seconds. Its power falls
            exponentially with the delay. At 0 all subcarriers have the same scatter.
        prefix_s: the cyclic prefix in seconds; by default a fourteenth of a symbol.
        transmitters: how many devices share the ``n_tx`` antennas equally, or a list of each one's
            antennas. Each is an array of its own, with its own line of sight.

    Example:
        >>> channel = RicianChannel(n_tx=4, n_rx=2, elements=64, surfaces=2, k_db=10)
        >>> ParallelMedium(channel).matrix().shape
        torch.Size([2, 4])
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
