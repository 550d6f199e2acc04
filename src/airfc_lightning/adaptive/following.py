"""What both kinds of adaptive layer share."""

import math
from typing import Any, ClassVar

from airfc_lightning.adaptive.adaptation import Adaptation
from airfc_lightning.capabilities import Capability
from airfc_lightning.conversion.refitting import LayerFit
from airfc_lightning.errors import require
from airfc_lightning.link.link import Link
from airfc_lightning.link.spreading import slots_on
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.solvers.problem import History


class FollowsChannel(Link):
    """A link that sets itself for each realisation, and so has nothing to lose when that changes.

    Attributes:
        needs: what it asks of a medium.
    """

    is_settable = sets_itself = True
    needs: ClassVar[Capability]
    adaptation: Adaptation
    medium: SimulatedMedium

    def follow(self, medium: SimulatedMedium, adaptation: Adaptation) -> None:
        """Start to follow ``medium``."""
        self.adaptation = adaptation
        self.check_medium(medium)
        self.medium = adaptation.take(medium)
        self.register_load_state_dict_post_hook(_keep_test_channels_apart)

    def check_medium(self, medium: SimulatedMedium) -> None:
        """Refuse a medium that cannot be followed."""
        medium.require_capabilities(
            "An adaptive layer", self.needs, "Train centralized on one channel, or use emulation."
        )
        self.adaptation.solver.check_link(medium, uses=self.uses)
        require(
            self.adaptation.modes
            <= min(medium.n_tx, medium.n_rx) * slots_on(medium, self.uses).count,
            f"This layer uses {self.adaptation.modes} modes, so each end needs as many antennas, "
            "counted over all subcarriers and uses.",
        )

    def connect(self, medium: SimulatedMedium) -> None:
        """Follow a copy of another medium."""
        own = medium.copy().to(self.adaptation.log_weights).train(self.training)
        self.medium = self.adaptation.take(own)

    def refit(self, warm: bool = False) -> LayerFit:
        """Set the link now, if its channel is new; ``warm`` starts from the present setting."""
        self.adaptation.present(self, warm)
        return LayerFit(math.nan, math.nan, History())  # It imitates no weight.

    def keep_fine_tuning(self) -> None:
        """What it has learnt belongs to no channel."""

    def follow_levels(self, power_change_db: float, channel_change_db: float) -> None:
        """It sets itself for those too."""


def _keep_test_channels_apart(layer: FollowsChannel, *_: Any) -> None:
    # The state says which file the layer was trained on.
    layer.adaptation.keep_test_channels_apart(layer.medium)
