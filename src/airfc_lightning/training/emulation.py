"""Emulation: the link is fitted to a frozen layer for each new realisation."""

import math
from collections.abc import Sequence
from itertools import chain
from statistics import fmean
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import nn

from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.errors import require
from airfc_lightning.solvers.problem import History
from airfc_lightning.training.channel_schedule import ChannelSchedule, Snapshot
from airfc_lightning.training.link_callback import Loader, parts_of

# The weight error and the noise error of one realisation, over all layers.
Errors = tuple[float, float]
# The same, and then Shannon's limit: NaN unless every layer has one.
Scores = tuple[float, float, float]

MOST_REMEMBERED_BYTES = 2**28


class Emulation(ChannelSchedule):
    """A ``ChannelSchedule`` that also solves every converted layer for each new realisation.

    It solves on the first batch too. Validation leaves the channel and the layers as they were.
    Test and predict leave the last realisation and its solution in place, ready to be saved. The
    means over the realisations are logged as ``emulation/*``, and as ``train/emulation/*`` over
    those that an epoch met.

    Args:
        coherence: batches that a realisation lasts; ``None`` is the whole run.

    Attributes:
        errors: the weight error and the noise error over all layers, for each realisation of the
            last evaluation.
        histories: the solver's progress on each of those realisations, for the first layer.
        remembers: keep a test's solutions for the next test, which must differ only in its noise.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> batches = [(torch.randn(16, 8), torch.randint(3, (16,))) for _ in range(4)]
        >>> network = convert(nn.Linear(8, 3), RicianChannel(4, 4, elements=8), batches)
        >>> emulation = training.Emulation(coherence=2)
        >>> trainer = Trainer(callbacks=[emulation], logger=False, enable_progress_bar=False)
        >>> _ = trainer.test(training.Classifier(network), iter(batches), verbose=False)
        >>> emulation.metrics()["emulation/realisations"]
        2
    """

    solves = True

    def __init__(self, coherence: int | None = None) -> None:
        super().__init__(coherence)
        self.errors: list[Errors] = []
        self.histories: list[History] = []
        self._layers: list[ConvertedLayer] = []
        self._errors_by_loader: dict[Loader, list[Scores]] = {}
        self._evaluated: dict[str, float] = {}
        self._loader: Loader = None
        self._epoch_errors: list[Scores] = []
        self._training_errors: Scores | None = None
        self.remembers = False
        self._solutions: dict[tuple[Loader, int], tuple[Snapshot, Scores, History]] = {}

    def metrics(self) -> dict[str, float]:
        """Means over the realisations of the last evaluation, all loaders together."""
        return dict(self._evaluated)

    def find_parts(self, module: LightningModule) -> None:
        self._layers = parts_of(module, ConvertedLayer)
        require(
            bool(self._layers),
            f"Emulation found no converted layer in {type(module).__name__}. Give it the model "
            "that convert() returns, or use ChannelSchedule for a link that is trained.",
        )
        super().find_parts(module)

    def changed_parts(self) -> Sequence[nn.Module]:
        return [*super().changed_parts(), *self._layers]

    def advance(self, batch: int, phase: str) -> bool:
        redrawn = super().advance(batch, phase)
        if redrawn or batch == 0:
            errors, history = self._recall(batch) if self.remembers else self._solve()
            if phase == "train":
                self._training_errors = errors
                self._epoch_errors.append(errors)
            else:
                self.errors.append(errors[:2])
                self.histories.append(history)
                self._errors_by_loader.setdefault(self._loader, []).append(errors)
        return redrawn

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        # Not in on_train_epoch_start, so that an epoch resumed halfway keeps its first half.
        if index == 0:
            self._epoch_errors = []
        super().on_train_batch_start(trainer, module, batch, index)
        if not self._epoch_errors and self._training_errors is not None:
            # The last epoch's realisation lasts into this one.
            self._epoch_errors.append(self._training_errors)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        super().on_train_epoch_end(trainer, module)
        self.log_training(module, self._figures(self._epoch_errors))

    def begin_evaluation(self) -> None:
        super().begin_evaluation()
        self.errors, self.histories, self._errors_by_loader, self._evaluated = [], [], {}, {}

    def begin_evaluation_batch(self, phase: str, batch: Any, index: int, loader: Loader) -> None:
        self._loader = loader
        super().begin_evaluation_batch(phase, batch, index, loader)

    def finish_loaders(self, trainer: Trainer) -> dict[Loader, dict[str, float]]:
        self._evaluated = self._figures(list(chain(*self._errors_by_loader.values())))
        return {loader: self._figures(errors) for loader, errors in self._errors_by_loader.items()}

    def end_evaluation(self, phase: str) -> None:
        if phase == "test":
            self._kept = None
        super().end_evaluation(phase)

    def state_dict(self) -> dict[str, Any]:
        return {"epoch_errors": list(self._epoch_errors), "training_errors": self._training_errors}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epoch_errors = [_scores(*errors) for errors in state_dict["epoch_errors"]]
        last = state_dict["training_errors"]
        self._training_errors = None if last is None else _scores(*last)

    def _recall(self, batch: int) -> tuple[Scores, History]:
        if known := self._solutions.get((self._loader, batch)):
            known[0].restore()
            return known[1:]
        found, solution = self._solve(), Snapshot(self._layers)
        if (len(self._solutions) + 1) * solution.size <= MOST_REMEMBERED_BYTES:
            self._solutions[self._loader, batch] = solution, *found
        return found

    def _solve(self) -> tuple[Scores, History]:
        fits = [layer.refit() for layer in self._layers]
        errors = sum(fit.weight_error for fit in fits), sum(fit.noise_error for fit in fits)
        limit = sum(math.nan if fit.shannon_limit is None else fit.shannon_limit for fit in fits)
        return (*errors, limit), fits[0].history

    def _figures(self, errors: Sequence[Scores]) -> dict[str, float]:
        if not errors:
            return {}
        weight_error, noise_error, limit = map(fmean, zip(*errors, strict=True))
        weight_energy = sum(float(layer.digital_weight.square().sum()) for layer in self._layers)
        return {
            "emulation/sum_error": weight_error + noise_error,
            "emulation/weight_error": weight_error,
            "emulation/noise_error": noise_error,
            "emulation/relative_error": (weight_error + noise_error) / (weight_energy or 1.0),
            **({} if math.isnan(limit) else {"emulation/shannon_limit": limit}),
            "emulation/realisations": len(errors),
            "teacher/weight_energy": weight_energy,
        }


def _scores(weight_error: float, noise_error: float, limit: float = math.nan) -> Scores:
    """From a checkpoint, which may be older than the limit."""
    return weight_error, noise_error, limit
