"""The power constraint on a precoder: how to measure it, scale to it and solve under it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.layers.energy import energies
from airfc_lightning.link.transmitters import Partition
from airfc_lightning.units import RANK_TOLERANCE

# Only turns 0/0 into 0, for a tile of zeros.
TINY = 1e-150


@dataclass(frozen=True)
class PowerBudget:
    """E‖F1 x‖² ≤ ``power``, for each precoder along the leading axes."""

    power: float

    @staticmethod
    def spent(precoders: Tensor, moments: Tensor | None = None) -> Tensor:
        """E‖F1 x‖² for inputs with the second ``moments``; by default white ones."""
        if moments is None:
            return energies(precoders)
        return ((precoders @ moments) * precoders.conj()).real.sum((-2, -1))

    def spent_by_each(self, precoders: Tensor, moments: Tensor | None = None) -> Tensor:
        """:meth:`spent` by each of several transmitters, ``[..., K]``; empty for one."""
        return precoders.real[..., 0, :0]

    def filled(self, precoders: Tensor) -> Tensor:
        """Scaled to spend all of it on white inputs. Silence stays silence."""
        spent = self.spent(precoders)[..., None, None]
        return precoders * (self.power / torch.where(spent > 0, spent, 1.0)).sqrt()

    def best_precoder(self, downstream: Tensor, weight: Tensor) -> Tensor:
        """F1 = (ΥᴴΥ + λI)⁻¹ΥᴴW, which minimises ‖Υ F1 − W‖² subject to ‖F1‖² ≤ P.

        Args:
            downstream: Υ = F2 H, complex ``[tiles, n_out, n_tx]``; ΥᴴΥ may be singular.
            weight: W, complex ``[tiles, n_out, n_in]``.
        """
        eigenvalues, vectors = torch.linalg.eigh(downstream.mH @ downstream)
        real_modes = eigenvalues > RANK_TOLERANCE * eigenvalues[:, -1:]
        projected = (downstream @ vectors).mH @ weight * real_modes.unsqueeze(-1)
        energies = torch.view_as_real(projected).square().sum((-2, -1))
        eigenvalues = torch.where(real_modes, eigenvalues, 1.0)
        multipliers = [
            _multiplier(tile_eigenvalues, tile_energies / self.power)
            for tile_eigenvalues, tile_energies in zip(
                eigenvalues.numpy(), energies.numpy(), strict=True
            )
        ]
        shifted = eigenvalues + eigenvalues.new_tensor(multipliers).unsqueeze(-1)
        return (vectors / shifted.unsqueeze(-2)) @ projected


@dataclass(frozen=True)
class SeparateBudgets(PowerBudget):
    """Each transmitter keeps to its own share of ``power``."""

    partition: Partition

    def spent_by_each(self, precoders: Tensor, moments: Tensor | None = None) -> Tensor:
        weighted = precoders if moments is None else precoders @ moments
        return self.partition.totals((weighted * precoders.conj()).real.sum(-1))

    def filled(self, precoders: Tensor) -> Tensor:
        spent, slots = self.spent_by_each(precoders), self._slots(precoders.shape[-2])
        allowed = self.power * spent.new_tensor(self.partition.shares)
        gains = (allowed / torch.where(spent > 0, spent, 1.0)).sqrt()
        return precoders * self.partition.on_antennas(gains, slots).unsqueeze(-1)

    def best_precoder(self, downstream: Tensor, weight: Tensor) -> Tensor:
        """For white inputs the blocks are independent, and each has its own multiplier."""
        partition = self.partition
        precoders = weight.new_zeros(len(weight), downstream.shape[-1], weight.shape[-1])
        for share, own, target, columns, rows in zip(
            partition.shares,
            partition.split(downstream),
            weight.split(list(partition.inputs), -1),
            precoders.split(list(partition.inputs), -1),
            partition.split(torch.arange(downstream.shape[-1])),
            strict=True,
        ):
            # At most n_out directions reach the outputs, however many slots there are.
            basis, small = torch.linalg.qr(own.flatten(-2).mH)
            best = PowerBudget(self.power * share).best_precoder(small.mH, target)
            columns[:, rows.flatten()] = basis @ best
        return precoders

    def _slots(self, width: int) -> int:
        return width // sum(self.partition.antennas)


def allocate_power(singular_values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The shares p ≥ 0, Σ p = 1, that minimise Σ s²/(1 + p g): p = max(0, μ s/√g − 1/g).

    Args:
        singular_values: s, falling, ``[tiles, modes]``.
        gains: g, each mode's SNR at full power, falling and positive, ``[modes]``.
    """
    slopes, floors = singular_values / np.sqrt(gains), 1 / gains
    # The level μ if just the first k modes were used. The true level is the least of these.
    levels = (1 + floors.cumsum()) / np.maximum(slopes.cumsum(-1), TINY)
    shares = np.maximum(levels.min(-1, keepdims=True, initial=np.inf) * slopes - floors, 0)
    # Far below the noise the subtraction cancels to nothing; the first mode then takes all.
    shares[:, :1] += (singular_values[:, :1] > 0) * 1e-100
    return shares / np.maximum(shares.sum(-1, keepdims=True), TINY)


def _multiplier(eigenvalues: np.ndarray, energies: np.ndarray) -> float:
    """The least λ ≥ 0 with Σ energies/(eigenvalues + λ)² ≤ 1.

    The paper bisects. Newton's method on the sum to the power −½, which is concave and nearly
    linear, climbs to the same root in a few steps.
    """
    multiplier = 0.0
    for _ in range(100):
        inverse = 1 / (eigenvalues + multiplier)
        terms = energies * inverse**2
        total = terms.sum()
        if total <= 1 + 1e-13:
            break
        multiplier += total * (total**0.5 - 1) / (terms @ inverse)
    return multiplier
