"""A link whose precoder and combiner come from a solver."""

import torch
from torch import Tensor

from airfc_lightning.physical.air_linear import AirLinear
from airfc_lightning.physical.power import energy


class SolvedLink(AirLinear):
    """An ``AirLinear`` whose receiver undoes the transmitter's power scaling.

    The scale is one number on the control channel. The link then computes the same F2 H F1 in
    training and in evaluation, whatever the batch, and the budget decides only how noisy it is.
    """

    def antenna_gain(self, transmit_gain: Tensor | float) -> Tensor:
        return self.receive_gain / transmit_gain

    def follow_levels(self, power_change_db: float, channel_change_db: float) -> None:
        super().follow_levels(0.0, channel_change_db)

    @torch.no_grad()
    def load_transceiver(self, precoder: Tensor, combiner: Tensor, radiated: float) -> None:
        """Install F1 and F2, of which F1 radiates ``radiated`` per channel use before scaling."""
        precoder_scale = _row_scale(precoder) if self.power.budget else 1.0
        self.precoder.matrix.copy_(precoder / precoder_scale)
        self.combiner.matrix.copy_(combiner / _row_scale(combiner))
        self.receive_gain.fill_(precoder_scale * _row_scale(combiner))
        self.power.running_power.fill_(
            (radiated or float(self.power.max_power)) / precoder_scale**2
        )
        self.power.log_share.zero_()


def _row_scale(matrix: Tensor) -> float:
    """The divisor that gives rows of unit energy, which suits an optimiser's usual steps."""
    return float(energy(matrix) / len(matrix)) ** 0.5 or 1.0
