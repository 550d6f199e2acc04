"""``fine_tune="weights"``: a converted layer that learns its weight, and solves its link again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from airfc_lightning.capabilities import Capability
from airfc_lightning.conversion.folding import Fold
from airfc_lightning.conversion.refitting import LayerFit, refit_transceivers
from airfc_lightning.conversion.stand_in import StandIn
from airfc_lightning.conversion.tiles import LinkPlan, by_block
from airfc_lightning.errors import require
from airfc_lightning.layers.hermitian import second_moments
from airfc_lightning.physical.media import SimulatedMedium

CALLS_PER_SOLVE = 50
CALLS_PER_MEASUREMENT = 4
# One batch's share of the inputs' statistics. It is less if the batch has few rows for each input.
MOMENTUM = 0.15
ROWS_PER_INPUT = 4


class LearntWeightLayer(StandIn):
    """Trains W under the distortion and the noise of the link as it was last solved.

    F1 and F2 are solved again now and then, and always before an evaluation, so evaluation meets
    a real link. The surface stays as it is. ``digital_weight``, ``mean`` and ``covariance`` are
    what the link was last solved for.

    Attributes:
        learnt_weight: in the shape of the replaced layer's weight.
        recent_mean: of the inputs in training; so is ``recent_covariance``.
    """

    recent_mean: Tensor
    recent_covariance: Tensor
    # The last solve's fold, with the weight taken off its matrix.
    _flaws: Fold | None = None

    def __init__(self, name: str, layer: nn.Module, plan: LinkPlan) -> None:
        require(
            plan.transceiver.mixes and plan.share_surface and plan.fold,
            "Fine-tuning the weights solves only F1 and F2 again, so it needs a folded layer with "
            "the full transceiver and one surface setting for all tiles. Fine-tune the link.",
        )
        super().__init__(name, layer, plan)
        self.check_medium(plan.medium)
        learns = not self.is_frozen
        self.freeze()
        self.learnt_weight = nn.Parameter(self.digital_weight.clone(), learns)
        self.register_buffer("recent_mean", self.mean.clone())
        self.register_buffer("recent_covariance", self.covariance.clone())
        self.calls = CallCounter()

    def check_medium(self, medium: SimulatedMedium) -> None:
        super().check_medium(medium)
        medium.require_capabilities(
            "Fine-tuning the weights", Capability.FOLDABLE, "Fine-tune the link."
        )

    def finish_calibration(self) -> None:
        self.recent_mean.copy_(self.mean)
        self.recent_covariance.copy_(self.covariance)

    def stateful_parts(self) -> Sequence[nn.Module]:
        return *super().stateful_parts(), self.calls

    def catch_up(self) -> None:
        """Solve F1 and F2 again, if the weight or its inputs have changed since the last solve."""
        if not self.mean.is_meta and not all(torch.equal(*pair) for pair in self._solved_and_now()):
            self._take_targets()
            refit_transceivers(self)

    def refit(self, warm: bool = False) -> LayerFit:
        self._take_targets()
        return super().refit(warm)

    def keep_fine_tuning(self) -> None:
        """Nothing to do: the learnt weight does not depend on the link."""

    def mark_solved(self) -> None:
        super().mark_solved()
        self._flaws = None

    def train(self, mode: bool = True) -> Self:
        if not mode and hasattr(self, "calls"):
            self.catch_up()
            self._flaws = None
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._flaws = None
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        self._flaws = None
        super()._load_from_state_dict(state, prefix, *others)

    def _fold_for(self, inputs: Tensor) -> Fold:
        if inputs.is_meta:
            return self.fold()
        if self.training:
            return self._training_fold(inputs)
        fold = self._cache.get(self, self._fresh_fold)
        if not (torch.is_grad_enabled() and self.learnt_weight.requires_grad):
            return fold
        matrix = self._matrix(self.learnt_weight)
        return replace(fold, matrix=fold.matrix + (matrix - matrix.detach()))

    def _fresh_fold(self) -> Fold:
        self.catch_up()
        return self.fold()

    def _training_fold(self, inputs: Tensor) -> Fold:
        with torch.inference_mode(False), torch.no_grad():
            if self.calls.advance():
                if self.calls.count % CALLS_PER_SOLVE == 0:
                    self.catch_up()
                if self.calls.count % CALLS_PER_MEASUREMENT == 0:
                    self._measure(inputs)
            if self._flaws is None:
                fold = self.fold()
                self._flaws = replace(fold, matrix=fold.matrix - self._matrix(self.digital_weight))
        # Under a power budget, the next solve's noise grows with the weight and with the inputs.
        # Without that in the gradient, training would try to outgrow the noise.
        inputs, flaws = self._widened(inputs), self._flaws
        growth = _growth(self.learnt_weight) * _growth(inputs - inputs.detach().mean(0))
        matrix = self._matrix(self.learnt_weight) + flaws.matrix
        return Fold(matrix, flaws.offset, flaws.colour * growth)

    def _measure(self, inputs: Tensor) -> None:
        mean, covariance = map(torch.view_as_complex, (self.recent_mean, self.recent_covariance))
        centred = by_block(self.symbols(inputs) - mean)
        _, rows, width = centred.shape
        share, shift = min(MOMENTUM, rows / (ROWS_PER_INPUT * width)), centred.mean(1)
        spread = second_moments(centred) / rows - share * shift[..., None] * shift[:, None].conj()
        # A batch that overflows is skipped, as a gradient scaler skips its step.
        is_finite = spread.isfinite().all()
        covariance.add_((spread - covariance).where(is_finite, 0), alpha=share)
        mean.add_(shift.where(is_finite, 0), alpha=share)

    def _take_targets(self) -> None:
        require(
            bool(self.learnt_weight.isfinite().all()),
            f"The weight of {self._name!r} holds NaN or infinity, so no link can be solved for it. "
            "Train with a smaller learning rate.",
        )
        with torch.inference_mode(False), torch.no_grad():
            for solved, now in self._solved_and_now():
                solved.copy_(now)
        self.mark_solved()  # So that the old F1 and F2 do not pass for what was learnt.

    def _solved_and_now(self) -> Sequence[tuple[Tensor, Tensor]]:
        return (
            (self.digital_weight, self.learnt_weight),
            (self.mean, self.recent_mean),
            (self.covariance, self.recent_covariance),
        )

    def _matrix(self, weight: Tensor) -> Tensor:
        return self.tiling.pad_matrix(self.view.matrix(weight))


class CallCounter(nn.Module):
    """Counts a layer's calls in training. Activation checkpointing rewinds ``count`` to replay."""

    count = _highest = 0

    def advance(self) -> bool:
        """Count a call, and say whether it is a new one."""
        self.count += 1
        is_new, self._highest = self.count > self._highest, max(self.count, self._highest)
        return is_new

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.count)

    def set_extra_state(self, state: Tensor) -> None:
        self.count = int(state)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._highest = self.count


def _growth(values: Tensor) -> Tensor:
    """One, with the gradient of ln ‖values‖."""
    size = torch.linalg.vector_norm(values)
    fixed = size.detach()
    return 1 + (size - fixed) / (fixed + (fixed == 0))
