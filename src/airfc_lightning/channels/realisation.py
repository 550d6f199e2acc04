"""One state of the propagation between transmitter, surfaces and receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from airfc_lightning.surfaces.stages import Stage, as_stage


@dataclass(frozen=True)
class Realisation:
    """The matrices in H = hops[-1] diag(v_k) … diag(v_1) hops[0] + direct.

    Attributes:
        hops: complex ``[to, from]`` for each leg of the way: ``(H1, H2)`` for one reflection,
            more for a cascade, and none without a surface.
        direct: Hd, complex ``[n_rx, n_tx]``, or ``None`` if that path is blocked.
    """

    hops: tuple[Tensor, ...]
    direct: Tensor | None = None

    @property
    def matrices(self) -> tuple[Tensor, ...]:
        """The hops, then the direct path if there is one."""
        return self.hops if self.direct is None else (*self.hops, self.direct)

    def named(self) -> dict[str, Tensor]:
        """The matrices under the names that they have in our files."""
        between = [f"H_between_{number}" for number in range(1, len(self.hops) - 1)]
        names = (["H1", *between, "H2"] if self.hops else []) + ["Hd"]
        return dict(zip(names, self.matrices, strict=False))

    @classmethod
    def from_matrices(cls, matrices: Sequence[Tensor], hop_count: int) -> Self:
        """The inverse of :attr:`matrices`."""
        return cls(tuple(matrices[:hop_count]), *matrices[hop_count:])

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply ``function`` to each matrix, together with its counterparts in ``others``."""
        groups = zip(self.matrices, *(other.matrices for other in others), strict=True)
        return self.from_matrices([function(*group) for group in groups], len(self.hops))

    def matrix(self, reflection: Tensor | Stage) -> Tensor:
        """H, complex ``[n_rx, n_tx]``, for v ``[elements]``; both may have leading axes."""
        if not self.hops:
            return self.matrices[0]
        product = self.hops[-1]
        for hop, stage in zip(self.hops[-2::-1], self.stages(reflection)[::-1], strict=True):
            product = stage.times(product) @ hop
        return product if self.direct is None else product + self.direct

    def pull_back(self, gradient: Tensor, reflection: Tensor) -> Tensor:
        """The gradient in v of a real function whose gradient in H is ``gradient``.

        It is what autograd gives through :meth:`matrix`, at a third of the cost.
        """
        stages = [stage.values for stage in self.stages(reflection)]
        arriving = [self.hops[0]]
        for hop, stage in zip(self.hops[1:-1], stages, strict=False):
            arriving.append((hop * stage) @ arriving[-1])
        returning, parts = gradient.conj().resolve_conj(), []
        for position in reversed(range(len(stages))):
            returning = self.hops[position + 1].mT @ returning
            parts.append((returning * arriving[position]).sum(-1))
            if position:
                returning = returning * stages[position].unsqueeze(-1)
        return torch.cat(parts[::-1]).conj()

    def carry(self, signal: Tensor, reflection: Tensor | Stage, reverse: bool = False) -> Tensor:
        """H x for each row x of ``signal``, or Hᵀ x in reverse."""
        # Forming H pays off only once there are more channel uses than antennas.
        if (
            not self.hops
            or as_stage(reflection).is_batched
            or signal.shape[:-1].numel() > 2 * signal.shape[-1]
        ):
            matrix = self.matrix(reflection)
            return signal @ (matrix if reverse else matrix.mT)
        order = -1 if reverse else 1
        first, *legs = [hop if reverse else hop.mT for hop in self.hops[::order]]
        wave = signal @ first
        for stage, leg in zip(self.stages(reflection)[::order], legs, strict=True):
            wave = stage.times(wave) @ leg
        if self.direct is None:
            return wave
        return wave + signal @ (self.direct if reverse else self.direct.mT)

    def stages(self, reflection: Tensor | Stage) -> list[Stage]:
        """What each reflection on the way does, in order."""
        sizes, whole = [hop.shape[0] for hop in self.hops[:-1]], as_stage(reflection)
        return [whole] if len(sizes) == 1 else whole.split(sizes)

    def reversed(self) -> Self:
        """The way back, which meets the stages in the opposite order."""
        return type(self)(self.hops[::-1], self.direct).map(lambda matrix: matrix.mT)
