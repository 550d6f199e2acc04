"""Emulation's schedule, for coded links."""

from collections.abc import Sequence

from airfc_lightning.training.emulation import Emulation, Scores


class Coding(Emulation):
    """Sets the surface for each realisation. A coded link has no weight error to report or draw."""

    def end_evaluation(self, phase: str) -> None:
        self.histories = []
        super().end_evaluation(phase)

    def _figures(self, errors: Sequence[Scores]) -> dict[str, float]:
        return {"coded/realisations": len(errors)} if errors else {}
