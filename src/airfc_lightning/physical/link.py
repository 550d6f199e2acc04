"""What every layer that is computed over the air has, whether it is trained or solved."""

from airfc_lightning.layers.precision import FullPrecision
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.noise import Noise
from airfc_lightning.physical.power import PowerNormalisation
from airfc_lightning.physical.transceivers import FULL, Transceiver


class Link(FullPrecision):
    """A transmitter's budget, a medium, and a receiver's noise."""

    # A link that the first release pickled has none of its own.
    transceiver: Transceiver = FULL
    power: PowerNormalisation
    medium: Medium
    noise: Noise

    def follow_levels(self, power_change_db: float, channel_change_db: float) -> None:
        """Keep the signal's size after P or the channel's gain changed, as gain control would."""
        raise NotImplementedError
