"""Receiver noise."""

import math

import numpy as np
import torch
from torch import Tensor, distributed, nn

from airfc_lightning.seeding import derive_seed, stream
from airfc_lightning.units import checked_noise

MANY_DRAWS = 2**14


def _rank() -> int:
    return (
        distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0
    )


class Noise(nn.Module):
    """CN(0, σ²) at each antenna, in training and in evaluation.

    Draws come from a private stream, whose position is part of the state dict. Each rank of a
    process group has its own.

    Attributes:
        variant: each number gives every stream other values, whoever restarts it. It is not saved.
    """

    amplitude: Tensor
    variant = 0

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
        # Always single precision, so that a run's noise does not depend on its own.
        device = (amplitude := self.amplitude).device
        generator = stream(*self._next(), device="cpu" if amplitude.is_meta else device)
        unit = torch.randn(shape, dtype=torch.complex64, generator=generator, device=device)
        return unit.to(amplitude.dtype.to_complex())

    def draw_real(self, *shape: int) -> Tensor:
        """The stream's next N(0, 1) values."""
        return self.draw_parts(*shape) * 2**0.5

    def draw_parts(self, *shape: int) -> Tensor:
        """The stream's next N(0, ½) values, as the real and imaginary parts of CN(0, 1) are."""
        count, amplitude = math.prod(shape), self.amplitude
        if not amplitude.is_cpu or count < MANY_DRAWS:
            return torch.view_as_real(self.draw((count + 1) // 2)).view(-1)[:count].view(shape)
        # Random bits through the inverse error function, all in one array: faster than randn.
        bits = np.random.SFC64(derive_seed(*self._next())).random_raw((count + 1) // 2)
        whole = torch.from_numpy(bits.view(np.int32)[:count].reshape(shape))
        uniform = whole.view(torch.float32).copy_(whole).mul_(2**-31 - 2**-55)
        return uniform.erfinv_().to(amplitude.dtype)

    def _next(self) -> tuple[int | str, ...]:
        self.draws += 1
        of_rank = ("rank", rank) if (rank := _rank()) else ()
        of_variant = ("variant", self.variant) if self.variant else ()
        return (self.stream_seed, self.draws, *of_rank, *of_variant)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.stream_seed, self.draws])

    def set_extra_state(self, state: Tensor) -> None:
        self.stream_seed, self.draws = state.tolist()
