"""Decibels, and the limits on levels and sizes that keep float32 arithmetic sound."""

import math

from airfc_lightning.errors import require

MAX_POWER_DB = 200.0
MAX_NOISE_DB = 600.0
MAX_GAIN_DB = 400.0
MAX_ELEMENTS = 100_000
MAX_ANTENNAS = 4096
MAX_SLOTS = 4096
# Antennas times slots, which are the rows of a precoder.
MAX_SIGNAL_WIDTH = 65_536
MAX_HOP_ENTRIES = 50_000_000
# Modes this far below the strongest, in power, are rounding errors of a float32 channel.
RANK_TOLERANCE = 1e-14


def from_db(level_db: float) -> float:
    """The linear power of a level in dB; ``-inf`` gives 0."""
    return 10.0 ** (level_db / 10)


def to_db(power: float) -> float:
    """The level in dB of a linear power; 0 gives ``-inf``."""
    return -math.inf if power == 0 else 10 * math.log10(power)


def checked_power(power_db: float) -> float:
    """P, linear."""
    require(abs(power_db) <= MAX_POWER_DB, f"power_db={power_db} must be within ±{MAX_POWER_DB:g}.")
    return from_db(power_db)


def checked_noise(noise_db: float) -> float:
    """σ², linear."""
    require(
        abs(noise_db) <= MAX_NOISE_DB or noise_db == -math.inf,
        f"noise_db={noise_db} must be within ±{MAX_NOISE_DB:g}, or -inf.",
    )
    return from_db(noise_db)
