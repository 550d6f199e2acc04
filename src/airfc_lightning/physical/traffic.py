"""What crosses a link, as sums that can be added up over batches and tiles."""

from dataclasses import astuple, dataclass
from itertools import zip_longest


@dataclass(frozen=True)
class Traffic:
    """Sums over channel uses.

    Attributes:
        radiated: Σ ‖F1 x‖².
        arrived: Σ ‖H F1 x‖² on the true channel.
        noise: the mean energy of all noise at the receive antennas.
        digital_macs: the real multiplications of the precoders and combiners.
        replaced_macs: those of the digital layer.
        peak: the largest ‖F1 x‖², where it was looked for; it is no sum.
        stages: the energy that each amplifying stage radiated.
    """

    uses: float = 0
    radiated: float = 0.0
    arrived: float = 0.0
    noise: float = 0.0
    digital_macs: float = 0
    replaced_macs: float = 0
    peak: float = 0.0
    stages: tuple[float, ...] = ()

    @property
    def energy(self) -> float:
        """Of the transmitter and the stages together."""
        return self.radiated + sum(self.stages)

    def __add__(self, other: "Traffic") -> "Traffic":
        (*sums, peak, stages), (*others, other_peak, other_stages) = astuple(self), astuple(other)
        each_stage = tuple(map(sum, zip_longest(stages, other_stages, fillvalue=0.0)))
        return Traffic(
            *map(sum, zip(sums, others, strict=True)), peak=max(peak, other_peak), stages=each_stage
        )  # type: ignore[misc]
