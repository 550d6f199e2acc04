"""Receive whitening, which needs no channel knowledge."""

import torch
from torch import Tensor, nn

from airfc_lightning.layers.hermitian import floored_powers
from airfc_lightning.layers.wide import moved, wide_anywhere

REFRESH_STEPS = 20
SMALLEST_SHARE = 1e-6


class ReceiveWhitening(nn.Module):
    """Applies C^−½, where C is the running covariance of what the receiver hears.

    A surface set from geometry leaves one mode far stronger than the rest, and gradient descent
    then learns little else. C^−½ evens the modes out. It is a constant to autograd, and folds into
    the combiner.
    """

    covariance: Tensor
    transform: Tensor

    def __init__(self, antennas: int, momentum: float = 0.02) -> None:
        super().__init__()
        self.momentum, self.steps = momentum, 0
        identity = torch.view_as_real(torch.eye(antennas, dtype=torch.complex64))
        self.register_buffer("covariance", identity.clone())
        self.register_buffer("transform", identity.clone())

    @property
    def matrix(self) -> Tensor:
        """C^−½, complex ``[antennas, antennas]``."""
        return torch.view_as_complex(self.transform)

    def forward(self, heard: Tensor, noise_power: Tensor) -> Tensor:
        if self.training:
            self._observe(heard.detach().reshape(-1, heard.shape[-1]), noise_power)
        # A copy, since a layer that runs twice in a step refreshes it before backward.
        return heard @ self.matrix.mT.clone()

    @torch.no_grad()
    def _observe(self, heard: Tensor, noise_power: Tensor) -> None:
        weight = max(self.momentum, 1 / (self.steps + 2))
        outer = torch.view_as_real(heard.mT @ heard.conj())
        self.covariance.mul_(1 - weight).add_(outer, alpha=weight / len(heard))
        if self.steps % REFRESH_STEPS == 0:
            # One diverged job must not make the eigensolver fail for its whole stack.
            covariance = torch.view_as_complex(self.covariance.nan_to_num(0.0, 0.0, 0.0))
            covariance, floor = wide_anywhere(covariance), wide_anywhere(noise_power)
            (transform,) = floored_powers(covariance, [-0.5], SMALLEST_SHARE, floor)
            self.transform.copy_(torch.view_as_real(moved(transform, heard.device)))
        self.steps += 1

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.steps)

    def set_extra_state(self, state: Tensor) -> None:
        self.steps = int(state)
