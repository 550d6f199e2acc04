"""How a receiver finds the size of the signal at each antenna, to which its ADCs are set."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.layers.wide import moved
from airfc_lightning.physical.slots import Slots
from airfc_lightning.seeding import derive_seed

PREAMBLE_ROWS = 128


def preamble(precoder: Tensor, slots: Slots) -> Tensor:
    """White symbols through F1 ``[..., slots · n_tx, n]``, as a signal ``[..., symbols, n_tx]``.

    With subcarriers it has an axis for those before the antennas.
    """
    symbols = moved(torch.from_numpy(_white(precoder.shape[-1])), precoder.device).to(
        precoder.dtype
    )
    antennas = precoder.shape[-2] // slots.count
    return (symbols @ precoder.mT).reshape(*precoder.shape[:-2], -1, *slots.band.shape, antennas)


def root_mean_power(signal: Tensor, kept: int = 0) -> Tensor:
    """At each antenna, over all axes of ``signal`` but the first ``kept``."""
    sizes = signal.abs().reshape(*signal.shape[:kept], -1, signal.shape[-1])
    # In physical units the squares can underflow float32.
    peak = sizes.amax(-2, keepdim=True)
    return (sizes / (peak + (peak == 0))).square().mean(-2).sqrt() * peak.squeeze(-2)


@lru_cache(8)
def _white(width: int) -> np.ndarray:
    """Gaussian rows whose covariance is exactly the identity. NumPy's draws are safe in vmap."""
    rows = max(PREAMBLE_ROWS, width)
    draws = np.random.default_rng(derive_seed(0, "preamble")).normal(size=(2, rows, width))
    return np.linalg.qr(draws[0] + 1j * draws[1])[0] * rows**0.5
