"""A user's own parts. Stored files name them, so they must keep their names and their layers."""

import torch
from lightning.pytorch import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


class Points(LightningDataModule):
    def _loader(self, count, seed):
        generator = torch.Generator().manual_seed(seed)
        points = torch.randn(count, 4, dtype=torch.complex64, generator=generator)
        return DataLoader(TensorDataset(points, points.real[:, :3].argmax(1)), 16)

    def train_dataloader(self):
        return self._loader(64, 0)

    def val_dataloader(self):
        return self._loader(16, 1)

    def test_dataloader(self):
        return self._loader(32, 2)


class Linked(nn.Module):
    def __init__(self, link):
        super().__init__()
        self.air, self.head = link(4, 3), nn.Linear(6, 3)

    def forward(self, points):
        return self.head(torch.view_as_real(self.air(points)).flatten(1))


def small_cnn():
    return nn.Sequential(
        nn.AvgPool2d(4), nn.Conv2d(1, 2, 3, stride=2), nn.Tanh(), nn.Flatten(), nn.Linear(18, 10)
    )
