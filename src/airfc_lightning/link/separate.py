"""The transceiver of several transmitters, whose F1 is block diagonal."""

import logging
from dataclasses import replace

import torch
from torch import Tensor, nn

from airfc_lightning.capabilities import Capability
from airfc_lightning.choices import Budget
from airfc_lightning.errors import require
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.layers.precision import FullPrecision
from airfc_lightning.link.budget import SeparateBudgets
from airfc_lightning.link.power import SeparatePower
from airfc_lightning.link.transceivers import REAL_PER_COMPLEX, FullTransceiver, Transceiver
from airfc_lightning.link.transmitters import Partition, TransmitterChoice
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.transmission import Ends

logger = logging.getLogger(__name__)


class SeparateTransceiver(FullTransceiver):
    """Each device maps its own inputs to its own antennas. The receiver's F2 is any matrix."""

    partition: Partition

    def __init__(self, partition: Partition) -> None:
        self.partition = partition

    def project_precoder(self, matrix: Tensor) -> Tensor:
        return torch.where(self.partition.mask(matrix.shape[-2], matrix.device), matrix, 0)

    def macs(self, n_in: int, n_out: int, n_tx: int, n_rx: int) -> int:
        blocks = zip(self.partition.inputs, self.partition.antennas, strict=True)
        return REAL_PER_COMPLEX * (sum(n * antennas for n, antennas in blocks) + n_out * n_rx)

    def check_medium(self, medium: Medium) -> None:
        antennas, user = self.partition.antennas, f"link.transmitters={self.partition.count}"
        medium.require_capabilities(user, Capability.PASSIVE, "Use ris=unit, or one transmitter.")
        placed = medium.channel.tx_sizes if isinstance(medium, SimulatedMedium) else ()
        require(
            sum(antennas) == medium.n_tx and (len(placed) <= 1 or placed == antennas),
            f"The link's transmitters have {list(antennas)} antennas, and the channel's have "
            f"{list(placed or [medium.n_tx])}. Give both the same.",
        )

    def precoder(self, n_in: int, width: int, generator: torch.Generator) -> nn.Module:
        return _BlockPrecoder(self.partition, width // sum(self.partition.antennas), generator)

    def on_ends(self, ends: Ends) -> Ends:
        each = zip(self.partition.antennas, self.partition.shares, strict=True)
        return replace(ends, transmitters=tuple(each))

    def budget(self, power: float) -> SeparateBudgets:
        return SeparateBudgets(power, self.partition)

    def normalisation(self, power_db: float, budget: Budget | None, slots: int) -> SeparatePower:
        return SeparatePower(power_db, budget, self.partition, slots=slots)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.partition,)


def shared_among(
    transmitters: TransmitterChoice, kind: Transceiver, n_in: int, medium: Medium
) -> Transceiver:
    """``kind`` for one transmitter, and its block-diagonal form for several."""
    partition = Partition.of(transmitters, n_in, medium.n_tx)
    for fault in medium.transmitter_faults:
        fault.check_count(partition.count)
    if partition.count == 1:
        return kind
    require(
        kind.mixes,
        f"link.transmitters={partition.count} needs a precoder at each device, which "
        f"transceiver={kind.name} lacks. Use transceiver=full, or one transmitter.",
    )
    separate = SeparateTransceiver(partition)
    separate.check_medium(medium)
    if isinstance(medium, SimulatedMedium) and len(medium.channel.tx_sizes) == 1:
        logger.warning(
            "The %d transmitters stand side by side in the channel's one array. To give each its "
            "own place and line of sight, build the channel with transmitters=%s.",
            *(partition.count, list(partition.antennas)),
        )
    return separate


class _BlockPrecoder(FullPrecision):
    """A layer for each device, so that no number of one ever meets those of another."""

    bias = None

    def __init__(self, partition: Partition, slots: int, generator: torch.Generator) -> None:
        super().__init__()
        self.partition, self.slots, self.n_in = partition, slots, sum(partition.inputs)
        self.blocks = nn.ModuleList(
            ComplexLinear(inputs, slots * antennas, False, generator)
            for inputs, antennas in zip(partition.inputs, partition.antennas, strict=True)
        )

    @property
    def matrix(self) -> Tensor:
        like = next(self.parameters())
        return self(torch.eye(self.n_in, dtype=like.dtype, device=like.device)).mT

    def forward(self, inputs: Tensor) -> Tensor:
        parts = zip(self.blocks, inputs.split(list(self.partition.inputs), -1), strict=True)
        return self.partition.join(
            [block(own).unflatten(-1, (self.slots, -1)) for block, own in parts]
        )
