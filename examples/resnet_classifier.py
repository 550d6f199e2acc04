"""Sends the 512→1000 classifier of a pretrained ResNet-18 over 64 antennas.

    pip install timm
    python examples/resnet_classifier.py PHOTO_FOLDER

It reports how often the top class agrees with the digital model's. Photos take turns to calibrate
and to test, so no photo does both; each gives several random crops.
"""

import resource
import sys
import time
from pathlib import Path

import timm
import torch
from PIL import Image
from torchvision.transforms import v2

from airfc_lightning import RicianChannel, convert, link_report

CROPS = 256
POWERS_DB = (0, 10, 20, 30, 40)


def crops_of(paths: list[Path], config: dict) -> list[torch.Tensor]:
    transform = v2.Compose(
        [
            v2.RandomResizedCrop(224, scale=(0.2, 1)),
            v2.ToImage(),
            v2.ToDtype(torch.float32, scale=True),
            v2.Normalize(config["mean"], config["std"]),
        ]
    )
    photos = (Image.open(paths[number % len(paths)]).convert("RGB") for number in range(CROPS))
    return list(torch.stack([transform(photo) for photo in photos]).split(16))


@torch.no_grad()
def main(folder: str) -> None:
    torch.manual_seed(0)
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    paths = sorted(
        path for path in Path(folder).iterdir() if path.suffix.lower() in (".jpg", ".png")
    )
    channel = RicianChannel(64, 64, elements=256, surfaces=5)

    calibration = crops_of(paths[0::2], model.pretrained_cfg)
    started = time.perf_counter()
    air = convert(model, channel, calibration, layers="fc", power_db=20)
    peak_gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"Converted in {time.perf_counter() - started:.0f} s and {peak_gib:.2f} GiB")
    print(link_report(air, calibration[:1]))

    # The backbone stays digital, so the sweep over P needs its features only once.
    classifier = model.fc
    model.reset_classifier(0)
    calibration = [model(batch) for batch in calibration]
    features = torch.cat([model(batch) for batch in crops_of(paths[1::2], model.pretrained_cfg)])
    for power_db in POWERS_DB:
        air = convert(classifier, channel, calibration, power_db=power_db)
        agrees = air(features).argmax(1) == classifier(features).argmax(1)
        print(f"P = {power_db} dB: top-1 agreement {agrees.float().mean():.1%}")


if __name__ == "__main__":
    main(sys.argv[1])
