"""Ways in which a real link differs from what its designer knows."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.source import Channel, Route
from airfc_lightning.errors import require
from airfc_lightning.units import from_db


@dataclass(frozen=True)
class Hardware:
    """Complex gains that are fixed for a run and known to nobody; ideal hardware has ones.

    Attributes:
        elements: multiplies v, ``[M]``.
        feedback_rx: the receiver's transmit chains over its receive chains, ``[n_rx]``.
        feedback_tx: the transmitter's receive chains over its transmit chains, ``[n_tx]``.
    """

    elements: Tensor
    feedback_rx: Tensor
    feedback_tx: Tensor


class Impairment:
    """A departure from the ideal link. Subclass it and override the hooks that apply.

    Give it to a medium among its ``impairments``. Each hook gets a random stream of its own, which
    is named after the class.

    Example:
        >>> class HalfKnown(Impairment):
        ...     def estimate(self, known, generator):
        ...         return known.map(lambda hop: hop / 2)
        >>> medium = ParallelMedium(RicianChannel(4, 4, elements=16), impairments=[HalfKnown()])
        >>> torch.allclose(medium.matrix(), medium.true_matrix() / 4)  # H has two hops.
        True
    """

    active = True
    """False at zero strength: the medium then leaves it out, and is exactly ideal."""
    needs_feedback = False
    needs_surface = False
    needs_estimate = False
    """True if it changes only what is known of the channel."""
    switch: str | None = None
    """The argument that turns it on, without which its other arguments are not read."""

    def check(self, channel: Channel, route: Route) -> None:
        """Refuse a link on which this makes no sense."""

    def build(self, hardware: Hardware, generator: torch.Generator) -> Hardware:
        """Spoil the hardware, once.

        Args:
            hardware: a dataclass of complex gains, of which ``elements`` ``[M]`` multiplies v.
                Return a changed copy, as ``dataclasses.replace`` makes it.
            generator: the source of all randomness.
        """
        return hardware

    def estimate(self, known: Realisation, generator: torch.Generator) -> Realisation:
        """Spoil what is ``known`` of a new realisation, with randomness from ``generator``."""
        return known

    def age(
        self, truth: Realisation, channel: Channel, route: Route, generator: torch.Generator
    ) -> Realisation:
        """Move the true channel on by one batch.

        Args:
            truth: the realisation that signals have crossed so far. Return the next one.
            channel: can draw another realisation.
            route: the surfaces met at each reflection, for ``channel.draw``.
            generator: the source of all randomness.
        """
        return truth


class ChainStage(Impairment):
    """Hardware between a digital end and its antennas. Override either method, or both.

    A signal meets the stages in the order of their ``place``, and then in that in which the medium
    was given them. So does a gradient on its way back. Both methods must be differentiable, and
    keep the signal's shape.
    """

    place = 0
    """Analogue stages lie between the DAC, at −1, and the ADC, at 1."""
    has_gain_control = False
    """Whether :meth:`receive` needs the signal's size, which takes a preamble to measure."""
    passes_pilots = True
    """Whether least squares on pilots that crossed it still estimates H."""

    def transmit(self, signal: Tensor, power: Tensor | float) -> Tensor:
        """What leaves of ``signal`` ``[..., antennas]``, under this budget of one channel use."""
        return signal

    def receive(self, signal: Tensor, amplitude: Tensor | float) -> Tensor:
        """What the receiver gets of the noisy ``signal``, of root mean power ``amplitude``."""
        return signal


class EstimationError(Impairment):
    """An impairment by which each hop is known only up to a white Gaussian error.

    Args:
        error_db: the error's power over the hop's mean power, in dB; ``-inf`` turns it off.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, 16), impairments=[EstimationError(-20)])
        >>> torch.equal(medium.matrix(), medium.true_matrix())
        False
    """

    needs_estimate = True

    def __init__(self, error_db: float) -> None:
        require(error_db <= 100, f"error_db={error_db} must be at most 100.")
        self.amplitude = from_db(error_db) ** 0.5
        self.active = self.amplitude > 0

    def estimate(self, known: Realisation, generator: torch.Generator) -> Realisation:
        def blur(hop: Tensor) -> Tensor:
            rms = float(hop.abs().double().square().mean().sqrt())
            error = torch.randn(hop.shape, dtype=torch.complex64, generator=generator)
            return hop + self.amplitude * rms * error

        return known.map(blur)


class Ageing(Impairment):
    """An impairment by which the scatter drifts before each batch, while the estimate stays.

    The drift is a Gauss–Markov process, which ``medium.advance`` moves on. Its correlation over one
    batch is Jakes's, ρ = J₀(2π · doppler_hz · interval_s).

    Args:
        doppler_hz: the greatest Doppler shift, in hertz; 0 turns it off.
        interval_s: the time that one batch takes, in seconds.

    Example:
        >>> round(Ageing(doppler_hz=100, interval_s=1e-3).correlation, 3)
        0.904
    """

    switch = "doppler_hz"

    def __init__(self, doppler_hz: float, interval_s: float = 1e-3) -> None:
        require(0 <= doppler_hz < math.inf, f"doppler_hz={doppler_hz} must be 0 or more.")
        require(0 < interval_s < math.inf, f"interval_s={interval_s} must be positive.")
        self.active = doppler_hz > 0
        self._argument = math.tau * doppler_hz * interval_s

    def check(self, channel: Channel, route: Route) -> None:
        channel.mean(route)

    @property
    def correlation(self) -> float:
        """ρ."""
        from scipy.special import j0

        return float(j0(self._argument))

    def age(
        self, truth: Realisation, channel: Channel, route: Route, generator: torch.Generator
    ) -> Realisation:
        rho, mean = self.correlation, channel.mean(route)
        renewed = math.sqrt(1 - rho**2)
        return truth.map(
            lambda now, mean, fresh: mean + rho * (now - mean) + renewed * (fresh - mean),
            mean,
            channel.draw(route, 0, generator),
        )


class _ElementFault(Impairment):
    needs_surface = True

    def check(self, channel: Channel, route: Route) -> None:
        require(bool(route), f"{type(self).__name__} needs a surface, and this medium has none.")


class PhaseError(_ElementFault):
    """An impairment by which each element misses its phase by a fixed angle that nobody knows.

    Args:
        std_deg: the standard deviation of the Gaussian angles, in degrees.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, 16), impairments=[PhaseError(std_deg=10)])
        >>> torch.equal(medium.matrix(), medium.true_matrix())
        False
    """

    def __init__(self, std_deg: float) -> None:
        require(0 <= std_deg < math.inf, f"std_deg={std_deg} must be 0 or more.")
        self.std_deg, self.active = std_deg, std_deg > 0

    def build(self, hardware: Hardware, generator: torch.Generator) -> Hardware:
        error = _random_gains(len(hardware.elements), 0.0, self.std_deg, generator)
        return replace(hardware, elements=hardware.elements * error)


class DeadElements(_ElementFault):
    """An impairment by which some elements reflect nothing, and nobody knows which.

    Args:
        fraction: their share of all elements, from 0 to 1. The count is rounded.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, 16), impairments=[DeadElements(1.0)])
        >>> medium.true_matrix().abs().max().item()
        0.0
    """

    def __init__(self, fraction: float) -> None:
        require(0 <= fraction <= 1, f"fraction={fraction} must be 0 to 1.")
        self.fraction, self.active = fraction, fraction > 0

    def build(self, hardware: Hardware, generator: torch.Generator) -> Hardware:
        count = len(hardware.elements)
        alive = torch.randperm(count, generator=generator) >= round(self.fraction * count)
        return replace(hardware, elements=hardware.elements * alive)


class ReciprocityMismatch(Impairment):
    """An impairment of distributed training, by which the way back is not exactly Hᵀ.

    The feedback crosses D_tx Hᵀ D_rx. The diagonal D hold a fixed Gaussian error of gain and phase
    for each antenna.

    Args:
        std_db: the standard deviation of the gains, in dB.
        std_deg: that of the phases, in degrees.

    Example:
        >>> mismatch = ReciprocityMismatch(std_db=1, std_deg=10)
        >>> medium = ParallelMedium(RicianChannel(4, 4, 16), impairments=[mismatch])
        >>> layer = AirLinear(8, 4, medium, distributed=True)
    """

    needs_feedback = True

    def __init__(self, std_db: float = 0.0, std_deg: float = 0.0) -> None:
        require(0 <= std_db <= 40, f"std_db={std_db} must be 0 to 40.")
        require(0 <= std_deg < math.inf, f"std_deg={std_deg} must be 0 or more.")
        self.std_db, self.std_deg, self.active = std_db, std_deg, std_db + std_deg > 0

    def build(self, hardware: Hardware, generator: torch.Generator) -> Hardware:
        at_rx, at_tx = (
            chains * _random_gains(len(chains), self.std_db, self.std_deg, generator)
            for chains in (hardware.feedback_rx, hardware.feedback_tx)
        )
        return replace(hardware, feedback_rx=at_rx, feedback_tx=at_tx)


def _random_gains(count: int, std_db: float, std_deg: float, generator: torch.Generator) -> Tensor:
    level, angle = torch.randn(2, count, generator=generator)
    return torch.polar(10 ** (std_db * level / 20), math.radians(std_deg) * angle)
