"""The layer that is trained once, and then works on any channel."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from airfc_lightning.adaptive.adaptation import MOMENTUM, QUICK_SOLVER, Adaptation, Practice
from airfc_lightning.adaptive.following import FollowsChannel
from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.source import Channel
from airfc_lightning.compat.subclasses import overrides
from airfc_lightning.conversion.export import link_settings
from airfc_lightning.errors import require
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.layers.precision import as_complex
from airfc_lightning.layers.wide import wide_on_cpu
from airfc_lightning.link.link import require_width
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.link.replay import replayable
from airfc_lightning.link.spreading import slots_on
from airfc_lightning.physical.gain_control import preamble
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.response import Air, Opaque
from airfc_lightning.physical.transmission import Ends, transmit
from airfc_lightning.seeding import stream
from airfc_lightning.solvers.preparing import simulated
from airfc_lightning.solvers.solver import Solver


class AdaptiveLinear(FollowsChannel):
    """A link that learns in the coordinates of the channel's modes, and so suits every channel.

    With the known H = U diag(s) Vᴴ it computes y = B D Uᴴ (H V diag(√p) z + n) + b, where z is A x
    at zero mean and unit power. A, B, b and a weight on each mode's power are learnt. In training
    each sample meets a random channel of a pool. In evaluation the layer uses its medium's
    realisation, and sets the surface and both ends whenever that is new. It takes real or complex
    ``[..., n_in]``, and gives complex ``[..., n_out]``.

    Args:
        n_in: the features of an input.
        n_out: the features of an output.
        medium: is set by the layer from now on. A bare channel means ``ParallelMedium(channel)``.
        power_db: the mean power P of one channel use, in dB.
        noise_db: σ² per antenna in dB; ``-inf`` is noiseless, and ``None`` takes the medium's.
        power_range_db: ``(low, high)`` in dB, to train for all those powers; by default only P.
        pool: how many channels training draws from. They are solved at its first step.
        coherence: the batches for which an estimate will be used, if the channel ages.
        solver: sets the surface; by default 30 iterations of the joint solver.
        bias: whether there is a b.
        seed: fixes the first weights and the noise. Give each layer its own.
        uses: the channel uses in time that one sample takes, on each of the channel's subcarriers.

    Example:
        >>> layer = AdaptiveLinear(8, 4, RicianChannel(6, 6, 32), power_db=0).eval()
        >>> layer.medium.redraw(1)  # The next call sets the layer for this channel.
        >>> layer(torch.ones(2, 8)).shape
        torch.Size([2, 4])
    """

    needs = Capability.LINEAR | Capability.PASSIVE | Capability.STEADY
    input_mean: Tensor

    def __init__(
        self,
        n_in: int,
        n_out: int,
        medium: Medium | Channel,
        *,
        power_db: float = 10.0,
        noise_db: float | None = None,
        power_range_db: Sequence[float] | None = None,
        pool: int = 32,
        coherence: int = 10,
        solver: Solver | None = None,
        bias: bool = True,
        seed: int = 0,
        uses: int = 1,
    ) -> None:
        super().__init__()
        require(min(n_in, n_out) >= 1, f"n_in={n_in} and n_out={n_out} must be at least 1.")
        medium, practice = simulated(medium), Practice(power_range_db, pool, coherence)
        self.uses, slots = uses, slots_on(medium, uses).count
        modes = min(n_in, n_out, slots * medium.n_tx, slots * medium.n_rx)
        self.precoder = ComplexLinear(n_in, modes, False, stream(seed, "precoder"))
        self.combiner = ComplexLinear(modes, n_out, bias, stream(seed, "combiner"))
        self.power = PowerNormalisation(power_db, None)
        self.noise = Noise(medium.noise_db if noise_db is None else noise_db, seed)
        self.register_buffer("input_mean", torch.zeros(n_in, 2))
        self.follow(medium, Adaptation((modes,), solver or QUICK_SOLVER, practice))

    def forward(self, inputs: Tensor) -> Tensor:
        require_width(inputs.shape[-1] if inputs.ndim else 0, self.precoder.n_in)
        if not inputs.numel():
            return self.combiner(self.precoder(inputs))
        with replayable(self, (self.noise, self.adaptation, self), inputs):
            rows = as_complex(inputs, self.input_mean).reshape(-1, inputs.shape[-1])
            modes = self._normalised(rows)
            heard = self._over_the_pool(modes) if self.training else self._over_the_medium(modes)
        return self.combiner(heard).view(*inputs.shape[:-1], -1)

    def precoder_matrix(self) -> Tensor:
        """F1 for the present channel, complex ``[n_tx, n_in]``. It takes x less ``input_mean``."""
        modes = self.adaptation.present(self)
        sending = self.adaptation.gains(self, modes.amplitudes, modes.power)[0]
        return modes.beams * (sending / self.adaptation.mode_amplitudes()) @ self.precoder.matrix

    def combiner_matrix(self) -> Tensor:
        """F2 for the present channel, complex ``[n_out, n_rx]``."""
        modes = self.adaptation.present(self)
        receiving = self.adaptation.gains(self, modes.amplitudes, modes.power)[1]
        return self.combiner.matrix * receiving @ modes.listening

    def _normalised(self, rows: Tensor) -> Tensor:
        # One sample has no spread, so it is normalised as in evaluation.
        if not self.training or len(rows) == 1:
            modes = self.precoder(rows - torch.view_as_complex(self.input_mean))
            return modes / self.adaptation.mode_amplitudes()
        mean = rows.mean(0)
        with torch.no_grad():
            weight = torch.where(self.adaptation.mode_power.sum() > 0, MOMENTUM, 1.0)
            self.input_mean.lerp_(torch.view_as_real(mean), weight.to(self.input_mean))
        modes = self.precoder(rows - mean)
        # Unbiased, as evaluation subtracts the long-run mean and not the batch's own.
        power = torch.view_as_real(modes).square().sum((0, 2)) / (len(rows) - 1)
        return modes * self.adaptation.mode_amplitudes(power).reciprocal()

    def _over_the_medium(self, modes: Tensor) -> Tensor:
        channel = self.adaptation.present(self)
        sending, receiving = self.adaptation.gains(self, channel.amplitudes, channel.power)
        signal, air = (modes * sending) @ channel.beams.mT, self.bare_air(False)
        heard = self._send(signal, air, self.ends(), lambda: channel.beams * sending)
        return heard @ channel.listening.mT * receiving

    def _over_the_pool(self, modes: Tensor) -> Tensor:
        pool, members, power = self.adaptation.draw(self, len(modes))
        amplitudes = pool.amplitudes[members]
        sending, receiving = self.adaptation.gains(self, amplitudes, power)
        slots = self.slots
        ends = self.medium.link_ends(
            power.view(-1, 1, *[1] * len(slots.shape)), self.noise.amplitude
        )
        if slots.count == 1 and _is_known_exactly(self.medium):
            # U and V then cancel, and leave white noise white.
            air = Opaque(lambda sent: sent * amplitudes)
            return self._send(modes * sending, air, ends, sources=modes.shape[-1]) * receiving
        truth = pool.truth.index_select(0, members)
        air = Opaque(partial(slots.carry, truth))
        signal = _each(pool.beams, members, modes * sending)
        heard = self._send(signal, air, ends, lambda: pool.beams[members] * sending[:, None])
        return _each(pool.listening, members, heard) * receiving

    def _send(
        self,
        signal: Tensor,
        air: Air,
        ends: Ends,
        beams: Callable[[], Tensor] | None = None,
        sources: int | None = None,
    ) -> Tensor:
        """``beams`` gives the map from modes of unit power to the antennas, for a preamble."""
        slots = self.slots
        signal = slots.split(signal)
        noise = self.noise.draw(*signal.shape[:-1], sources or self.medium.n_rx)
        settling = None if beams is None else lambda: preamble(beams(), slots)
        passed = transmit(signal, air, ends, noise, preamble=settling)
        for listener in self.listeners:
            listener(passed)
        return slots.join(passed.heard)


def _is_known_exactly(medium: SimulatedMedium) -> bool:
    """Whether the signal meets just the H that is known."""
    return not (medium.impairments or overrides(medium, "matrix", "true_matrix", "true_stage"))


def _each(matrices: Tensor, members: Tensor, rows: Tensor) -> Tensor:
    """Each row through its member's matrix."""
    # index_select copies whole matrices, where indexing would go entry by entry.
    return torch.bmm(rows.unsqueeze(1), matrices.index_select(0, members).mT).squeeze(1)


@link_settings.register
def _settings(layer: AdaptiveLinear) -> dict[str, Tensor]:
    precoder, combiner, medium = layer.precoder_matrix(), layer.combiner_matrix(), layer.medium
    inputs, bias = torch.arange(precoder.shape[1]), layer.combiner.bias
    return {
        "F1": precoder[None],
        "F2": combiner[None],
        medium.surface.symbol: medium.reflection()[None],
        **medium.surface.named_controls(medium.setting[None]),
        "inputs": torch.stack([inputs, torch.full_like(inputs, -1)], -1)[None],
        "outputs": torch.arange(len(combiner))[None],
        "input_mean": torch.view_as_complex(layer.input_mean)[None],
        **({} if bias is None else {"bias": torch.view_as_complex(bias)}),
        **medium.truth.named(),
        "H": medium.true_matrix(),
        "output_offset": combiner.new_zeros(len(combiner)),
        "noise_power": wide_on_cpu(layer.noise.amplitude).square(),
        "real": torch.tensor(False),
    }
