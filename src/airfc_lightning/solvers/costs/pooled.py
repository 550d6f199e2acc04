"""The full transceiver's cost over several slots, whose modes share one budget."""

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.solvers.costs.full import ReducedCost


class PooledCost(ReducedCost):
    """It decomposes H's blocks as a batch, and never forms the block-diagonal matrix."""

    def value_and_gradient(self, reflection: Tensor) -> tuple[float, Tensor]:
        matrix, pull_back = self.problem.linearised(reflection)
        is_wide = matrix.shape[-2] < matrix.shape[-1]
        tall = matrix.mH if is_wide else matrix
        eigenvalues, vectors = torch.linalg.eigh(tall.mH @ tall)
        ranking = self.problem.slots.ranking(eigenvalues)
        cost, slopes = self._cost_and_slopes(eigenvalues.flatten()[ranking].numpy()[::-1])
        # A mode that is used again in time adds up its slopes.
        each = eigenvalues.new_zeros(eigenvalues.numel())
        each.index_add_(0, ranking[: len(slopes)], torch.from_numpy(2 * slopes))
        gradient = (tall @ vectors * each.view_as(eigenvalues).unsqueeze(-2)) @ vectors.mH
        return cost, pull_back(gradient.mH if is_wide else gradient)

    def _eigenvalues(self, matrix: Tensor) -> np.ndarray:
        values = torch.linalg.svdvals(matrix).square()
        return values.flatten()[self.problem.slots.ranking(values)].numpy()[::-1]
