"""The transmitter's power budget."""

import torch
from torch import Tensor, nn

from airfc_lightning.choices import Budget
from airfc_lightning.errors import require
from airfc_lightning.units import MAX_POWER_DB, from_db


def energy(signal: Tensor) -> Tensor:
    """‖signal‖²_F of a complex tensor."""
    return torch.view_as_real(signal.resolve_conj()).square().sum()


def checked_power(power_db: float) -> float:
    """P, linear."""
    require(abs(power_db) <= MAX_POWER_DB, f"power_db={power_db} must be within ±{MAX_POWER_DB:g}.")
    return from_db(power_db)


class PowerNormalisation(nn.Module):
    """Scales the precoded signal to the trained power P_tx, which evaluation caps at P.

    Args:
        budget: ``per_batch`` gives the whole batch the energy P_tx, as the paper does.
            ``per_sample`` holds the mean power of a channel use to P_tx, with a running mean in
            evaluation. ``None`` scales nothing: the precoder itself must keep to P.
    """

    max_power: Tensor
    running_power: Tensor

    def __init__(self, power_db: float, budget: Budget | None, momentum: float = 0.05) -> None:
        super().__init__()
        require(
            budget in ("per_batch", "per_sample", None),
            f"budget={budget} must be per_batch, per_sample or None.",
        )
        self.budget, self.momentum = budget, momentum
        # ln(P_tx / P): always a positive power, and the same number in any units.
        self.log_share = nn.Parameter(torch.zeros(()), requires_grad=budget is not None)
        self.register_buffer("max_power", torch.tensor(checked_power(power_db)))
        self.register_buffer("running_power", torch.zeros(()))

    def forward(self, signal: Tensor) -> tuple[Tensor, Tensor | float]:
        """What is radiated, and the gain that was applied to ``signal``."""
        gain: Tensor | float
        if self.budget == "per_batch":
            gain = self._gain_for(energy(signal))
        elif self.budget == "per_sample" and self.training:
            power = energy(signal) / signal.shape[:-1].numel()
            with torch.no_grad():
                # The first batch replaces the initial zero instead of being averaged with it.
                weight = torch.where(self.running_power > 0, self.momentum, 1.0)
                self.running_power.add_(weight * (power - self.running_power))
            gain = self._gain_for(power)
        else:
            gain = self.steady_gain()
        return signal * gain, gain

    def steady_gain(self) -> Tensor | float:
        """The part of the gain in evaluation that does not depend on the batch."""
        return self._gain_for(self.running_power) if self.budget == "per_sample" else 1.0

    def _gain_for(self, measured: Tensor) -> Tensor:
        log_share = self.log_share if self.training else self.log_share.clamp(max=0)
        # Silence stays silence. An epsilon here would depend on the units.
        return (self.max_power * log_share.exp() / (measured + (measured == 0))).sqrt()

    def batch_energy(self, uses: int) -> Tensor:
        """The energy that the budget allows a batch of ``uses`` channel uses."""
        return self.max_power if self.budget == "per_batch" else self.max_power * uses

    def excess(self) -> Tensor:
        """max(0, P_tx − P) in units of P, which training penalises."""
        return self.log_share.expm1().relu()
