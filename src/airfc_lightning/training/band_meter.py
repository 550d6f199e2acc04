"""Where in the band a link's power went."""

from dataclasses import replace

import numpy as np
import torch

from airfc_lightning.link.link import Link
from airfc_lightning.link.traffic import Traffic
from airfc_lightning.physical.media import SimulatedMedium


class BandMeter:
    """Each link's power on each subcarrier, since its channel was last drawn or estimated."""

    def __init__(self) -> None:
        self._sums: dict[Link, tuple[torch.Tensor, Traffic]] = {}

    def add(self, sent: Traffic, link: Link) -> None:
        """Count a batch."""
        if sent.by_subcarrier and isinstance(link.medium, SimulatedMedium):
            known = replace(link.medium.estimate, coupling=None).matrices[-1]
            earlier, total = self._sums.get(link, (known, Traffic()))
            self._sums[link] = known.clone(), total + sent if torch.equal(earlier, known) else sent

    def powers(self) -> dict[Link, list[float]]:
        """The means."""
        return {
            link: (np.array(own.by_subcarrier) * len(own.by_subcarrier) / own.uses).tolist()
            for link, (_, own) in self._sums.items()
        }
