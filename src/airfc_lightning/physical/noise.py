"""Receiver noise."""

import math

import torch
from torch import Tensor, distributed, nn

from airfc_lightning.errors import require
from airfc_lightning.seeding import derive_seed, stream
from airfc_lightning.units import MAX_NOISE_DB, from_db


def checked_noise(noise_db: float) -> float:
    """σ², linear."""
    require(
        abs(noise_db) <= MAX_NOISE_DB or noise_db == -math.inf,
        f"noise_db={noise_db} must be within ±{MAX_NOISE_DB:g}, or -inf.",
    )
    return from_db(noise_db)


def _rank() -> int:
    return (
        distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0
    )


class Noise(nn.Module):
    """Adds CN(0, σ²) to each antenna, in training and in evaluation.

    Draws come from a private stream, whose position is part of the state dict. Each rank of a
    process group has its own.
    """

    amplitude: Tensor

    def __init__(self, noise_db: float, seed: int = 0) -> None:
        super().__init__()
        # σ rather than σ²: the noise power of a physical link can underflow float32.
        self.register_buffer("amplitude", torch.tensor(checked_noise(noise_db) ** 0.5))
        self.restart(seed)

    def restart(self, *name: int | str) -> None:
        """Go to the start of the stream called ``name``."""
        self.stream_seed, self.draws = derive_seed("noise", *name), 0

    def draw(self, *shape: int) -> Tensor:
        """The stream's next CN(0, 1) values."""
        return self._next(shape, torch.complex64).to(self.amplitude.dtype.to_complex())

    def draw_real(self, *shape: int) -> Tensor:
        """The stream's next N(0, 1) values."""
        return self._next(shape, torch.float32).to(self.amplitude.dtype)

    def _next(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        # Always single precision, so that a run's noise does not depend on its own.
        device = self.amplitude.device
        self.draws += 1
        name = self.stream_seed, self.draws, *(["rank", rank] if (rank := _rank()) else [])
        generator = stream(*name, device="cpu" if self.amplitude.is_meta else device)
        return torch.randn(shape, dtype=dtype, generator=generator, device=device)

    def forward(self, signal: Tensor, unit_noise: Tensor | None = None) -> Tensor:
        unit_noise = self.draw(*signal.shape) if unit_noise is None else unit_noise
        return signal + self.amplitude * unit_noise

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.stream_seed, self.draws])

    def set_extra_state(self, state: Tensor) -> None:
        self.stream_seed, self.draws = state.tolist()
