"""Separate sensors each see one patch of an image, and the air adds up what they send.

Copy this file and conf/ anywhere, and run there: airfc-train experiment=sensors
"""

from collections.abc import Callable, Sequence

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from airfc_lightning import penalty

SIDE, HIDDEN, CLASSES = 28, 48, 10
# The rows and columns of patches, for each number of sensors.
GRIDS = {1: (1, 1), 2: (1, 2), 4: (2, 2), 8: (2, 4), 16: (4, 4)}


class OwnLinear(nn.Module):
    """A linear layer for each sensor, from ``[sensors, batch, n_in]``. None sees another's data."""

    def __init__(self, sensors: int, n_in: int, n_out: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(sensors, n_in, n_out) / n_in**0.5)
        self.bias = nn.Parameter(torch.zeros(sensors, 1, n_out))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, inputs, self.weight)


class SensorClassifier(LightningModule):
    """Sensor k makes the k-th run of the link's inputs, which transmitter k sends."""

    def __init__(
        self, link: Callable[[int, int], nn.Module], sensors: int = 4, symbols: int = 16
    ) -> None:
        super().__init__()
        self.link = link(symbols, symbols)
        if sensors not in GRIDS or symbols % sensors:
            raise ValueError(f"sensors={sensors} must be in {list(GRIDS)}, and divide {symbols}.")
        self.grid = GRIDS[sensors]
        self.sensors = nn.Sequential(
            OwnLinear(sensors, SIDE * SIDE // sensors, HIDDEN),
            nn.ReLU(),
            OwnLinear(sensors, HIDDEN, 2 * symbols // sensors),
        )
        # It treats each feature by itself, so every sensor can do its own part.
        self.norm = nn.BatchNorm1d(2 * symbols, affine=False)
        self.head = nn.Sequential(
            nn.Linear(2 * symbols, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, CLASSES)
        )

    def encode(self, images: Tensor) -> Tensor:
        rows, columns = self.grid
        patches = images.reshape(-1, rows, SIDE // rows, columns, SIDE // columns)
        patches = patches.permute(1, 3, 0, 2, 4).reshape(rows * columns, len(images), -1)
        features = self.norm(self.sensors(patches).transpose(0, 1).flatten(1))
        return torch.view_as_complex(features.unflatten(1, (-1, 2)))

    def forward(self, images: Tensor) -> Tensor:
        return self.head(torch.view_as_real(self.link(self.encode(images))).flatten(1))

    def training_step(self, batch: Sequence[Tensor], index: int) -> Tensor:
        loss = cross_entropy(self(batch[0]), batch[1])
        self.log("train/loss", loss)
        return loss + penalty(self)

    def validation_step(self, batch: Sequence[Tensor], index: int) -> None:
        self.log("val/accuracy", self.accuracy(batch))

    def test_step(self, batch: Sequence[Tensor], index: int) -> None:
        self.log("test/accuracy", self.accuracy(batch))

    def accuracy(self, batch: Sequence[Tensor]) -> Tensor:
        return (self(batch[0]).argmax(1) == batch[1]).float().mean()
