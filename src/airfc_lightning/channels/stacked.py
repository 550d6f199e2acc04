"""A stacked intelligent metasurface: a cascade whose hops follow from diffraction."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from airfc_lightning.channels.fading import FadingChannel, Node
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.rician import FIELD_OF_VIEW
from airfc_lightning.channels.source import Route, check_coefficients
from airfc_lightning.errors import InputError, require
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.seeding import stream

ANTENNA_PITCH = 0.5
DEFAULT_ATOMS = 100
DEFAULT_GAP = 1.25
DEFAULT_K_DB = 10.0
MAX_HOP_GAIN = 1.05
PITCHES, THICKNESSES = (1e-3, 10.0), (1e-3, 1e9)
LARGEST_FULL_SVD = 256


class StackedChannel(FadingChannel):
    """A stacked intelligent metasurface: L square layers, which a wave crosses in turn.

    Use it with ``CascadeMedium``. The elements of a layer are called atoms, and the hops between
    the layers follow from diffraction. The layers are a gap of thickness/L apart, and the
    transmitting array is one gap before the first.

    Args:
        n_tx: the transmit antennas.
        n_rx: the receive antennas.
        elements: M, the atoms of all layers together; ``None`` is 10×10 per layer.
        surfaces: L, the layers.
        pitch: from one atom to the next, in wavelengths. An atom's area is its square.
        thickness: of the whole stack, in wavelengths; ``None`` is 1.25 per layer.
        fading: whether a Rician hop follows the last layer. If not, the receiving array is one
            gap after it, and every realisation is the same.
        k_db: the Rician factor of the fading hop, in dB.
        gain_db: the mean power of the fading hop's entries, in dB.
        seed: fixes the fading hop and the layers' first setting.

    Example:
        >>> medium = CascadeMedium(StackedChannel(4, 4, elements=50, surfaces=2))
        >>> [tuple(hop.shape) for hop in medium.truth.hops]
        [(25, 4), (25, 25), (4, 25)]
    """

    reports_loss = True

    @cpu_by_default()
    def __init__(
        self,
        n_tx: int,
        n_rx: int,
        elements: int | None = None,
        surfaces: int = 1,
        *,
        pitch: float = 0.5,
        thickness: float | None = None,
        fading: bool = False,
        k_db: float = DEFAULT_K_DB,
        gain_db: float = 0.0,
        seed: int = 0,
    ) -> None:
        elements = DEFAULT_ATOMS * surfaces if elements is None else elements
        super().__init__(n_tx, n_rx, elements, surfaces, k_db=k_db, gain_db=gain_db, seed=seed)
        self.pitch, self.fading = pitch, fading
        self.fades &= fading
        self.tx_sizes = ()  # Several transmitters can only share the array before the first layer.
        self.thickness = DEFAULT_GAP * surfaces if thickness is None else thickness
        for name, (low, high) in (("pitch", PITCHES), ("thickness", THICKNESSES)):
            length = getattr(self, name)
            require(
                low <= length <= high, f"{name}={length} must be {low:g} to {high:g} wavelengths."
            )
        for name, level, unset in (("k_db", k_db, DEFAULT_K_DB), ("gain_db", gain_db, 0.0)):
            require(
                fading or level == unset,
                f"{name}={level:g} is for a fading hop, and this stack has none. Remove it, or "
                "set channel.fading=true.",
            )
        side = _side_of_layers(elements, surfaces)
        self.layer_shape = (side, side)
        check_coefficients(side**2 * (n_tx + (surfaces - 1) * side**2 + n_rx))
        hops = self._distinct_hops(self.thickness)
        self._refuse_gain(hops)
        hops = {grids: hop.to(torch.complex64) for grids, hop in hops.items()}
        self._fixed = tuple(hops[grids] for grids in self._fixed_legs())
        self._far = self._part(((surfaces - 1,), ("rx",)), gain_db)[1:] if fading else None

    def draw(self, route: Route, index: int, generator: torch.Generator) -> Realisation:
        self._check(route)
        if self._far is None:
            return Realisation(self._fixed)
        mean, spread = self._far
        white = torch.randn(mean.shape, dtype=mean.dtype, generator=generator)
        return Realisation((*self._fixed, torch.addcmul(mean, spread, white)))

    def mean(self, route: Route) -> Realisation:
        self._check(route)
        if self._far is None:
            raise InputError(
                "A stack by itself does not fade, so it cannot age. Set channel.fading=true, or "
                "doppler_hz to 0."
            )
        return Realisation((*self._fixed, self._far[0]))

    def line_of_sight(self, source: Node, target: Node) -> Tensor:
        return torch.exp(1j * (self._plane_wave(target)[:, None] + self._plane_wave(source)))

    def phases_towards(self, surface: int, other: Node, arriving: bool) -> Tensor:
        """A fixed stack is transparent, but its last layer steers into a fading hop."""
        if self.fading and other == "rx":
            return self._plane_wave(surface)
        return torch.zeros(self.size_of(surface), dtype=torch.float64)

    def _check(self, route: Route) -> None:
        require(
            route == tuple((layer,) for layer in range(len(self.surface_sizes))),
            "A wave crosses a stack's layers in turn. Use medium=cascade.",
        )

    def _grid(self, node: Node) -> tuple[int, float]:
        return self.size_of(node), self.pitch if isinstance(node, int) else ANTENNA_PITCH

    def _fixed_legs(self) -> list[tuple[tuple[int, float], tuple[int, float]]]:
        nodes: list[Node] = ["tx", *range(len(self.surface_sizes))]
        nodes += [] if self.fading else ["rx"]
        grids = [self._grid(node) for node in nodes]
        return list(pairwise(grids))

    def _distinct_hops(self, thickness: float) -> dict[tuple[tuple[int, float], ...], Tensor]:
        gap = thickness / len(self.surface_sizes)
        return {
            (source, target): diffraction(_places(*source), _places(*target), gap, self.pitch**2)
            for source, target in dict.fromkeys(self._fixed_legs())
        }

    def _refuse_gain(self, hops: dict[tuple[tuple[int, float], ...], Tensor]) -> None:
        gain = max(map(largest_gain, hops.values()))
        if gain <= MAX_HOP_GAIN:
            return
        # Far enough apart, every coefficient falls as 1/gap, so this ends.
        works = max(self.thickness, 0.5 * len(self.surface_sizes))
        while True:
            works = float(f"{1.3 * works:.2g}")
            if all(
                largest_gain(hop) <= MAX_HOP_GAIN for hop in self._distinct_hops(works).values()
            ):
                break
        raise InputError(
            f"thickness={self.thickness:g} is too thin at pitch {self.pitch:g}: the diffraction "
            f"formula would create energy (a hop's largest singular value is {gain:.3f}, above "
            f"{MAX_HOP_GAIN}). A thickness of {works:g} works."
        )

    def _plane_wave(self, node: Node) -> Tensor:
        """The phases on an array of a wave at a seeded azimuth and elevation."""
        generator = stream(self.seed, "geometry", node)
        angles = (torch.rand(2, generator=generator, dtype=torch.float64) - 0.5) * FIELD_OF_VIEW
        elevation, azimuth = angles
        direction = torch.stack([elevation.sin(), elevation.cos() * azimuth.sin()])
        return math.tau * _places(*self._grid(node)) @ direction


def diffraction(sources: Tensor, targets: Tensor, gap: float, area: float) -> Tensor:
    """Rayleigh–Sommerfeld coefficients ``[targets, sources]`` between points ``[n, 2]``."""
    aside = torch.cdist(targets, sources, compute_mode="donot_use_mm_for_euclid_dist")
    distance = (aside.square() + gap**2).sqrt()
    spreading = torch.polar(area * gap / distance.square(), -math.tau * distance)
    return spreading.mul_(1 / (math.tau * distance) + 1j)


def largest_gain(hop: Tensor) -> float:
    """The largest singular value; by Lanczos's method where a full SVD would be slow."""
    if min(hop.shape) <= LARGEST_FULL_SVD:
        return float(torch.linalg.matrix_norm(hop, 2))
    from scipy.sparse.linalg import svds

    start = torch.randn(min(hop.shape), dtype=hop.dtype, generator=stream(0, "largest gain"))
    return float(svds(hop.numpy(), 1, tol=0.03, v0=start.numpy(), return_singular_vectors=False)[0])


def _places(count: int, pitch: float) -> Tensor:
    """A centred rectangle ``[count, 2]``, row by row, as near square as ``count`` divides."""
    rows = max(rows for rows in range(1, math.isqrt(count) + 1) if count % rows == 0)
    axes = [torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (rows, count // rows)]
    return pitch * torch.cartesian_prod(*axes)


def _side_of_layers(elements: int, layers: int) -> int:
    side = math.isqrt(elements // layers)
    fitting = " or ".join(f"{layers * n**2} ({n}×{n} each)" for n in (side, side + 1))
    require(
        elements == layers * side**2,
        f"{elements} atoms do not make {layers} equal square layers. Set ris.M to {fitting}.",
    )
    return side
