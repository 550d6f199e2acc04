"""Channel knowledge that is paid for: estimates from pilots which cross the true medium."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import normalize

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.errors import InputError, require
from airfc_lightning.physical.impairments import EstimationError, Impairment
from airfc_lightning.seeding import stream
from airfc_lightning.surfaces.stages import Diagonal
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.units import checked_noise, checked_power

if TYPE_CHECKING:
    from airfc_lightning.physical.media import SimulatedMedium

MAX_SOUNDED_ELEMENTS = 1024
MAX_SOUNDED_ENTRIES = 2**24
_MAX_CONDITION = 1e4
_SQUARINGS = 6
_WAY_OUT = "Keep the surface fixed (ris.tunable=false), or set impairments.pilots.repeats=0."


class Pilots(Impairment):
    """Each realisation is known only by least squares on noisy pilots, hardware faults included.

    A pilot is one channel use from one antenna. A fixed surface, or none, takes N_tx of them for H.
    A tunable one takes N_tx under each of M patterns, and under one more for a direct path.

    Args:
        repeats: how often all pilots are sent and averaged; 0 is perfect knowledge.
        power_db: of each pilot.
        noise_db: σ² per antenna; ``-inf`` is noiseless. A medium does not know its link's levels,
            so give both. Only a config may leave them to the link.
    """

    def __init__(
        self, repeats: int = 1, power_db: float | None = None, noise_db: float | None = None
    ) -> None:
        require(
            type(repeats) is int and 0 <= repeats <= 10**9,
            f"repeats={repeats} must be a whole number from 0 to 10⁹.",
        )
        if power_db is not None:
            checked_power(power_db)
        if noise_db is not None:
            checked_noise(noise_db)
        self.repeats, self.power_db, self.noise_db = repeats, power_db, noise_db
        self.active = repeats > 0

    def on_link(self, power_db: float, noise_db: float) -> "Pilots":
        """These pilots, with the link's levels where they have none of their own."""
        return Pilots(
            self.repeats,
            power_db if self.power_db is None else self.power_db,
            noise_db if self.noise_db is None else self.noise_db,
        )

    def error_std(self) -> float:
        """√(σ² / (P · repeats)): the error in each entry of an H that they measure."""
        if self.power_db is None or self.noise_db is None:
            raise InputError(
                "Pilots need their levels, which a medium cannot know. Give those of your link, as "
                f"in Pilots({self.repeats}, power_db=10, noise_db=0)."
            )
        return math.sqrt(checked_noise(self.noise_db) / checked_power(self.power_db) / self.repeats)


class Sounding:
    """How one medium is measured.

    Attributes:
        patterns: for a tunable surface, the v ``[patterns, M]`` that its elements make.
        uses: the pilots of one realisation.
    """

    def __init__(self, pilots: Pilots, medium: "SimulatedMedium") -> None:
        self.error_std = pilots.error_std()
        _check(medium)
        self.patterns: Tensor | None = None
        if medium.tunable:
            elements, has_direct = sum(medium.stage_sizes), medium.truth.direct is not None
            design = _best_design(medium.surface, elements, has_direct)
            self.patterns, self._inverse = design[:, :elements], torch.linalg.inv(design)
        rounds = 1 if self.patterns is None else len(self.patterns)
        self.uses = pilots.repeats * rounds * medium.n_tx

    @torch.no_grad()
    def estimate(
        self, medium: "SimulatedMedium", truth: Realisation, generator: torch.Generator
    ) -> Realisation:
        """What the pilots tell of ``truth``, on the medium's hardware."""
        truth = truth.map(_widen)
        if self.patterns is None:
            stage = medium.true_stage()
            # The tiles of a converted layer may each hold a copy of the one fixed setting.
            values = stage.values[0] if stage.is_batched else stage.values
            heard = self._measure(truth.matrix(type(stage)(_widen(values))), generator)
            # Only the whole of H is learnt, and nothing of its hops.
            return Realisation(tuple(map(torch.zeros_like, truth.hops)), heard)
        assert medium.hardware is not None
        made = self.patterns * _widen(medium.hardware.read()[0])
        heard = self._measure(truth.matrix(made), generator)
        paths = (self._inverse @ heard.flatten(1)).view(heard.shape)
        elements = self.patterns.shape[1]
        direct = None if truth.direct is None else paths[elements]
        return Realisation(_rank_one_hops(paths[:elements]), direct)

    def _measure(self, matrices: Tensor, generator: torch.Generator) -> Tensor:
        """(H √P I + N) / √P, averaged; the mean of the repeats' noise is drawn at once."""
        noise = torch.randn(matrices.shape, dtype=torch.complex64, generator=generator)
        return matrices + self.error_std * _widen(noise)


def sounding_for(medium: "SimulatedMedium", impairments: Sequence[Impairment]) -> Sounding | None:
    """The measurement that active ``impairments`` ask for, if any."""
    pilots = [one for one in impairments if isinstance(one, Pilots)]
    if not pilots:
        return None
    require(len(pilots) == 1, "A medium takes one Pilots. Raise its repeats to send more.")
    require(
        not any(isinstance(one, EstimationError) for one in impairments),
        "impairments.pilots and impairments.estimation both set what is known. Keep one.",
    )
    return Sounding(pilots[0], medium)


def _check(medium: "SimulatedMedium") -> None:
    require(
        medium.is_linear and not medium.amplifies,
        "Pilots estimate a linear, passive medium, and this one amplifies or has a forward of its "
        "own. Set impairments.pilots.repeats=0; impairments.estimation.error_db still applies.",
    )
    if not medium.tunable:
        return
    require(
        len(medium.route) == 1, f"Pilots cannot tell a tunable cascade's hops apart. {_WAY_OUT}"
    )
    require(
        isinstance(medium.stage(), Diagonal),
        f"Pilots cannot estimate the paths between tunable connected elements. {_WAY_OUT}",
    )
    elements = sum(medium.stage_sizes)
    entries = elements * medium.n_tx * medium.n_rx
    require(
        elements <= MAX_SOUNDED_ELEMENTS and entries <= MAX_SOUNDED_ENTRIES,
        f"Pilots serve up to M={MAX_SOUNDED_ELEMENTS} and M·N_tx·N_rx={MAX_SOUNDED_ENTRIES:,}, but "
        f"this link has {elements} and {entries:,}. {_WAY_OUT}",
    )


@torch.no_grad()
def _best_design(surface: Surface, elements: int, has_direct: bool) -> Tensor:
    """What the elements make of the patterns, then ones for a direct path: square, of full rank."""
    best, least = None, math.inf
    for phases in _candidate_phases(elements, has_direct):
        made = _widen(surface(surface.limit(surface.setting_for(phases))))
        design = torch.cat([made, made.new_ones(len(made), int(has_direct))], dim=1)
        values = torch.linalg.svdvals(design)
        # The noise that least squares leaves; 1 for orthogonal patterns of unit modulus.
        noise_gain = float(values.pow(-2).sum())
        if values[0] < _MAX_CONDITION * values[-1] and noise_gain < least:
            best, least = design, noise_gain
        if least < 1.001:
            break
    if best is None:
        raise InputError(
            f"{type(surface).__name__} makes no patterns that tell its elements apart. {_WAY_OUT}"
        )
    return best


def _candidate_phases(elements: int, has_direct: bool) -> Iterator[Tensor]:
    """DFT patterns, then with each element's phase offset, which leaves them orthogonal.

    Rounding can make two elements alike: with one bit, those at frequencies k and −k.
    """
    count = elements + has_direct
    steps = torch.arange(count)
    dft = math.tau / count * (steps[:, None] * steps[int(has_direct) :] % count).float()
    yield dft
    yield dft + math.pi / 4 + 1e-3
    generator = stream(0, "pilot patterns")
    for _ in range(6):
        yield dft + math.tau * torch.rand(elements, generator=generator)


def _rank_one_hops(paths: Tensor) -> tuple[Tensor, Tensor]:
    """H1 and H2 whose h2 h1ᵀ is nearest to each element's matrix in ``[M, n_rx, n_tx]``.

    Squaring the Gram matrix leaves its leading eigenvector, several times faster than an SVD. It
    is slow to part two singular values only where either fits about as well.
    """
    if paths.shape[1] > paths.shape[2]:
        first, second = _rank_one_hops(paths.mT)
        return second.mT, first.mT
    # Single precision is faster, and at unit scale a physical link cannot underflow it.
    scale = torch.view_as_real(paths).abs().amax((1, 2, 3)).clamp(min=1e-150)[:, None, None]
    unit = (paths / scale).to(torch.complex64)
    gram = unit @ unit.mH
    for _ in range(_SQUARINGS):
        gram = gram * (1 / gram.diagonal(dim1=1, dim2=2).real.sum(1).clamp(min=1e-9))[:, None, None]
        gram = gram @ gram
    strongest = gram.diagonal(dim1=1, dim2=2).real.argmax(1)
    left = normalize(gram[torch.arange(len(gram)), :, strongest], dim=1).unsqueeze(2)
    right = left.mH @ unit
    # Each hop takes half of the size.
    size = torch.linalg.vector_norm(right, dim=2, keepdim=True).clamp(min=1e-9)
    return (right * (scale / size).sqrt())[:, 0], (left * (scale * size).sqrt())[..., 0].mT


def _widen(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.complex128)
