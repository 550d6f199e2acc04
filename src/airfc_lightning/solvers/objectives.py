"""Objectives that weigh a layer's error by what the network sends and what it needs."""

from dataclasses import dataclass

from torch import Tensor

from airfc_lightning.layers.hermitian import floored_power

# Dead units make both matrices singular.
SMALLEST_SHARE = 1e-6


@dataclass(frozen=True)
class Weighting:
    """Turns min E‖Q^½(y − Wx)‖² subject to E‖F1 x‖² ≤ P into the plain problem for Q^½ W R^½.

    Attributes:
        covariance: R of the centred inputs, ``[..., n_in, n_in]``; ``None`` is the identity.
        sensitivity: Q, the mean outer product of the logits' gradients in y; ``None`` likewise.
    """

    covariance: Tensor | None = None
    sensitivity: Tensor | None = None

    def target(self, weight: Tensor) -> Tensor:
        """Q^½ W R^½."""
        return self._after(self._before(weight, 0.5), 0.5)

    def restore(self, precoder: Tensor, combiner: Tensor) -> tuple[Tensor, Tensor]:
        """F1 R^−½ and Q^−½ F2, from the solution for :meth:`target`."""
        return self._before(precoder, -0.5), self._after(combiner, -0.5)

    def _before(self, matrix: Tensor, exponent: float) -> Tensor:
        if self.covariance is None:
            return matrix
        return matrix @ floored_power(self.covariance, exponent, SMALLEST_SHARE)

    def _after(self, matrix: Tensor, exponent: float) -> Tensor:
        if self.sensitivity is None:
            return matrix
        return floored_power(self.sensitivity, exponent, SMALLEST_SHARE) @ matrix
