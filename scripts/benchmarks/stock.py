"""The stock baseline: the paper's trained network as a newcomer would write it in Lightning."""

import torch
from lightning.pytorch import LightningModule
from PIL import Image
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, relu
from torch.utils.data import DataLoader, Dataset
from torchmetrics import Accuracy
from torchvision.transforms import ToTensor

from airfc_lightning.data.image_set import Labelled

N, M, POWER = 49, 100, 10.0


class Images(Dataset):
    """What torchvision's MNIST does for each item: a PIL image, then ``ToTensor``."""

    def __init__(self, source: Labelled, indices: Tensor) -> None:
        self.images, self.labels = source.images[indices, 0], source.labels[indices]
        self.transform = ToTensor()

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.transform(Image.fromarray(self.images[index].numpy())), int(self.labels[index])


def loader(source: Labelled, indices: Tensor, shuffle: bool) -> DataLoader:
    return DataLoader(Images(source, indices), batch_size=32, shuffle=shuffle)


class BatchNorm(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.tensor([0.7, 0.7, 0.0]).repeat(N, 1))
        self.bias = nn.Parameter(torch.zeros(N, dtype=torch.cfloat))
        self.register_buffer("mean", torch.zeros(N, dtype=torch.cfloat))
        self.register_buffer("covariance", torch.tensor([1.0, 1.0, 0.0]).repeat(N, 1))

    def forward(self, z: Tensor) -> Tensor:
        mean = z.mean(0) if self.training else self.mean
        real, imag = (z - mean).real, (z - mean).imag
        if self.training:
            rr, ii, ri = (real**2).mean(0) + 1e-5, (imag**2).mean(0) + 1e-5, (real * imag).mean(0)
            with torch.no_grad():
                self.mean = 0.9 * self.mean + 0.1 * mean
                self.covariance = 0.9 * self.covariance + 0.1 * torch.stack([rr, ii, ri], 1)
        else:
            rr, ii, ri = self.covariance.T
        s = (rr * ii - ri**2).sqrt()
        t = 1 / (s * (rr + ii + 2 * s).sqrt())
        real, imag = ((ii + s) * real - ri * imag) * t, ((rr + s) * imag - ri * real) * t
        a, b, c = self.scale.T
        return torch.complex(a * real + c * imag, c * real + b * imag) + self.bias


class Stock(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.conv, self.norm, self.head = (
            nn.Conv2d(1, 2, 3, 4, 1),
            BatchNorm(),
            nn.Linear(2 * N, 10),
        )
        self.mixer = nn.Linear(N, N, bias=False, dtype=torch.cfloat)
        self.precoder = nn.Linear(N, N, bias=False, dtype=torch.cfloat)
        self.combiner = nn.Linear(N, N, dtype=torch.cfloat)
        self.phases = nn.Parameter(2 * torch.pi * torch.rand(M))
        self.log_power = nn.Parameter(torch.tensor(POWER).log())
        self.register_buffer("h1", torch.randn(M, N, dtype=torch.cfloat))
        self.register_buffer("h2", torch.randn(N, M, dtype=torch.cfloat))
        self.accuracy = Accuracy("multiclass", num_classes=10)
        self.val_accuracy = Accuracy("multiclass", num_classes=10)

    def forward(self, images: Tensor) -> Tensor:
        x = self.conv(images).flatten(2)
        z = self.norm(self.mixer(torch.complex(x[:, 0], x[:, 1])))
        z = self.precoder(torch.complex(relu(z.real), relu(z.imag)))
        z = z * self.log_power.exp().sqrt() / z.norm()
        channel = (self.h2 * torch.exp(1j * self.phases)) @ self.h1
        z = self.combiner(z @ channel.T + torch.randn_like(z))
        return self.head(torch.cat([relu(z.real), relu(z.imag)], 1))

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        logits = self(batch[0])
        loss = cross_entropy(logits, batch[1]) + 100 * relu(self.log_power.exp() - POWER)
        self.accuracy(logits, batch[1])
        self.log("train/loss", loss)
        self.log("train/accuracy", self.accuracy)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> None:
        logits = self(batch[0])
        self.val_accuracy(logits, batch[1])
        self.log("val/loss", cross_entropy(logits, batch[1]))
        self.log("val/accuracy", self.val_accuracy)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)
