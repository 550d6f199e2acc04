"""The fully connected layer that is computed over the air."""

import math
from collections.abc import Callable, Mapping
from typing import cast

import torch
from torch import Tensor
from torch.func import debug_unwrap

from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.source import Channel
from airfc_lightning.choices import Budget, TransceiverName
from airfc_lightning.errors import require
from airfc_lightning.layers.energy import energy
from airfc_lightning.layers.wide import wide_anywhere
from airfc_lightning.link.feedback import over_the_air
from airfc_lightning.link.link import Link, require_width
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.probing import draw_turns, probe
from airfc_lightning.link.replay import replayable
from airfc_lightning.link.separate import shared_among
from airfc_lightning.link.spreading import slots_on
from airfc_lightning.link.transceivers import transceiver_named
from airfc_lightning.link.transmitters import TransmitterChoice
from airfc_lightning.link.whitening import ReceiveWhitening
from airfc_lightning.physical.amplification import Amplified, Levels
from airfc_lightning.physical.gain_control import preamble
from airfc_lightning.physical.media import SimulatedMedium, as_medium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.response import Air
from airfc_lightning.physical.transmission import Ends, Transmission, transmit
from airfc_lightning.seeding import stream
from airfc_lightning.units import from_db

# Only sets the scale at which the combiner starts; any batch size trains.
NOMINAL_BATCH = 32


class AirLinear(Link):
    """A layer that is computed over the air, y = F2 (H F1 x + n) + b, and trained as it is.

    It takes real or complex ``[..., n_in]``, and gives complex ``[..., n_out]``.

    Add :func:`penalty` to the loss. Training may overshoot the power and the surface's amplitude
    limit; evaluation never does. The link computes in float32, or in float64 after ``.double()``.

    Args:
        n_in: the features of an input.
        n_out: the features of an output.
        medium: carries the signal, and sets the antenna counts. A bare channel means
            ``ParallelMedium(channel)``.
        power_db: the transmit budget P, in dB.
        noise_db: σ² per antenna in dB; ``-inf`` is noiseless, and ``None`` takes the medium's.
        budget: ``per_batch`` shares P over a whole batch, as the paper does. ``per_sample`` gives
            P to each channel use, on average. ``None`` scales nothing.
        distributed: train without channel knowledge, by noisy feedback over the reverse link.
            A tunable surface is then learnt by probing; give it a higher rate, such as 0.05.
        whiten: whiten the received signal before the combiner.
        bias: whether there is a b.
        seed: fixes the first weights and the noise. Give each layer its own.
        transceiver: the form of F1 and F2: ``full``, ``diagonal`` or ``scalar``.
        uses: the channel uses in time over which one sample is spread, on each of the channel's
            subcarriers. Every such slot has the budget P and its own noise.
        transmitters: the separate devices that hold the inputs: a number of equal ones, each with
            a run of the inputs and of the antennas and P/K, or a list of :class:`Transmitter`.

    Example:
        >>> layer = AirLinear(8, 4, RicianChannel(6, 6, elements=32), budget="per_sample")
        >>> outputs = layer(torch.randn(32, 8))
        >>> outputs.shape, outputs.dtype
        (torch.Size([32, 4]), torch.complex64)
    """

    receive_gain: Tensor

    def __init__(
        self,
        n_in: int,
        n_out: int,
        medium: Medium | Channel,
        *,
        power_db: float = 10.0,
        noise_db: float | None = None,
        budget: Budget | None = "per_batch",
        distributed: bool = False,
        whiten: bool = False,
        bias: bool = True,
        seed: int = 0,
        transceiver: TransceiverName = "full",
        uses: int = 1,
        transmitters: TransmitterChoice = 1,
    ) -> None:
        super().__init__()
        medium = as_medium(medium)
        require(min(n_in, n_out) >= 1, f"n_in={n_in} and n_out={n_out} must be at least 1.")
        require(
            not (distributed and medium.pilot_uses),
            "Distributed training uses no channel knowledge, so it has no use for pilots. "
            "Remove them.",
        )
        needs = Capability.RECIPROCAL if distributed else Capability.NOTHING
        medium.require_capabilities("Distributed training", needs, "Train centralized.")
        if distributed and any(own.requires_grad for own in medium.parameters()):
            medium.check_probing()
        kind = shared_among(transmitters, transceiver_named(transceiver), n_in, medium)
        self.transceiver = kind
        kind.check(n_in, n_out, medium.n_tx, medium.n_rx)
        require(
            kind.mixes or not whiten,
            f"Whitening is a full matrix at the receiver, and transceiver={transceiver} has none. "
            "Remove whiten, or use transceiver=full.",
        )
        slots = slots_on(medium, uses, kind).count
        require(
            slots == 1 or not whiten,
            "Whitening would need a matrix over all subcarriers and uses. Remove whiten, or keep "
            "to one of each.",
        )
        self.distributed, self.uses = distributed, uses
        self.precoder = kind.precoder(n_in, slots * medium.n_tx, stream(seed, "precoder"))
        self.power = kind.normalisation(power_db, budget, slots)
        self.medium = medium
        self.noise = Noise(medium.noise_db if noise_db is None else noise_db, seed)
        self.whitening = ReceiveWhitening(medium.n_rx) if whiten else None
        self.combiner = kind.end(slots * medium.n_rx, n_out, bias, stream(seed, "combiner"))
        self.control_stages(medium.n_tx)
        # A fixed gain brings the antennas to unit power, so training does not depend on units.
        heard = self._heard_power(self.power.sharing(NOMINAL_BATCH))
        require(
            math.isfinite(heard) and (heard == 0 or 1e-70 < heard < 1e70),
            f"The received power, {heard:.1e}, is beyond float32. Rescale with gain_db.",
        )
        self.register_buffer("receive_gain", torch.tensor(heard**-0.5 if heard else 1.0))

    @property
    def probes(self) -> bool:
        """Whether training learns the surface by probing."""
        return self.distributed and _is_tunable(self.medium)

    @property
    def trains_on_estimate(self) -> bool:  # type: ignore[override]
        return not self.distributed

    def forward(
        self,
        inputs: Tensor,
        noise: Tensor | None = None,
        feedback_noise: Tensor | None = None,
        *probing: Tensor,
    ) -> Tensor:
        """Send ``inputs``. What :meth:`draw_noise` gives can be handed in, as vmap needs."""
        require_width(inputs.shape[-1] if inputs.ndim else 0, self.precoder.n_in)
        if not inputs.numel():  # Nothing is sent, so nothing is measured or drawn.
            return self.combiner(self.precoder(inputs)[..., [0] * self.widths[1]])
        parts = self.power, self.noise, self.whitening, self.stages
        with replayable(self, [part for part in parts if part is not None], inputs):
            sent, _ = self.power(self.precoder(inputs))
            slots = self.slots
            passed = self.send(slots.split(sent), noise, feedback_noise, *probing)
            heard = slots.join(passed.heard) * self.receive_gain
            if self.whitening is not None:
                heard = self.whitening(heard, (self.noise.amplitude * self.receive_gain).square())
            return self.combiner(heard)

    def send(
        self,
        sent: Tensor,
        noise: Tensor | None = None,
        feedback_noise: Tensor | None = None,
        *probing: Tensor,
    ) -> Transmission:
        """Take a precoded and scaled batch to the receiver, with the gradient's way back."""
        medium, leading, feed_back = self.medium, sent.shape[:-1], None
        uses, feeds_back = leading.numel(), self.training and self.distributed
        samples = uses // self.power.slots
        ends, levels = self.ends(samples), self.stage_levels(samples)
        medium.apply_probed_phases()
        if feeds_back:
            back = self.noise.draw(*sent.shape) if feedback_noise is None else feedback_noise
            allowed = self.power.max_power * (uses // self.power.sharing(samples))
            feed_back = over_the_air(medium, ends, allowed, back, levels)
        noise = self.noise.draw(*leading, self._noise_width) if noise is None else noise
        noise, ends, probe_ends = self._with_faults(noise, ends)
        air = self._air(self.training and not feeds_back, levels)
        passed = transmit(sent, air, ends, noise, feed_back, lambda: self._preamble(samples))
        if feeds_back:
            if probes := self.probes:
                probe_noise, turns = probing or self._draw_probing(*leading)
                probed = probe(medium, probe_ends, sent, turns, probe_noise)
                passed = passed._replace(heard=passed.heard + probed)
            # The batch, its gradient and its probe; the gradient's scale and each probe's result.
            results = samples * self.uses * probes
            self.power.count_training(uses * (2 + probes), control_values=1 + results)
        for listener in self.listeners:
            listener(passed)
        return passed

    def _preamble(self, samples: int) -> Tensor:
        """White inputs, at the power that one of a batch's ``samples`` has."""
        rows, power = self.precoder.matrix.mT, self.power
        gain = power.gain_for(power.measure(rows) * power.sharing(samples) ** 0.5)
        return preamble((rows * power.on_antennas(gain)).mT, self.slots)

    @property
    def _noise_width(self) -> int:
        """The receiver's noise, then any faults of the batch, its gradient and its probe."""
        return self.medium.n_rx + 3 * self.faults.draws

    def _with_faults(self, drawn: Tensor, ends: Ends) -> tuple[Tensor, Ends, Ends]:
        """The receiver's noise, and the ends that the batch and its probe meet."""
        if not (faults := self.faults).draws:
            return drawn, ends, ends
        require_width(drawn.shape[-1], self._noise_width, "values of noise, as draw_noise gives")
        noise, forth, back, probing = drawn.split([self.medium.n_rx, *[faults.draws] * 3], -1)
        feeds_back = self.training and self.distributed
        return noise, faults.on(ends, forth, back if feeds_back else None), faults.on(ends, probing)

    def _air(self, known: bool, levels: Levels | None) -> Air | Callable[[Tensor], Air]:
        if self.stages is None:
            return self.bare_air(known)
        medium, stages = cast(SimulatedMedium, self.medium), self.stages
        return lambda radiated: stages(medium.respond(known), levels, self.power, radiated)

    @torch.no_grad()
    def _heard_power(self, uses: int) -> float:
        """At a receive antenna, if all transmit antennas share the power of one of ``uses``."""
        power, own_noise = float(self.power.max_power) / uses, float(self.noise.amplitude) ** 2
        if (levels := self.stage_levels(uses)) is None:
            return power * self.medium.sound() + own_noise
        medium = cast(SimulatedMedium, self.medium)
        require(
            not self.distributed or medium.truth.direct is None,
            "Active stages scale themselves anew on the way back and a direct path does not, so no "
            "gradient can return. Block the direct path, or train centralized.",
        )
        identity = wide_anywhere(torch.eye(medium.n_tx, device=medium.setting.device))
        white = power / medium.n_tx * identity
        response = Amplified(medium.respond(False), white, levels)
        both = power / medium.n_tx * energy(response.matrix) + energy(response.noise)
        return float(both) / medium.n_rx + own_noise

    def draw_noise(self, *leading: int) -> tuple[Tensor, ...]:
        """The noise arguments that ``forward`` would draw for inputs ``[*leading, n_in]``."""
        feeds_back, leading = self.training and self.distributed, (*leading, *self.slots.shape)
        feedback = [self.noise.draw(*leading, self.medium.n_tx)] if feeds_back else []
        noise = self.noise.draw(*leading, self._noise_width)
        probing = self._draw_probing(*leading) if feeds_back and self.probes else ()
        return noise, *feedback, *probing

    def _draw_probing(self, *leading: int) -> tuple[Tensor, Tensor]:
        noise = self.noise.draw(*leading, self.medium.n_rx)
        # The surface holds one pattern for all subcarriers of a symbol.
        symbols = (*leading[:-1], 1) if self.medium.ofdm_band.is_wide else leading
        turns = draw_turns(self.noise, self.medium.probed_sizes, *symbols)
        return noise, turns.to(self.noise.amplitude)

    def follow_levels(self, power_change_db: float, channel_change_db: float) -> None:
        self.receive_gain.mul_(from_db(-power_change_db - channel_change_db) ** 0.5)

    def follow_stages(self, earlier: Mapping[str, Tensor], channel_change_db: float) -> None:
        """:meth:`follow_levels` for amplifying stages, whose gains depend on every level.

        Args:
            earlier: the buffers that held the levels before the change, by name.
        """
        assert self.stages is not None
        parts = cast(SimulatedMedium, self.medium).respond(False), self.power, self.noise
        present, powers = {name: self.get_buffer(name).clone() for name in earlier}, []
        for levels, change_db in ((earlier, -channel_change_db), (present, 0.0)):
            for name, level in levels.items():
                self.get_buffer(name).copy_(level)
            powers.append(self.stages.signal_power(*parts, change_db))
        if all(powers):
            self.receive_gain.mul_((powers[0] / powers[1]) ** 0.5)

    def precoder_matrix(self) -> Tensor:
        """F1, complex ``[slots · n_tx, n_in]``. Under ``per_batch`` each batch is scaled again."""
        return (self.precoder.matrix.mT * self.power.on_antennas(self.power.steady_gain())).mT

    def combiner_matrix(self) -> Tensor:
        """F2 with the gain and the whitening folded in, complex ``[n_out, slots · n_rx]``."""
        matrix = self.combiner.matrix * self.receive_gain
        return matrix if self.whitening is None else matrix @ self.whitening.matrix


def _is_tunable(medium: Medium) -> bool:
    # Unfreezing a whole model makes even a fixed surface's setting ask for a gradient.
    if not isinstance(medium, SimulatedMedium):
        return bool(medium.probed_sizes) and medium.setting.requires_grad
    # Under vmap a medium's parameters are wrapped tensors, which do not tell.
    setting = medium.setting
    return medium.tunable and (setting.requires_grad or debug_unwrap(setting) is not setting)
