"""The transmitter's power budget."""

import logging

import torch
from torch import Tensor, distributed, nn

from airfc_lightning.choices import Budget
from airfc_lightning.compat.released_runs import OpensUncountedTraining
from airfc_lightning.errors import require
from airfc_lightning.layers.wide import safe_to_square, widest_real
from airfc_lightning.link.transmitters import Partition
from airfc_lightning.units import checked_power

# Under per_batch, a batch this many times larger or smaller than in training draws a warning.
BATCH_TOLERANCE = 1.5

logger = logging.getLogger(__name__)


class PowerNormalisation(OpensUncountedTraining):
    """Scales the precoded signal to the trained power P_tx, which evaluation caps at P.

    Args:
        shape: of several transmitters with a budget each, such as the tiles of a layer.
        budget: ``per_batch`` gives the whole batch the energy P_tx, as the paper does.
            ``per_sample`` holds the mean power of a channel use to P_tx, with a running mean in
            evaluation. ``None`` scales nothing: the precoder itself must keep to P.
        slots: the channel uses of one row of the signal, each of which brings a budget of P.

    Attributes:
        trained_uses: the rows in training's largest batch; 0 if that is not known.
        training_uses: the channel uses that training has taken so far, on all ranks; negative if
            its start was not counted.
        control_values: the real numbers that it has sent over the control channel.
    """

    trained_uses = training_uses = control_values = 0
    slots = 1
    _evaluated_uses = 0
    _has_warned = False
    max_power: Tensor
    running_power: Tensor

    def __init__(
        self,
        power_db: float,
        budget: Budget | None,
        momentum: float = 0.05,
        shape: tuple[int, ...] = (),
        slots: int = 1,
    ) -> None:
        super().__init__()
        require(
            budget in ("per_batch", "per_sample", None),
            f"budget={budget} must be per_batch, per_sample or None.",
        )
        self.budget, self.momentum, self.slots = budget, momentum, slots
        # ln(P_tx / P): always a positive power, and the same number in any units.
        self.log_share = nn.Parameter(torch.zeros(shape), requires_grad=budget is not None)
        self.register_buffer("max_power", torch.tensor(checked_power(power_db)))
        self.register_buffer("running_power", torch.zeros(shape))

    def forward(self, signal: Tensor) -> tuple[Tensor, Tensor | float]:
        """What is radiated, and the gain that was applied to ``signal``."""
        gain: Tensor | float
        uses = signal.shape[:-1].numel()
        if self.budget == "per_batch":
            self._watch_batch(uses)
            gain = self.gain_for(self.measure(signal))
        elif self.budget == "per_sample" and self.training:
            gain = self.follow(self.measure(signal) / uses**0.5)
        else:
            gain = self.steady_gain()
        return signal * self.on_antennas(gain), gain

    def on_antennas(self, gain: Tensor | float) -> Tensor | float:
        """A gain, as a factor on the last axis of the signal."""
        return gain

    def measure(self, signal: Tensor) -> Tensor:
        """The root energy of a signal, which :meth:`gain_for` takes."""
        return _norm(signal)

    def follow(self, amplitude: Tensor) -> Tensor:
        """The gain in training under ``per_sample``, for a batch of this root mean power."""
        with torch.no_grad():
            # The first batch replaces the initial zero instead of being averaged with it.
            weight = torch.where(self.running_power > 0, self.momentum, 1.0)
            self.running_power.add_(weight * (amplitude.square() - self.running_power))
        return self.gain_for(amplitude)

    def steady_gain(self) -> Tensor | float:
        """The part of the gain in evaluation that does not depend on the batch."""
        return self.gain_for(self.running_power.sqrt()) if self.budget == "per_sample" else 1.0

    def gain_for(self, amplitude: Tensor) -> Tensor:
        """What brings a signal of this root power to P_tx."""
        log_share = self.log_share if self.training else self.log_share.clamp(max=0)
        # Silence stays silence. An epsilon here would depend on the units.
        allowed = self.max_power if self.slots == 1 else self.max_power * self.slots
        gain = (allowed * log_share.exp()).sqrt() / (amplitude + (amplitude == 0))
        return gain.to(log_share.dtype)

    def _watch_batch(self, uses: int) -> None:
        if self.training:
            self.trained_uses = max(self.trained_uses, uses)
            return
        # A small last batch is ordinary, so only the largest counts.
        self._evaluated_uses = max(self._evaluated_uses, uses)
        ratio = self._evaluated_uses / (self.trained_uses or self._evaluated_uses or 1) or 1
        if max(ratio, 1 / ratio) > BATCH_TOLERANCE and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "budget=per_batch shares P over a batch. This link was trained on batches of %d "
                "and now gets %d, so each sample has %.3g times the power that it was trained "
                "with. Evaluate in batches of %d, or train with budget=per_sample.",
                *(self.trained_uses, uses, 1 / ratio, self.trained_uses),
            )

    def count_training(self, uses: int, control_values: int) -> None:
        """Add what this rank sent in a training step; the others send as much."""
        is_shared = distributed.is_available() and distributed.is_initialized()
        ranks = distributed.get_world_size() if is_shared else 1
        self.training_uses += ranks * uses
        self.control_values += ranks * control_values

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.trained_uses, self.training_uses, self.control_values])

    def set_extra_state(self, state: Tensor) -> None:
        self.trained_uses, self.training_uses, self.control_values = state.tolist()

    def sharing(self, uses: int) -> int:
        """How many of a batch's ``uses`` rows share one budget."""
        return uses if self.budget == "per_batch" else 1

    def of_one_use(self) -> float:
        """The budget of one channel use; under ``per_batch``, in the largest batch evaluated."""
        return float(self.max_power) / self.sharing(self._evaluated_uses or self.trained_uses or 1)

    def excess(self) -> Tensor:
        """max(0, P_tx − P) in units of P, which training penalises."""
        return self.log_share.expm1().relu().sum()


class SeparatePower(PowerNormalisation):
    """Each transmitter measures only its own signal, and scales that to its own share of P."""

    def __init__(
        self,
        power_db: float,
        budget: Budget | None,
        partition: Partition,
        shape: tuple[int, ...] = (),
        slots: int = 1,
    ) -> None:
        super().__init__(power_db, budget, shape=(*shape, partition.count), slots=slots)
        self.partition = partition

    def gain_for(self, amplitude: Tensor) -> Tensor:
        gain = super().gain_for(amplitude)
        shares = torch.tensor(self.partition.shares, dtype=gain.dtype, device=gain.device)
        return gain * shares.sqrt()

    def on_antennas(self, gain: Tensor | float) -> Tensor | float:
        return self.partition.on_antennas(gain, self.slots) if isinstance(gain, Tensor) else gain

    def measure(self, signal: Tensor) -> Tensor:
        return torch.stack([_norm(own) for own in self.partition.split(signal)])


def _norm(signal: Tensor) -> Tensor:
    # The gradient of a float32 energy overflows for weak signals, and the energy for strong ones.
    pairs = torch.view_as_real(signal.resolve_conj())
    if widest_real(pairs.device) == torch.float64:
        return torch.linalg.vector_norm(pairs, dtype=torch.float64)
    pairs, size = safe_to_square(pairs)
    return torch.linalg.vector_norm(pairs) * size
