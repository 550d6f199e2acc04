"""The subcarriers of an OFDM link, and what delays make of them."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from airfc_lightning.errors import require
from airfc_lightning.units import MAX_SLOTS

MIN_SPACING_HZ = 1e3  # Below it, the number was meant in kHz.
PREFIX_SHARE = 1 / 14
# An exponential profile is sampled this finely against its spread and against the bandwidth.
TAPS_PER_SPREAD = 4
# It is cut off after this many spreads, where e⁻¹⁰ of the power is left.
PROFILE_SPREADS = 10

logger = logging.getLogger(__name__)

Span = tuple[float, float]
"""When a hop's first path arrives, and when 95% of its power has, in seconds."""


@dataclass(frozen=True)
class Band:
    """Subcarrier f lies (f − F // 2) spacings from the carrier. One subcarrier has no prefix.

    Attributes:
        subcarriers: F.
        spacing_hz: ``None`` if a file does not say.
        prefix_s: the cyclic prefix.
    """

    subcarriers: int = 1
    spacing_hz: float | None = None
    prefix_s: float = 0.0

    @classmethod
    def of(cls, subcarriers: int, spacing_hz: float | None, prefix_s: float | None = None) -> Self:
        """From a user's values; the prefix is a fourteenth of a symbol unless it is given."""
        require(
            type(subcarriers) is int and 1 <= subcarriers <= MAX_SLOTS,
            f"subcarriers={subcarriers} must be a whole number from 1 to {MAX_SLOTS:,}.",
        )
        if spacing_hz is None:
            require(prefix_s is None, f"prefix_s={prefix_s} needs spacing_hz. Give that too.")
            return cls(subcarriers)
        require(
            MIN_SPACING_HZ <= spacing_hz < math.inf,
            f"spacing_hz={spacing_hz:g} must be at least {MIN_SPACING_HZ:g}. The unit is hertz: "
            "write 30 kHz as 30e3.",
        )
        prefix_s = PREFIX_SHARE / spacing_hz if prefix_s is None else prefix_s
        _require_within_symbol("prefix_s", prefix_s, spacing_hz)
        return cls(subcarriers, spacing_hz, prefix_s if subcarriers > 1 else 0.0)

    @property
    def is_wide(self) -> bool:
        """Whether matrices and signals have a subcarrier axis."""
        return self.subcarriers > 1

    @property
    def shape(self) -> tuple[int, ...]:
        """That axis, if there is one."""
        return (self.subcarriers,) if self.is_wide else ()

    @property
    def stretch(self) -> float:
        """A symbol's time with its prefix, over that without."""
        if self.spacing_hz is None:
            return 1 + PREFIX_SHARE * self.is_wide
        return 1 + self.prefix_s * self.spacing_hz

    @property
    def transform_macs(self) -> float:
        """The real multiplications of a radix-2 FFT, for one antenna and subcarrier."""
        return 2 * math.log2(self.subcarriers)

    def turns(self, delays_s: Tensor) -> Tensor:
        """exp(−j2π Δf τ) for each subcarrier's offset Δf and delay τ: ``[F, *delays]``."""
        steps = torch.arange(self.subcarriers, dtype=torch.float64) - self.subcarriers // 2
        offsets_hz = (steps * (self.spacing_hz or 0.0)).view(-1, *[1] * delays_s.ndim)
        return torch.exp(-1j * math.tau * offsets_hz * delays_s.double())

    def tap_delays(self, delay_spread_s: float) -> Tensor:
        """The delays at which an exponential power profile of this RMS spread is sampled."""
        assert self.spacing_hz is not None
        _require_within_symbol("delay_spread_s", delay_spread_s, self.spacing_hz)
        if not (delay_spread_s and self.is_wide):
            return torch.zeros(1, dtype=torch.float64)
        step = min(delay_spread_s, 1 / (self.subcarriers * self.spacing_hz)) / TAPS_PER_SPREAD
        return torch.arange(0, PROFILE_SPREADS * delay_spread_s, step, dtype=torch.float64)

    def warn_if_uncovered(self, ways: Sequence[Sequence[Span]]) -> None:
        """Say if echoes outlast the prefix. Each way is the surface's hops, or the direct path."""
        first = min(sum(start for start, _ in way) for way in ways if way)
        last = max(sum(end for _, end in way) for way in ways if way)
        if self.is_wide and last - first > self.prefix_s:
            logger.warning(
                "The channel's delays spread over %.3g µs, and the cyclic prefix covers %.3g µs. A "
                "real link would have interference between symbols, which is not simulated. Raise "
                "prefix_s, or lower spacing_hz.",
                *((last - first) * 1e6, self.prefix_s * 1e6),
            )


NARROWBAND = Band()


def _require_within_symbol(name: str, seconds: float, spacing_hz: float) -> None:
    require(
        0 <= seconds <= 1 / spacing_hz,
        f"{name}={seconds:g} must be from 0 to a symbol's {1 / spacing_hz:.3g} s. The unit is "
        "seconds: write 300 ns as 300e-9.",
    )
