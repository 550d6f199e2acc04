"""What an adaptive layer knows of channels: the present one, and a pool of them to train on."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor, nn

from airfc_lightning.adaptive.channel_modes import ChannelModes, mode_gains
from airfc_lightning.errors import require
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.link.link import Link
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.seeding import stream
from airfc_lightning.solvers.fit import fit_surface
from airfc_lightning.solvers.joint import JointSolver
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.units import checked_power, from_db, to_db

# The surface gains little beyond these iterations, and every new channel waits for them.
QUICK_SOLVER = JointSolver(max_iterations=30)
MAX_POOL, MAX_POOL_ENTRIES = 4096, 2**27
# Beyond this many batches, an estimate's age is taken as this.
MAX_AGE = 256
MOMENTUM = 0.05
# Of a file's realisations, one in so many is kept for testing.
TEST_SHARE = 4

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Practice:
    """What an adaptive layer meets in training; ``AdaptiveLinear`` describes the fields."""

    power_range_db: Sequence[float] | None = None
    pool: int = 32
    coherence: int = 10

    def __post_init__(self) -> None:
        levels = self.power_range_db
        require(
            levels is None or (len(levels) == 2 and levels[0] <= levels[1]),
            f"power_range_db={levels} must be [low, high].",
        )
        for level in levels or ():
            checked_power(level)
        require(
            type(self.pool) is int and 1 <= self.pool <= MAX_POOL,
            f"pool={self.pool} must be a whole number from 1 to {MAX_POOL}.",
        )
        require(
            type(self.coherence) is int and self.coherence >= 1,
            f"coherence={self.coherence} must be a whole number of batches, at least 1.",
        )

    def check(self, medium: SimulatedMedium) -> None:
        """Refuse a channel that cannot give a pool of which the test has no part."""
        entries = self.pool * medium.n_tx * medium.n_rx * medium.ofdm_band.subcarriers
        require(
            entries <= MAX_POOL_ENTRIES,
            f"pool={self.pool} channels have {entries:,} entries; the limit is "
            f"{MAX_POOL_ENTRIES:,}. Take a smaller pool.",
        )
        require(
            medium.has_fading(),
            "This channel has only one realisation, so an adaptive layer would be tested on the "
            "channel that it was trained on. Give several, or train centralized.",
        )


class Adaptation(nn.Module):
    """Sets a link's surface for each channel, and shares its power among that channel's modes.

    What it works out for a channel follows from the medium's seed, so no state dict holds that.

    Args:
        shape: ``(modes,)``, or ``(tiles, modes)`` for a converted layer.

    Attributes:
        log_weights: the learnt factor on each mode's power.
        mode_power: the running mean of each mode's power before it is brought to 1.
        trained_on: the range of P in dB, σ² in dB and the count of recorded channels that
            training met; NaN before it.
    """

    mode_power: Tensor
    trained_on: Tensor

    def __init__(self, shape: tuple[int, ...], solver: Solver, practice: Practice) -> None:
        super().__init__()
        self.modes, self.solver, self.practice = shape[-1], solver, practice
        self.log_weights = nn.Parameter(torch.zeros(shape))
        self.register_buffer("mode_power", torch.zeros(shape))
        self.register_buffer("trained_on", torch.full((4,), math.nan))
        self._worked_out = _WorkedOut()

    @property
    def seconds(self) -> list[float]:
        """What setting the link has taken, for each new channel."""
        return self._worked_out.seconds

    @property
    def pool_seconds(self) -> float | None:
        """What solving the pool took, if this process has done so."""
        return self._worked_out.pool_seconds

    def take(self, medium: SimulatedMedium) -> SimulatedMedium:
        """Make the medium's surface this layer's to set, and forget any other medium."""
        self.solver.check_link(medium)
        medium.setting.requires_grad_(False)
        self._worked_out = _WorkedOut()
        self.keep_test_channels_apart(medium)
        return medium

    def keep_test_channels_apart(self, medium: SimulatedMedium) -> None:
        """Split a file as training did, if it has as many realisations as the one trained on."""
        recorded = medium.channel.recorded
        if recorded and not self.trained_on.is_meta and recorded == float(self.trained_on[3]):
            medium.hold_out(math.ceil(recorded / TEST_SHARE))

    def reserve(self, medium: SimulatedMedium) -> None:
        """Before training: refuse a channel that has no pool, and split a recorded one."""
        self.practice.check(medium)
        self.trained_on[3] = medium.channel.recorded or 0
        self.keep_test_channels_apart(medium)

    def present(self, link: Link, warm: bool = False) -> ChannelModes:
        """The modes of the link's realisation, with the surface set for it now if it is new."""
        medium, known = cast(SimulatedMedium, link.medium), self._worked_out
        if known.modes is None or not _are_same(_circumstances(link), known.set_for):
            with torch.inference_mode(False), torch.no_grad():
                started = time.perf_counter()
                known.modes = self._set(link, medium, float(link.power.max_power), warm)
                known.seconds.append(time.perf_counter() - started)
                known.set_for = [own.detach().clone() for own in _circumstances(link)]
            self._warn_if_untrained_level(link)
        return known.modes

    def draw(self, link: Link, *shape: int) -> tuple[ChannelModes, Tensor, Tensor]:
        """The pool, random numbers of its members, and a power near the one each was set for."""
        known, size = self._worked_out, self.practice.pool
        if known.pool is None or not _are_alike(known.pool.power, self.log_weights):
            with torch.inference_mode(False), torch.no_grad():
                known.pool = (known.pool or self._solve_pool(link)).like(self.log_weights)
        place = torch.special.ndtr(link.noise.draw_real(*shape)) * size
        members = place.long().clamp(max=size - 1)
        if self.practice.power_range_db is None:
            return known.pool, members, known.pool.power[members]
        low, high = self.practice.power_range_db
        offset_db = (place - members - 0.5) * ((high - low) / size)
        return known.pool, members, known.pool.power[members] * 10 ** (offset_db / 10)

    def gains(self, link: Link, amplitudes: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """√p and D for modes of these amplitudes, if each channel use has this ``power``."""
        return mode_gains(
            amplitudes, power * link.slots.count, link.noise.amplitude, self.log_weights
        )

    def mode_amplitudes(self, measured_power: Tensor | None = None) -> Tensor:
        """What to divide each mode by: of a training batch's power, or of the running mean."""
        power = self.mode_power if measured_power is None else measured_power
        if measured_power is not None:
            with torch.no_grad():
                weight = torch.where(self.mode_power > 0, MOMENTUM, 1.0)
                self.mode_power.add_(weight * (measured_power - self.mode_power))
        return torch.where(power > 0, power, 1.0).sqrt()

    @cpu_by_default()
    def _set(self, link: Link, medium: SimulatedMedium, power: float, warm: bool) -> ChannelModes:
        if medium.tunable:
            identity, start = torch.eye(self.modes)[None], medium.setting if warm else None
            noise_power = float(link.noise.amplitude) ** 2
            fit_surface(identity, medium, power, noise_power, self.solver, start, link.uses)
        return ChannelModes.of(medium.matrix(), medium.true_matrix(), self.modes, power, link.slots)

    @cpu_by_default()
    def _solve_pool(self, link: Link) -> ChannelModes:
        started, practice = time.perf_counter(), self.practice
        medium = cast(SimulatedMedium, link.medium)
        self.reserve(medium)
        low, high = practice.power_range_db or [to_db(float(link.power.max_power))] * 2
        self.trained_on[:3] = torch.tensor([low, high, _noise_db(link)])
        own, members = medium.copy().eval(), []
        for number in range(practice.pool):
            own.redraw(number, "pool")
            power = from_db(low + (high - low) * (number + 0.5) / practice.pool)
            modes = self._set(link, own, power, warm=False)
            # The test meets each estimate at every age, whatever its power.
            oldest = min(practice.coherence, MAX_AGE) if own.impairments else 1
            age = int(torch.randint(oldest, (), generator=stream(own.channel.seed, "age", number)))
            for batch in range(age + 1):
                own.advance(number * MAX_AGE + batch, None, "pool")
            members.append(modes._replace(truth=own.true_matrix().clone()))
        link.power.training_uses = practice.pool * own.pilot_uses
        self._worked_out.pool_seconds = time.perf_counter() - started
        return ChannelModes.stacked(members)

    def _warn_if_untrained_level(self, link: Link) -> None:
        low, high, noise_db, _ = self.trained_on.tolist()
        power_db, change_db = to_db(float(link.power.max_power)), _noise_db(link) - noise_db
        # Only P/σ² matters to the link. The change is NaN if neither has noise.
        equivalent_db = power_db - (0 if math.isnan(change_db) else change_db)
        is_outside = equivalent_db < low - 0.01 or equivalent_db > high + 0.01
        if is_outside and self._worked_out.warned_of != equivalent_db:
            self._worked_out.warned_of = equivalent_db
            logger.warning(
                "This adaptive layer was trained for P = %s dB at σ² = %.4g dB. P = %.4g dB at σ² "
                "= %.4g dB is outside that range of SNR, so it may do worse than one trained "
                "there. power_range_db sets the range.",
                f"{low:.4g}" + f" to {high:.4g}" * (high > low),
                *(noise_db, power_db, _noise_db(link)),
            )


@dataclass
class _WorkedOut:
    """What a copy or a pickle of the layer works out again."""

    modes: ChannelModes | None = None
    set_for: list[Tensor] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    pool: ChannelModes | None = None
    pool_seconds: float | None = None
    warned_of: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _WorkedOut, ()


def _circumstances(link: Link) -> list[Tensor]:
    medium = cast(SimulatedMedium, link.medium)
    return [*medium.estimate.matrices, medium.setting, link.power.max_power, link.noise.amplitude]


def _are_alike(one: Tensor, other: Tensor) -> bool:
    return (one.dtype, one.device) == (other.dtype, other.device)


def _are_same(now: Sequence[Tensor], then: Sequence[Tensor]) -> bool:
    return len(now) == len(then) and all(
        _are_alike(one, other) and torch.equal(one, other)
        for one, other in zip(now, then, strict=True)
    )


def _noise_db(link: Link) -> float:
    return to_db(float(link.noise.amplitude) ** 2)
