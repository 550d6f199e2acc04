"""Objectives that weigh a layer's error by what the network sends and what it needs."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from airfc_lightning.layers.hermitian import floored_powers

# Dead units make both matrices singular.
SMALLEST_SHARE = 1e-6

Roots = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Weighting:
    """Turns min E‖Q^½(y − Wx)‖² subject to E‖F1 x‖² ≤ P into the plain problem for Q^½ W R^½.

    Attributes:
        inputs: R^½ and R^−½, each ``[..., n_in, n_in]``; ``None`` is the identity.
        outputs: Q^½ and Q^−½ likewise.
    """

    inputs: Roots | None = None
    outputs: Roots | None = None

    @classmethod
    def of(cls, covariance: Tensor | None, sensitivity: Tensor | None) -> Self:
        """From R of the centred inputs, and Q, the mean outer product of the gradients in y."""
        return cls(_roots(covariance), _roots(sensitivity))

    def select(self, rows: Tensor, columns: Tensor) -> Self:
        """For tiles in these blocks of outputs and of inputs."""
        return type(self)(
            self.inputs and (self.inputs[0][columns], self.inputs[1][columns]),
            self.outputs and (self.outputs[0][rows], self.outputs[1][rows]),
        )

    def target(self, weight: Tensor) -> Tensor:
        """Q^½ W R^½."""
        weight = weight @ self.inputs[0] if self.inputs else weight
        return self.outputs[0] @ weight if self.outputs else weight

    def sent(self, precoder: Tensor) -> Tensor:
        """F1 R^½, whose Gram matrix is E[s sᴴ] of what the hardware's F1 radiates."""
        return precoder @ self.inputs[0] if self.inputs else precoder

    def restore(self, precoder: Tensor, combiner: Tensor) -> tuple[Tensor, Tensor]:
        """F1 R^−½ and Q^−½ F2, from the solution for :meth:`target`."""
        return (
            precoder @ self.inputs[1] if self.inputs else precoder,
            self.outputs[1] @ combiner if self.outputs else combiner,
        )


def _roots(matrix: Tensor | None) -> Roots | None:
    if matrix is None:
        return None
    root, inverse_root = floored_powers(matrix, (0.5, -0.5), SMALLEST_SHARE)
    return root, inverse_root
