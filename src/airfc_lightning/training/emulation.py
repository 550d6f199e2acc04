"""Emulation: the link is fitted to a frozen layer for each new realisation."""

from statistics import fmean

from lightning.pytorch import LightningModule, Trainer

from airfc_lightning.models.converted import ConvertedLayer
from airfc_lightning.solvers.problem import History
from airfc_lightning.training.channel_schedule import ChannelSchedule


class Emulation(ChannelSchedule):
    """Solves every converted layer again whenever the channel is redrawn, in validate or test.

    Attributes:
        errors: for each realisation, the weight error and the noise error over all layers.
        histories: the solver's progress on each realisation, for the first layer.
    """

    def __init__(self, coherence: int | None) -> None:
        super().__init__(coherence)
        self.errors: list[tuple[float, float]] = []
        self.histories: list[History] = []

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        super().setup(trainer, module, stage)
        self._layers = [part for part in module.modules() if isinstance(part, ConvertedLayer)]

    def begin_evaluation(self) -> None:
        self.errors, self.histories = [], []

    def advance(self, batch: int, phase: str) -> bool:
        redrawn = super().advance(batch, phase)
        if redrawn or batch == 0:
            solutions = [solution for layer in self._layers for solution in layer.refit()]
            weight_error = sum(float(solution.weight_error.sum()) for solution in solutions)
            noise_error = sum(float(solution.noise_error.sum()) for solution in solutions)
            self.errors.append((weight_error, noise_error))
            self.histories.append(solutions[0].histories[0])
        return redrawn

    def metrics(self) -> dict[str, float]:
        """Means over the realisations of the last evaluation."""
        weight_error, noise_error = map(fmean, zip(*self.errors, strict=True))
        weight_energy = sum(float(layer.digital_weight.square().sum()) for layer in self._layers)
        return {
            "emulation/sum_error": weight_error + noise_error,
            "emulation/weight_error": weight_error,
            "emulation/noise_error": noise_error,
            "emulation/relative_error": (weight_error + noise_error) / (weight_energy or 1.0),
            "emulation/realisations": len(self.errors),
            "teacher/weight_energy": weight_energy,
        }
