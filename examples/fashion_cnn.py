"""Puts every layer of a small CNN over the air, and plots its accuracy against the power.

    python examples/fashion_cnn.py DATA_ROOT [PLOT_FILE]

Fashion-MNIST is downloaded into DATA_ROOT if it is not there.
"""

import itertools
import sys
from pathlib import Path

import torch
from torch import nn

from airfc_lightning import RicianChannel, convert, link_report, penalty
from airfc_lightning.data.mnist import load_full
from airfc_lightning.data.module import ImageData
from airfc_lightning.reports.style import picture

POWERS_DB = (-50, -40, -30, -20, -10, 0)
FINE_TUNED_DB = (-50, -40, -30)


def small_cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * 7 * 7, 10),
    )


def train(model: nn.Module, data: ImageData, steps: int, rate: float) -> None:
    optimizer = torch.optim.Adam(model.train().parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    epochs = itertools.chain.from_iterable(itertools.repeat(data.train_dataloader()))
    for images, labels in itertools.islice(epochs, steps):
        optimizer.zero_grad()
        (nn.functional.cross_entropy(model(images), labels) + penalty(model)).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def accuracy(model: nn.Module, data: ImageData) -> float:
    model.eval()
    correct = sum(
        int((model(images).argmax(1) == labels).sum()) for images, labels in data.test_dataloader()
    )
    return 100 * correct / len(data.images.test)


def main(root: str, plot: str = "fashion_cnn.png") -> None:
    torch.manual_seed(0)
    data, model = ImageData(load_full("fashion_mnist", Path(root)), batch_size=64), small_cnn()
    train(model, data, steps=2500, rate=3e-3)
    digital = accuracy(model, data)
    calibration = list(itertools.islice(data.calibration_batches(), 4))
    channel = RicianChannel(32, 32, elements=100, surfaces=5)
    solved, tuned = [], []
    for power_db in POWERS_DB:
        air = convert(model, channel, calibration, power_db=power_db, objective="task")
        solved.append(accuracy(air, data))
        print(f"\nP = {power_db} dB: {solved[-1]:.2f}% (digital {digital:.2f}%)")
        print(link_report(air, calibration))
        if power_db in FINE_TUNED_DB:
            train(air, data, steps=300, rate=1e-3)
            tuned.append(accuracy(air, data))
            print(f"After fine-tuning: {tuned[-1]:.2f}%")
    with picture(Path(plot), size=(5, 3.3)) as figure:
        axes = figure.subplots()
        axes.plot(POWERS_DB, solved, "o-", label="Over the air, as solved")
        axes.plot(FINE_TUNED_DB, tuned, "s-", label="After 300 steps of fine-tuning")
        axes.axhline(digital, color="black", linestyle=":", label="Digital")
        axes.set(
            xlabel="Transmit power P (dB)", ylabel="Fashion-MNIST accuracy (%)", xticks=POWERS_DB
        )
        axes.legend()


if __name__ == "__main__":
    main(*sys.argv[1:])
