"""What the surfaces do to a wave: a symmetric linear map Θ on their M elements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Stage(ABC):
    """Θ in a compact form, which may have leading axes. Θᵀ = Θ, so it serves both directions."""

    values: Tensor
    own_axes: ClassVar[int]

    @property
    def is_batched(self) -> bool:
        """Whether it has leading axes."""
        return self.values.ndim > self.own_axes

    def with_last_axis(self) -> Self:
        """So that its leading axes, if any, broadcast against one more, such as subcarriers."""
        return self.map(lambda own: own.unsqueeze(-1 - self.own_axes)) if self.is_batched else self

    @abstractmethod
    def times(self, rows: Tensor) -> Tensor:
        """``rows`` Θ, for complex ``[..., rows, M]``."""

    def __call__(self, wave: Tensor, hop: Tensor) -> Tensor:
        """What arrives of ``wave`` ``[..., rows, M]`` beyond the next hop ``[..., M, size]``."""
        return self.times(wave) @ hop

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """The same kind of stage, with ``function`` of its values."""
        return type(self)(function(self.values))

    @abstractmethod
    def split(self, sizes: Sequence[int]) -> list["Stage"]:
        """The stages on consecutive runs of elements."""

    @abstractmethod
    def spoiled(self, gains: Tensor) -> "Stage":
        """With a complex gain ``[M]`` on the way into and out of each element."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """What each element returns of its own wave, ``[..., M]``."""

    @abstractmethod
    def energy(self) -> Tensor:
        """‖Θ‖²_F."""

    @abstractmethod
    def scaled(self, gains: Tensor) -> Tensor:
        """``values``, with each element's row times a real gain ``[..., M]``."""


class Diagonal(Stage):
    """Θ = diag(v): each element reflects what it receives. ``values`` is v, ``[..., M]``."""

    own_axes = 1

    def times(self, rows: Tensor) -> Tensor:
        return rows * (self.values.unsqueeze(-2) if self.is_batched else self.values)

    def split(self, sizes: Sequence[int]) -> list[Stage]:
        return [Diagonal(part) for part in torch.split(self.values, list(sizes), -1)]

    def spoiled(self, gains: Tensor) -> Stage:
        return Diagonal(self.values * gains)

    def diagonal(self) -> Tensor:
        return self.values

    def energy(self) -> Tensor:
        return (self.values * self.values.conj()).real.sum(-1)

    def scaled(self, gains: Tensor) -> Tensor:
        return self.values * gains


class Blocks(Stage):
    """A block-diagonal Θ: elements in groups of g. ``values`` is ``[..., M/g, g, g]``."""

    own_axes = 3

    def times(self, rows: Tensor) -> Tensor:
        groups = rows.unflatten(-1, self.values.shape[-3:-1])
        product = "...nbi,...bij->...nbj" if self.is_batched else "...bi,bij->...bj"
        return torch.einsum(product, groups, self.values).flatten(-2)

    def split(self, sizes: Sequence[int]) -> list[Stage]:
        counts = [size // self.values.shape[-1] for size in sizes]
        return [Blocks(part) for part in torch.split(self.values, counts, -3)]

    def spoiled(self, gains: Tensor) -> Stage:
        # Half on each way, so that a group of one meets the gain once.
        ports = gains.sqrt().unflatten(-1, self.values.shape[-3:-1])
        return Blocks(ports.unsqueeze(-1) * self.values * ports.unsqueeze(-2))

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=-2, dim2=-1).flatten(-2)

    def energy(self) -> Tensor:
        return (self.values * self.values.conj()).real.sum((-3, -2, -1))

    def scaled(self, gains: Tensor) -> Tensor:
        return self.values * gains.unflatten(-1, self.values.shape[-3:-1]).unsqueeze(-1)


def as_stage(reflection: Tensor | Stage) -> Stage:
    """A bare tensor is v."""
    return reflection if isinstance(reflection, Stage) else Diagonal(reflection)
