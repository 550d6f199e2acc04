"""What every layer that is computed over the air has, whether it is trained or solved."""

from typing import cast

from airfc_lightning.errors import require
from airfc_lightning.layers.precision import FullPrecision
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.link.stage_control import StageControl
from airfc_lightning.link.transceivers import FULL, Transceiver
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium


class Link(FullPrecision):
    """A transmitter's budget, a medium, and a receiver's noise."""

    # A link that the first release pickled has none of its own.
    transceiver: Transceiver = FULL
    power: PowerNormalisation
    medium: Medium
    noise: Noise

    @property
    def stages(self) -> StageControl | None:
        """The gain control of the medium's stages, if they amplify."""
        return cast(StageControl | None, self._modules.get("stage_control"))

    def control_stages(self, antennas: int = 0) -> None:
        """Give the medium's stages their gain control, if they need one."""
        self._modules.pop("stage_control", None)
        # A black box sees to its own budgets.
        if isinstance(medium := self.medium, SimulatedMedium) and medium.amplifies:
            require(
                medium.is_linear,
                f"{type(medium).__name__} has its own forward or predict, which amplifying stages "
                "would skip. Use a passive surface with it, or make it a black box (Medium).",
            )
            self.stage_control = StageControl(medium, antennas)

    def follow_levels(self, power_change_db: float, channel_change_db: float) -> None:
        """Keep the signal's size after P or the channel's gain changed, as gain control would."""
        raise NotImplementedError
