"""The seam for anything that draws channel realisations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor

from airfc_lightning.channels.band import NARROWBAND, Band
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.errors import InputError, require
from airfc_lightning.units import MAX_ANTENNAS, MAX_ELEMENTS, MAX_HOP_ENTRIES, to_db

Route = tuple[tuple[int, ...], ...]
"""The surfaces met at each reflection: ``((0, 1),)`` side by side, ``((0,), (1,))`` in turn."""


def loss_db(radiated: float, arrived: float) -> float:
    """The power radiated over the power that reaches all receive antennas, before noise."""
    return to_db(radiated) - to_db(arrived)


def check_coefficients(count: int) -> None:
    """Refuse a realisation that is past the limit, before it is made."""
    require(
        count <= MAX_HOP_ENTRIES,
        f"A realisation of this channel has {count:,} coefficients; the limit is "
        f"{MAX_HOP_ENTRIES:,}. Use fewer elements, surfaces, antennas or subcarriers.",
    )


def equal_parts(transmitters: int, sizes: Mapping[str, int]) -> list[tuple[int, ...]]:
    """Each of the named ``sizes`` in equal parts, or a refusal that says what would divide."""
    require(
        type(transmitters) is int and transmitters >= 1,
        f"transmitters={transmitters!r} must be a whole number of at least 1.",
    )
    if uneven := {name: size for name, size in sizes.items() if size % transmitters}:
        common = math.gcd(*sizes.values())
        fitting = ", ".join(str(count) for count in range(1, common + 1) if common % count == 0)
        wanted = []
        for name, size in uneven.items():
            below = size - size % transmitters
            wanted.append(f"{f'{below} or ' * bool(below)}{below + transmitters} {name}")
        raise InputError(
            f"link.transmitters={transmitters} cannot share "
            f"{' and '.join(f'{size} {name}' for name, size in uneven.items())} equally. Use "
            f"{' and '.join(wanted)}, or one of these numbers of transmitters: {fitting}."
        )
    return [(size // transmitters,) * transmitters for size in sizes.values()]


class Channel(ABC):
    """A source of realisations. Subclass it and define :meth:`draw`.

    Args:
        n_tx: transmit antennas.
        n_rx: receive antennas.
        elements: M, the elements of all surfaces together.
        surfaces: L. Each has M/L elements, and the first ones take the remainder.
        seed: fixes the geometry, the scatter and the surface's first setting.

    Attributes:
        noise_db: the σ² in dB that a link uses unless it is given one.
        bandwidth_hz: of one subcarrier, if powers are in watts; ``None`` if it is normalised.
        ofdm_band: the subcarriers. With several, each matrix is ``[F, to, from]``.
        recorded: how many realisations exist, or ``None`` for a model that never runs out.
        description: what was read, in one line for summaries; empty for a model.
        reports_loss: whether summaries and metrics give the power lost on the way.
        fades: false if every realisation is the same.
        layer_shape: the rows and columns of every surface, if pictures should show them so.
        coupling_may_be_fitted: whether its G is known only up to D G D⁻¹, for a diagonal D.
        tx_sizes: the antennas of each transmitter that the model places; empty if it places none.

    Example:
        >>> class Rayleigh(Channel):
        ...     def draw(self, route, index, generator):
        ...         count = self.elements_on(route)
        ...         h1 = torch.randn(count, self.n_tx, dtype=torch.complex64, generator=generator)
        ...         h2 = torch.randn(self.n_rx, count, dtype=torch.complex64, generator=generator)
        ...         return Realisation((h1, h2))
        >>> ParallelMedium(Rayleigh(n_tx=4, n_rx=2, elements=16)).matrix().shape
        torch.Size([2, 4])
    """

    noise_db: float = 0.0
    bandwidth_hz: float | None = None
    ofdm_band: Band = NARROWBAND
    recorded: int | None = None
    description: str = ""
    reports_loss: bool = False
    fades: bool = True
    layer_shape: tuple[int, int] | None = None
    coupling_may_be_fitted: bool = False
    tx_sizes: tuple[int, ...] = ()

    def __init__(
        self, n_tx: int, n_rx: int, elements: int = 100, surfaces: int = 1, seed: int = 0
    ) -> None:
        require(
            min(n_tx, n_rx) >= 1 and max(n_tx, n_rx) <= MAX_ANTENNAS,
            f"{n_tx} transmit and {n_rx} receive antennas: each must be 1 to {MAX_ANTENNAS}.",
        )
        require(
            1 <= surfaces <= elements <= MAX_ELEMENTS,
            f"{elements} elements on {surfaces} surfaces: every surface needs an element, and the "
            f"limit is {MAX_ELEMENTS:,} in all.",
        )
        self.n_tx, self.n_rx, self.seed = n_tx, n_rx, seed
        share, remainder = divmod(elements, surfaces)
        self.surface_sizes = tuple(share + (index < remainder) for index in range(surfaces))

    @abstractmethod
    def draw(self, route: Route, index: int, generator: torch.Generator) -> Realisation:
        """Make one realisation.

        Args:
            route: the surfaces met at each reflection: ``((0, 1),)`` is two side by side, and
                ``((0,), (1,))`` two in turn. ``self.elements_on(route)`` counts their elements.
            index: the realisation's number, from 0.
            generator: the source of all randomness.
        """

    def mean(self, route: Route) -> Realisation:
        """The part that every realisation along ``route`` shares. Ageing renews only the rest."""
        raise InputError(
            f"{type(self).__name__} has no fading model, so it cannot age. Set doppler_hz to 0."
        )

    def aligned_phases(self, route: Route) -> Tensor:
        """Radians ``[M]`` for the elements on ``route``, from geometry alone; by default zero."""
        return torch.zeros(self.elements_on(route))

    def elements_on(self, route: Route) -> int:
        """How many surface elements ``route`` uses."""
        return sum(self.surface_sizes[surface] for stage in route for surface in stage)

    def check_drawn(self, drawn: Realisation, route: Route) -> None:
        """Refuse a realisation whose matrices do not lead from one end to the other."""
        sizes = [self.n_tx, *drawn.stage_sizes, self.n_rx]
        wanted = [[to, start] for start, to in pairwise(sizes)][: len(drawn.hops)]
        wanted += [] if drawn.direct is None else [[self.n_rx, self.n_tx]]
        if drawn.coupling is not None:
            require(
                len(drawn.hops) == 2,
                f"{type(self).__name__}.draw gave a coupling matrix, which needs exactly one "
                "reflection. Use medium=parallel, or leave it out.",
            )
            wanted.append([self.elements_on(route)] * 2)
        wanted = [[*self.ofdm_band.shape, *sides] for sides in wanted]
        shapes = [list(matrix.shape) for matrix in drawn.matrices]
        require(
            shapes == wanted
            and (not drawn.hops or sum(drawn.stage_sizes) == self.elements_on(route)),
            f"{type(self).__name__}.draw gave matrices of the shapes {shapes}. A medium takes one "
            f"realisation at a time: plain matrices [to, from], from {self.n_tx} antennas over "
            f"{self.elements_on(route)} elements to {self.n_rx}."
            + f" Each needs a first axis of {self.ofdm_band.subcarriers} subcarriers."
            * self.ofdm_band.is_wide,
        )
