"""One state of the propagation between transmitter, surfaces and receiver."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Self

import torch
from torch import Tensor

from airfc_lightning.surfaces.stages import Stage, as_stage

# A stage at work: from a wave and the next hop, to the wave beyond that hop.
Onward = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Realisation:
    """One state of a channel: the matrices in ``H = hops[-1] diag(v_k) … hops[0] + direct``.

    Matrices and reflections may have leading axes, which broadcast as in ``torch.matmul``.

    Args:
        hops: complex ``[to, from]`` for each leg of the way: ``(H1, H2)`` for one reflection,
            more for a cascade, and none without a surface.
        direct: Hd, complex ``[n_rx, n_tx]``, or ``None`` if that path is blocked.
        coupling: G, complex ``[M, M]``: what each element receives of the others' waves, or
            ``None``. It needs a single reflection, and makes H = H2 (I − Θ G)⁻¹ Θ H1 + Hd.

    Example:
        >>> h1, h2 = torch.ones(3, 2) + 0j, torch.ones(1, 3) + 0j
        >>> Realisation((h1, h2)).matrix(torch.tensor([1, 1, 1j]))
        tensor([[2.+1.j, 2.+1.j]])
    """

    hops: tuple[Tensor, ...]
    direct: Tensor | None = None
    coupling: Tensor | None = None

    @property
    def matrices(self) -> tuple[Tensor, ...]:
        """The hops, then the direct path and the coupling, if there are any."""
        return (*self.hops, *(own for own in (self.direct, self.coupling) if own is not None))

    @property
    def stage_sizes(self) -> list[int]:
        """The elements that a signal meets at each reflection."""
        return [hop.shape[-2:][0] for hop in self.hops[:-1]]

    def named(self) -> dict[str, Tensor]:
        """The matrices under the names that they have in our files."""
        between = [f"H_between_{number}" for number in range(1, len(self.hops) - 1)]
        hops = zip(["H1", *between, "H2"], self.hops, strict=False)
        named = {**dict(hops), "Hd": self.direct, "G": self.coupling}
        return {name: own for name, own in named.items() if own is not None}

    @classmethod
    def from_matrices(
        cls, matrices: Sequence[Tensor], hop_count: int, is_coupled: bool = False
    ) -> Self:
        """The inverse of :attr:`matrices`."""
        others = list(matrices[hop_count:])
        coupling = others.pop() if is_coupled else None
        return cls(tuple(matrices[:hop_count]), others[0] if others else None, coupling)

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply ``function`` to each matrix, together with its counterparts in ``others``."""
        groups = zip(self.matrices, *(other.matrices for other in others), strict=True)
        mapped = [function(*group) for group in groups]
        return self.from_matrices(mapped, len(self.hops), self.coupling is not None)

    def stages(self, reflection: Tensor | Stage) -> list[Stage]:
        """What each reflection on the way does, in order."""
        whole = as_stage(reflection)
        return [whole] if len(self.hops) == 2 else whole.split(self.stage_sizes)

    def walk(
        self, rows: Tensor | None, stages: Sequence[Onward], reverse: bool = False
    ) -> Iterator[Tensor]:
        """The wave as it reaches each stage, and at last the far end. Nothing else walks the hops.

        Args:
            rows: what is sent, ``[..., rows, antennas]``; ``None`` is one row from each antenna.
            reverse: start at the receiver.
        """
        first, *hops = self.hops[::-1] if reverse else [hop.mT for hop in self.hops]
        wave = first if rows is None else rows @ first
        for stage, hop in zip(stages[::-1] if reverse else stages, hops, strict=True):
            yield wave
            wave = stage(wave, hop)
        yield wave

    def matrix(self, reflection: Tensor | Stage) -> Tensor:
        """H, complex ``[..., n_rx, n_tx]``, for the ``reflection`` v, complex ``[..., M]``."""
        if not self.hops:
            return self.matrices[0]
        stages: Sequence[Onward] = self.stages(reflection)
        if self.coupling is not None:
            stages = [partial(_with_echoes, as_stage(reflection), self.coupling)]
        *_, product = self.walk(None, stages, reverse=True)
        return product if self.direct is None else product + self.direct

    def carry(self, signal: Tensor, reflection: Tensor | Stage, reverse: bool = False) -> Tensor:
        """H x for each row x of ``signal``, or Hᵀ x in reverse."""
        # Forming H pays off only once it serves more channel uses than there are antennas.
        uses = signal.shape[-2:-1] if as_stage(reflection).is_batched else signal.shape[:-1]
        if not self.hops or self.coupling is not None or uses.numel() > 2 * signal.shape[-1]:
            matrix = self.matrix(reflection)
            return signal @ (matrix if reverse else matrix.mT)
        *_, wave = self.walk(signal, self.stages(reflection), reverse)
        if self.direct is None:
            return wave
        return wave + signal @ (self.direct if reverse else self.direct.mT)

    def around(
        self, reflection: Tensor | Stage, rows: Tensor | None = None
    ) -> list[tuple[Tensor, Tensor]]:
        """For each stage, the ways from it ``[..., n_rx, M]`` and to it ``[..., rows, M]``."""
        stages = self.stages(reflection)
        leaving = list(islice(self.walk(None, stages, reverse=True), len(stages)))
        return list(zip(leaving[::-1], self.walk(rows, stages), strict=False))

    def pull_back(self, gradient: Tensor, reflection: Tensor) -> Tensor:
        """The gradient in v of a real function whose gradient in H is ``gradient``.

        It is what autograd gives through :meth:`matrix`, at a third of the cost.
        """
        sides = self.around(reflection, gradient.conj().resolve_conj())
        parts = [(after * before).sum(-2) for after, before in sides]
        return torch.cat(parts, -1).sum_to_size(reflection.shape).conj()

    def with_gains(self, gains: Iterable[Tensor | float], direct_gain: float = 1.0) -> Self:
        """With a factor on each hop."""
        hops = tuple(hop * gain for hop, gain in zip(self.hops, gains, strict=False))
        direct = None if self.direct is None else self.direct * direct_gain
        return replace(self, hops=hops, direct=direct)

    def on_antennas(self, n_rx: int, n_tx: int) -> Self:
        """Between the first antennas of each end."""
        hops = list(self.hops)
        if hops:
            hops[0], hops[-1] = hops[0][..., :n_tx], hops[-1][..., :n_rx, :]
        direct = None if self.direct is None else self.direct[..., :n_rx, :n_tx]
        return replace(self, hops=tuple(hop.contiguous() for hop in hops), direct=direct)


def _with_echoes(stage: Stage, coupling: Tensor, wave: Tensor, hop: Tensor) -> Tensor:
    """``wave`` Θ (I − G Θ)⁻¹ ``hop``: a reflection, with every bounce among the elements."""
    loop = stage.times(coupling)
    identity = torch.eye(loop.shape[-1], dtype=loop.dtype, device=loop.device)
    # With fewer axes, solve could take the hop for a batch of vectors.
    hop = hop.expand(*torch.broadcast_shapes(hop.shape[:-2], loop.shape[:-2]), -1, -1)
    return stage(wave, torch.linalg.solve_ex(identity - loop, hop).result)
