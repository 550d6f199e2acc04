"""Measures what the transmitters really radiate."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from airfc_lightning.physical.power import PowerNormalisation, energy


class PowerMeter(Callback):
    """The mean of ‖F1 x‖² per channel use over a test."""

    def __init__(self) -> None:
        self.energy, self.uses = 0.0, 0

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.energy, self.uses = 0.0, 0
        self._hooks = [
            part.register_forward_hook(self._measure)
            for part in module.modules()
            if isinstance(part, PowerNormalisation)
        ]

    def on_test_end(self, trainer: Trainer, module: LightningModule) -> None:
        for hook in self._hooks:
            hook.remove()

    def metrics(self) -> dict[str, float]:
        """The reading; nothing for a digital network."""
        return {"link/radiated_power": self.energy / self.uses} if self.uses else {}

    def _measure(self, module: Any, inputs: Any, outputs: tuple[Tensor, Any]) -> None:
        sent, _ = outputs
        self.energy += float(energy(sent))
        self.uses += sent.shape[:-1].numel()
