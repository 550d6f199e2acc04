"""Channel knowledge that is paid for: estimates from pilots which cross the true medium."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.errors import InputError, require
from airfc_lightning.layers.precision import widen
from airfc_lightning.physical.impairments import ChainStage, EstimationError, Impairment
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.response import Response
from airfc_lightning.physical.transmission import transmit
from airfc_lightning.seeding import stream
from airfc_lightning.surfaces.stages import Diagonal, Stage
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.units import checked_noise, checked_power, from_db

MAX_SOUNDED_ELEMENTS = 1024
MAX_SOUNDED_ENTRIES = 2**24
_MAX_CONDITION = 1e4
_SQUARINGS = 6
_TO_PART_PATHS = Capability.ONE_REFLECTION | Capability.ELEMENTWISE | Capability.LINEAR_IN_V
_WAY_OUT = "Keep the surface fixed (ris.tunable=false), or set impairments.pilots.repeats=0."


class Pilots(Impairment):
    """An impairment by which each realisation is known only from noisy pilots.

    The estimate is by least squares, and includes any hardware faults. A pilot is one channel use
    from one antenna. A fixed surface, or none, takes N_tx of them for H. A tunable one takes N_tx
    under each of M patterns, and under one more for a direct path. Each subcarrier has its own
    pilots, and is estimated by itself.

    Args:
        repeats: how often all pilots are sent and averaged; 0 is perfect knowledge.
        power_db: the power of each pilot, in dB.
        noise_db: σ² per antenna in dB; ``-inf`` is noiseless. A medium does not know its link's
            levels, so give both. Only a config may leave them to the link.

    Example:
        >>> pilots = Pilots(repeats=2, power_db=10, noise_db=0)
        >>> ParallelMedium(RicianChannel(4, 4, elements=16), impairments=[pilots]).pilot_uses
        128
    """

    needs_estimate = True
    switch = "repeats"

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

    Args:
        tunable: the medium's surface, if it can be set to patterns.

    Attributes:
        patterns: for a tunable surface, the v ``[patterns, M]`` that its elements make.
        uses: the pilots of one realisation.
    """

    power = 1.0

    def __init__(
        self, pilots: Pilots, medium: Medium, truth: Realisation, tunable: Surface | None
    ) -> None:
        self.error_std, self.power = pilots.error_std(), from_db(pilots.power_db or 0.0)
        medium.require_capabilities(
            "Estimating H from pilots",
            Capability.LINEAR | Capability.PASSIVE,
            "Set impairments.pilots.repeats=0; impairments.estimation.error_db still applies.",
        )
        self.patterns: Tensor | None = None
        subcarriers = medium.ofdm_band.subcarriers
        if tunable is not None:
            medium.require_capabilities(
                "Estimating each path from pilots", _TO_PART_PATHS, _WAY_OUT
            )
            elements = sum(truth.stage_sizes)
            entries = elements * medium.n_tx * medium.n_rx * subcarriers
            require(
                elements <= MAX_SOUNDED_ELEMENTS and entries <= MAX_SOUNDED_ENTRIES,
                f"Pilots serve up to M={MAX_SOUNDED_ELEMENTS} and M·N_tx·N_rx·subcarriers="
                f"{MAX_SOUNDED_ENTRIES:,}, and this has {elements} and {entries:,}. {_WAY_OUT}",
            )
            design = _best_design(tunable, elements, truth.direct is not None)
            self.patterns, self._inverse = design[:, :elements], torch.linalg.inv(design)
        rounds = 1 if self.patterns is None else len(self.patterns)
        self.uses = pilots.repeats * rounds * medium.n_tx * subcarriers

    @torch.no_grad()
    def estimate(
        self,
        medium: Medium,
        truth: Realisation,
        stage: Stage,
        respond: Callable[[Stage], Response],
        generator: torch.Generator,
    ) -> Realisation:
        """What the pilots tell of ``truth``, which gives ``respond(stage)``."""
        if self.patterns is None:
            # The tiles of a converted layer may each hold a copy of the one fixed setting.
            fixed = stage.map(lambda values: widen(values[0] if stage.is_batched else values))
            heard = self._measure(medium, respond(fixed), generator)
            # Only the whole of H is learnt, and nothing of its hops.
            return replace(truth.map(torch.zeros_like), direct=heard)
        heard = self._measure(medium, respond(Diagonal(self.patterns)), generator)
        paths = (self._inverse @ heard.flatten(1)).view(heard.shape)
        elements = self.patterns.shape[1]
        direct = None if truth.direct is None else paths[elements]
        first, second = _rank_one_hops(paths[:elements].movedim(0, -3).flatten(0, -3))
        sizes = (*medium.ofdm_band.shape, elements)
        hops = first.unflatten(0, sizes), second.mT.unflatten(0, sizes).mT
        return Realisation(hops, direct)

    def _measure(self, medium: Medium, response: Response, generator: torch.Generator) -> Tensor:
        """(H √P I + N) / √P, averaged; the mean of the repeats' noise is drawn at once."""
        rounds, amplitude = () if self.patterns is None else (len(self.patterns),), self.power**0.5
        shape = (*rounds, *medium.ofdm_band.shape, medium.n_rx, medium.n_tx)
        noise = widen(torch.randn(shape, dtype=torch.complex64, generator=generator))
        pilots = amplitude * medium.unit_pilots(noise.dtype, noise.device)
        pilots = pilots.expand(*rounds, *pilots.shape)
        ends = medium.link_ends(self.power, amplitude * self.error_std)
        heard = transmit(pilots, response, ends, noise.movedim(-1, len(rounds))).heard
        return heard.movedim(len(rounds), -1).contiguous() / amplitude


def pilots_among(impairments: Sequence[Impairment]) -> Pilots | None:
    """The pilots that active ``impairments`` ask for, if any."""
    pilots = [one for one in impairments if isinstance(one, Pilots)]
    if not pilots:
        return None
    require(len(pilots) == 1, "A medium takes one Pilots. Raise its repeats to send more.")
    require(
        not any(isinstance(one, EstimationError) for one in impairments),
        "impairments.pilots and impairments.estimation both set what is known. Keep one.",
    )
    stages = (one for one in impairments if isinstance(one, ChainStage))
    spoiling = [type(one).__name__ for one in stages if not one.passes_pilots]
    require(
        not spoiling,
        f"Estimating H from pilots needs linear ends, not {' and '.join(spoiling)}. "
        "Set impairments.pilots.repeats=0; impairments.estimation.error_db still applies.",
    )
    return pilots[0]


@torch.no_grad()
def _best_design(surface: Surface, elements: int, has_direct: bool) -> Tensor:
    """What the elements make of the patterns, then ones for a direct path: square, of full rank."""
    best, least = None, math.inf
    for phases in _candidate_phases(elements, has_direct):
        made = widen(surface(surface.limit(surface.setting_for(phases))))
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
