"""Which links can be spread over several slots."""

from airfc_lightning.capabilities import Capability
from airfc_lightning.errors import require
from airfc_lightning.link.transceivers import FULL, Transceiver
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.slots import Slots
from airfc_lightning.units import MAX_SIGNAL_WIDTH


def slots_on(medium: Medium, uses: int = 1, transceiver: Transceiver = FULL) -> Slots:
    """The slots of ``uses`` symbols on the medium's band, if such a link can be built."""
    slots, antennas = Slots(medium.ofdm_band, uses), max(medium.n_tx, medium.n_rx)
    if slots.count > 1:
        user, way_out = "A link over several subcarriers or uses", "or keep to one of each."
        medium.require_capabilities(user, Capability.PASSIVE, f"Use ris=unit, {way_out}")
        require(
            transceiver.mixes,
            f"{user} needs ends that mix them, which transceiver={transceiver.name} cannot, and "
            f"the channel does not. Use transceiver=full, {way_out}",
        )
        require(
            slots.count * antennas <= MAX_SIGNAL_WIDTH,
            f"{slots.count:,} slots times {antennas} antennas is past the limit of "
            f"{MAX_SIGNAL_WIDTH:,}. Use fewer subcarriers, uses or antennas.",
        )
    return slots
