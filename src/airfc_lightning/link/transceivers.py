"""Kinds of transceiver: how much of the layer the two ends still compute digitally."""

from abc import ABC, abstractmethod
from typing import Any, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from airfc_lightning.choices import Budget, TransceiverName
from airfc_lightning.errors import require
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.layers.precision import FullPrecision, as_complex
from airfc_lightning.link.budget import PowerBudget
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.link.transmitters import Partition
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.transmission import Ends

# A complex multiplication takes four real ones.
REAL_PER_COMPLEX = 4


class Transceiver(ABC):
    """The form that F1 and F2 may take. Each is a matrix made of its free *entries*.

    Attributes:
        mixes: whether an end can mix antennas. If not, feature i uses antenna i, the air must
            compute each tile by itself, and nothing can be whitened.
        partition: among several transmitters; ``None`` for one.
    """

    name: TransceiverName
    mixes = False
    partition: Partition | None = None

    @abstractmethod
    def shape(self, rows: int, columns: int) -> tuple[int, ...]:
        """Of the free entries of a matrix."""

    @abstractmethod
    def matrix(self, entries: Tensor, rows: int, columns: int) -> Tensor:
        """Complex ``[..., rows, columns]`` from its entries."""

    @abstractmethod
    def entries(self, matrix: Tensor) -> Tensor:
        """The inverse of :meth:`matrix`."""

    @abstractmethod
    def multiplications(self, rows: int, columns: int) -> int:
        """The complex ones that an end does digitally for a channel use."""

    def project(self, matrix: Tensor) -> Tensor:
        """``matrix`` as its free entries alone make it, so that no other gets a gradient."""
        return self.matrix(self.entries(matrix), *matrix.shape[-2:])

    def project_precoder(self, matrix: Tensor) -> Tensor:
        """:meth:`project` for F1, whose form may be stricter than F2's."""
        return self.project(matrix)

    def macs(self, n_in: int, n_out: int, n_tx: int, n_rx: int) -> int:
        """The real multiplications of both ends for a channel use."""
        both = self.multiplications(n_tx, n_in) + self.multiplications(n_out, n_rx)
        return REAL_PER_COMPLEX * both

    def check(self, n_in: int, n_out: int, n_tx: int, n_rx: int) -> None:
        """Refuse a layer that does not fit the antennas."""
        require(
            self.mixes or (n_in <= n_tx and n_out <= n_rx),
            f"transceiver={self.name} needs an antenna for each of the layer's {n_in} inputs and "
            f"{n_out} outputs, and the link has {n_tx} and {n_rx}. Add antennas, or let convert() "
            "cut the layer into tiles.",
        )

    def end(self, n_in: int, n_out: int, bias: bool, generator: torch.Generator) -> Any:
        """A precoder or combiner to train, with the ``matrix`` and ``bias`` of a linear layer."""
        return _Gains(self, n_in, n_out, bias)

    def check_medium(self, medium: Medium) -> None:  # noqa: B027
        """Refuse a medium that this form cannot use."""

    def precoder(self, n_in: int, width: int, generator: torch.Generator) -> Any:
        """F1 to train, for ``width`` antennas in all slots."""
        return self.end(n_in, width, False, generator)

    def on_ends(self, ends: Ends) -> Ends:
        """The medium's ends, as this form's transmitters share them."""
        return ends

    def budget(self, power: float) -> PowerBudget:
        """The constraint on F1, for a total of ``power``."""
        return PowerBudget(power)

    def normalisation(
        self, power_db: float, budget: Budget | None, slots: int
    ) -> PowerNormalisation:
        """What holds a trained link to that constraint."""
        return PowerNormalisation(power_db, budget, slots=slots)

    def __reduce__(self) -> tuple[object, ...]:
        return transceiver_named, (self.name,)


class FullTransceiver(Transceiver):
    """Any matrices, as in the paper."""

    name = "full"
    mixes = True

    def shape(self, rows: int, columns: int) -> tuple[int, ...]:
        return rows, columns

    def matrix(self, entries: Tensor, rows: int, columns: int) -> Tensor:
        return entries

    def entries(self, matrix: Tensor) -> Tensor:
        return matrix

    def multiplications(self, rows: int, columns: int) -> int:
        return rows * columns

    def end(self, n_in: int, n_out: int, bias: bool, generator: torch.Generator) -> nn.Module:
        return ComplexLinear(n_in, n_out, bias, generator)


class DiagonalTransceiver(Transceiver):
    """A gain and a phase on each of the first antennas."""

    name: TransceiverName = "diagonal"

    def shape(self, rows: int, columns: int) -> tuple[int, ...]:
        return (min(rows, columns),)

    def matrix(self, entries: Tensor, rows: int, columns: int) -> Tensor:
        size = min(rows, columns)
        square = torch.diag_embed(entries.expand(*entries.shape[:-1], size))
        return functional.pad(square, (0, columns - size, 0, rows - size))

    def entries(self, matrix: Tensor) -> Tensor:
        return matrix.diagonal(dim1=-2, dim2=-1)

    def multiplications(self, rows: int, columns: int) -> int:
        return min(rows, columns)


class ScalarTransceiver(DiagonalTransceiver):
    """αI and βI: an amplifier and a gain control, which are no arithmetic."""

    name = "scalar"

    def shape(self, rows: int, columns: int) -> tuple[int, ...]:
        return (1,)

    def entries(self, matrix: Tensor) -> Tensor:
        return matrix[..., 0, :1]

    def multiplications(self, rows: int, columns: int) -> int:
        return 0


FULL = FullTransceiver()
_KINDS = {kind.name: kind for kind in (FULL, DiagonalTransceiver(), ScalarTransceiver())}


def transceiver_named(name: TransceiverName) -> Transceiver:
    """The kind of that name."""
    require(
        name in get_args(TransceiverName),
        f"transceiver={name!r} must be one of {', '.join(get_args(TransceiverName))}.",
    )
    return _KINDS[name]


class _Gains(FullPrecision):
    """An end that mixes nothing. It starts at unit gain."""

    def __init__(self, kind: Transceiver, n_in: int, n_out: int, bias: bool) -> None:
        super().__init__()
        self.kind, self.n_in, self.n_out = kind, n_in, n_out
        ones = torch.ones(kind.shape(n_out, n_in), dtype=torch.complex64)
        self.weight = nn.Parameter(torch.view_as_real(ones).clone())
        self.bias = nn.Parameter(torch.zeros(n_out, 2)) if bias else None

    @property
    def matrix(self) -> Tensor:
        return self.kind.matrix(torch.view_as_complex(self.weight), self.n_out, self.n_in)

    def forward(self, inputs: Tensor) -> Tensor:
        used = as_complex(inputs[..., : self.n_out], self.weight)
        outputs = used * torch.view_as_complex(self.weight)
        outputs = functional.pad(outputs, (0, self.n_out - outputs.shape[-1]))
        return outputs if self.bias is None else outputs + torch.view_as_complex(self.bias)
