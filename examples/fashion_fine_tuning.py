"""Compares the two ways to fine-tune the small CNN of fashion_cnn.py, over three seeds.

    python examples/fashion_fine_tuning.py DATA_ROOT

A seed sets the channel, the noise and the order of the batches. All share one digital model.
"""

import itertools
import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import torch
from fashion_cnn import accuracy, small_cnn, train

from airfc_lightning import RicianChannel, convert, link_report
from airfc_lightning.data.mnist import load_full
from airfc_lightning.data.module import ImageData
from airfc_lightning.reports.intervals import half_width

POWERS_DB, SEEDS = (-50, -40), (0, 1, 2)


def main(root: str) -> None:
    torch.manual_seed(0)
    images, model = load_full("fashion_mnist", Path(root)), small_cnn()
    data = ImageData(images, batch_size=64)
    train(model, data, steps=2500, rate=3e-3)
    print(f"digital: {accuracy(model, data):.1f}%")
    calibration = list(itertools.islice(data.calibration_batches(), 4))
    held_out = list(itertools.islice(data.val_dataloader(), 16))
    for power_db in POWERS_DB:
        found = defaultdict(list)
        for seed, way in itertools.product(SEEDS, ("link", "weights")):
            channel = RicianChannel(32, 32, elements=100, surfaces=5, seed=seed)
            options = {"power_db": power_db, "objective": "task", "seed": seed, "fine_tune": way}
            air = convert(model, channel, calibration, **options)
            if way == "link":
                found["as solved (%)"].append(accuracy(air, data))
            train(air, ImageData(images, batch_size=64, seed=seed), steps=300, rate=1e-3)
            # Evaluating solves the link for the learnt weights.
            found[f"{way} (%)"].append(accuracy(air, data))
            layers = link_report(air, held_out).values()
            power = sum(own.energy for own in layers) / sum(own.channel_uses for own in layers)
            found[f"{way}: radiated (% of P)"].append(100 * power / 10 ** (power_db / 10))
        pairs = zip(found["weights (%)"], found["link (%)"], strict=True)
        found["weights less link (points)"] = [weights - link for weights, link in pairs]
        for name, values in found.items():
            print(f"P = {power_db} dB, {name}: {fmean(values):.1f} ± {half_width(values):.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
