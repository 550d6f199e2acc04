"""An autoencoder that sends Fashion-MNIST images over the link, one channel use each.

Copy this file and conf/ anywhere, and run there: airfc-train experiment=autoencoder
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torchvision.utils import save_image

from airfc_lightning import penalty

PIXELS, HIDDEN, SHOWN = 28 * 28, 128, 12


class Autoencoder(LightningModule):
    """The run hands in ``link``, and supplies the optimiser."""

    def __init__(self, link: Callable[[int, int], nn.Module], symbols: int = 16) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Flatten(), perceptron(PIXELS, 2 * symbols))
        self.link = link(symbols, symbols)
        self.decoder = nn.Sequential(perceptron(2 * symbols, PIXELS), nn.Sigmoid())

    def forward(self, images: Tensor) -> Tensor:
        sent = torch.view_as_complex(self.encoder(images).unflatten(-1, (-1, 2)))
        received = torch.view_as_real(self.link(sent)).flatten(1)
        return self.decoder(received).view_as(images)

    def training_step(self, batch: Sequence[Tensor], index: int) -> Tensor:
        loss = mse_loss(self(batch[0]), batch[0])
        self.log("train/loss", loss)
        return loss + penalty(self)

    def validation_step(self, batch: Sequence[Tensor], index: int) -> None:
        self.log("val/psnr", psnr(self(batch[0]), batch[0]))

    def test_step(self, batch: Sequence[Tensor], index: int) -> None:
        images, received = batch[0], self(batch[0])
        self.log("test/psnr", psnr(received, images))
        if index == 0:
            rows = images[:SHOWN], received[:SHOWN]
            path = Path(self.trainer.default_root_dir, "reconstructions.png")
            save_image(torch.cat(rows), path, nrow=len(rows[0]))


def perceptron(n_in: int, n_out: int) -> nn.Module:
    hidden = nn.Linear(n_in, HIDDEN), nn.BatchNorm1d(HIDDEN), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(HIDDEN, n_out))


def psnr(received: Tensor, images: Tensor) -> Tensor:
    """The mean of the images' peak signal-to-noise ratios in dB, for pixels in [0, 1]."""
    return -10 * (received - images).square().flatten(1).mean(1).log10().mean()
