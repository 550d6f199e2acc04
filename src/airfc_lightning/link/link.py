"""What every layer that is computed over the air has, whether it is trained or solved."""

from collections.abc import Callable, Sequence
from typing import cast

from airfc_lightning.errors import InputError
from airfc_lightning.layers.precision import FullPrecision
from airfc_lightning.link.faults import Faults
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.link.stage_control import StageControl
from airfc_lightning.link.transceivers import FULL, Transceiver
from airfc_lightning.physical.amplification import Levels
from airfc_lightning.physical.media import SimulatedMedium, require_amplifiable
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.response import Air, Opaque
from airfc_lightning.physical.slots import Slots
from airfc_lightning.physical.transmission import Ends, Transmission


class Link(FullPrecision):
    """A transmitter's budget, a medium, and a receiver's noise."""

    # A link that the first release pickled has none of its own.
    transceiver: Transceiver = FULL
    # The symbols in time over which one sample, or one tile, is spread.
    uses = 1
    power: PowerNormalisation
    medium: Medium
    noise: Noise
    # Each is shown every batch that a trained link sends.
    listeners: Sequence[Callable[[Transmission], None]] = ()
    # Whether what arrives in training has crossed the medium's estimate, and not the truth.
    trains_on_estimate = False
    is_analog = True
    # Whether it has ``connect`` and ``refit``, and so can be set for another channel.
    is_settable = False
    # Whether it does that by itself, whenever its medium's realisation is new.
    sets_itself = False

    @property
    def slots(self) -> Slots:
        """The subcarriers and uses of one sample, or of one tile."""
        return Slots(self.medium.ofdm_band, self.uses)

    @property
    def widths(self) -> tuple[int, int]:
        """The rows of F1 and the columns of F2: each end's antennas, in every slot."""
        count = self.slots.count
        return count * self.medium.n_tx, count * self.medium.n_rx

    @property
    def faults(self) -> Faults:
        """What goes wrong at its transmitters."""
        return Faults(self.medium, self.transceiver)

    def digital_macs(self, n_in: int, n_out: int) -> float:
        """The real multiplications of both ends for a channel use, with OFDM's transforms."""
        medium = self.medium
        transforms = medium.ofdm_band.transform_macs * (medium.n_tx + medium.n_rx)
        return self.transceiver.macs(n_in, n_out, medium.n_tx, medium.n_rx) + transforms

    @property
    def stages(self) -> StageControl | None:
        """The gain control of the medium's stages, if they amplify."""
        return cast(StageControl | None, self._modules.get("stage_control"))

    def control_stages(self, antennas: int = 0) -> None:
        """Give the medium's stages their gain control, if they need one."""
        self._modules.pop("stage_control", None)
        # A black box sees to its own budgets.
        if isinstance(medium := self.medium, SimulatedMedium) and medium.amplifies:
            require_amplifiable(medium)
            self.stage_control = StageControl(medium, antennas)

    def stage_levels(self, uses: int = 1) -> Levels | None:
        """Of the amplifying stages, for one of a batch's ``uses``; ``None`` if there are none."""
        return None if self.stages is None else self.stages.levels(self.power, self.noise, uses)

    def ends(self, samples: int = 1) -> Ends:
        """The chains and levels that each channel use of a batch meets at the antennas."""
        power = self.power.max_power / self.power.sharing(samples)
        return self.transceiver.on_ends(self.medium.link_ends(power, self.noise.amplitude))

    def bare_air(self, known: bool) -> Air:
        """The medium itself, as it is known or as it truly is."""
        return Opaque(self.medium.predict if known else self.medium)

    def follow_levels(self, power_change_db: float, channel_change_db: float) -> None:
        """Keep the signal's size after P or the channel's gain changed, as gain control would."""


def require_width(given: int, wanted: int, unit: str = "features") -> None:
    """Refuse an input of another width than the layer's."""
    if given != wanted:
        raise InputError(f"This link takes {wanted} {unit}, and was given {given}.")
