"""Decibels, and the limits on levels and sizes that keep float32 arithmetic sound."""

import math

MAX_POWER_DB = 200.0
MAX_NOISE_DB = 600.0
MAX_GAIN_DB = 400.0
MAX_ELEMENTS = 100_000
MAX_ANTENNAS = 4096
MAX_HOP_ENTRIES = 50_000_000


def from_db(level_db: float) -> float:
    """The linear power of a level in dB; ``-inf`` gives 0."""
    return 10.0 ** (level_db / 10)


def to_db(power: float) -> float:
    """The level in dB of a linear power; 0 gives ``-inf``."""
    return -math.inf if power == 0 else 10 * math.log10(power)
