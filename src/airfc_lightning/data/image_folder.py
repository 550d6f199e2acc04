"""A user's own images, one folder a class."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from airfc_lightning.data import pixel_depth
from airfc_lightning.data.image_set import ImageSet, Labelled
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.seeding import stream

MAX_IMAGE_BYTES = 2**33
TEST_SHARE = 0.2

Samples = list[tuple[Path, int]]
Scales = dict[str, pixel_depth.Scale]

logger = logging.getLogger(__name__)


def load_image_folder(root: Path, size: int, channels: int) -> ImageSet:
    """Every image, scaled and centre-cropped to ``size`` × ``size``, grey or in colour.

    ``root`` holds ``train`` and ``test`` (or ``val``) folders of classes. If it holds the classes
    itself, a fixed fifth of each is the test set.
    """
    require(root.is_dir(), f"data.root={root} is not a folder.")
    has_train = (root / "train").is_dir()
    train_root = root / "train" if has_train else root
    classes = _classes_in(train_root)
    require(
        len(classes) >= 2,
        f"{train_root} needs one folder of images for each of two or more classes.",
    )
    train = _samples(train_root, classes)
    tests = [
        root / name for name in ("test", "val", "valid") if has_train and (root / name).is_dir()
    ]
    if tests:
        unknown = set(_classes_in(tests[0])) - set(classes)
        require(not unknown, f"{tests[0]} has classes that {train_root} lacks: {sorted(unknown)}.")
        test = _samples(tests[0], classes)
    else:
        train, test = _split(train, len(classes))
    require(len(train) >= 2 and bool(test), f"{root} has too few images to train and to test on.")
    require(
        (len(train) + len(test)) * channels * size**2 <= MAX_IMAGE_BYTES,
        f"The images in {root} would take over {MAX_IMAGE_BYTES >> 30} GiB. Lower data.image_size.",
    )
    scales = _scales(root, train + test)
    return ImageSet(
        "image_folder",
        _load(train, size, channels, scales),
        _load(test, size, channels, scales),
        classes,
    )


def _classes_in(folder: Path) -> tuple[str, ...]:
    names = (path.name for path in folder.iterdir() if path.is_dir())
    return tuple(sorted(name for name in names if not name.startswith((".", "__"))))


def _samples(folder: Path, classes: tuple[str, ...]) -> Samples:
    from torchvision.datasets.folder import is_image_file, make_dataset

    def is_visible(path: str) -> bool:
        return not any(part.startswith(".") for part in Path(path).relative_to(folder).parts)

    labels = {name: label for label, name in enumerate(classes)}
    samples, others = [], []
    for path, label in make_dataset(folder, labels, is_valid_file=is_visible, allow_empty=True):
        if is_image_file(path) or path.lower().endswith(".gif"):
            samples.append((Path(path), label))
        else:
            others.append(Path(path))
    if others:
        logger.warning(
            "Left out %d of the %d files in the classes of %s, by their endings: %s. If they are "
            "images, save them as PNG or JPEG.",
            *(len(others), len(others) + len(samples), folder),
            ", ".join(sorted({path.suffix.lower() or "none" for path in others})[:10]),
        )
    return samples


def _split(samples: Samples, class_count: int) -> tuple[Samples, Samples]:
    train, test = [], []
    for label in range(class_count):
        own = [sample for sample in samples if sample[1] == label]
        order = torch.randperm(len(own), generator=stream("test split", label)).tolist()
        held_out = round(TEST_SHARE * len(own))
        test += [own[position] for position in order[:held_out]]
        train += [own[position] for position in order[held_out:]]
    return train, test


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            yield image
    except Exception as error:  # Each of Pillow's decoders fails in its own way.
        raise InputError(
            f"{path} is not a readable image ({first_line(error)}). Remove or replace it."
        ) from error


def _scales(root: Path, samples: Samples) -> Scales:
    spans = []
    for path, _ in samples:
        with _opened(path) as image:
            spans.append(pixel_depth.span_of(path, image))
    return pixel_depth.shared_scales(root, [span for span in spans if span])


def _load(samples: Samples, size: int, channels: int, scales: Scales) -> Labelled:
    images = torch.empty(len(samples), channels, size, size, dtype=torch.uint8)
    for position, (path, _) in enumerate(samples):
        with _opened(path) as image:
            pixels = _pixels(image, size, channels, scales)
        images[position] = torch.from_numpy(pixels).view(size, size, channels).permute(2, 0, 1)
    return Labelled(images, torch.tensor([label for _, label in samples]))


def _pixels(image: Image.Image, size: int, channels: int, scales: Scales) -> np.ndarray:
    kind, unsigned = pixel_depth.deep_kind(image), pixel_depth.is_unsigned(image)
    image = ImageOps.exif_transpose(image)
    if kind is not None and kind in scales:
        # Pillow would clip deep grey at 255 rather than scale it.
        image = Image.fromarray(scales[kind](pixel_depth.values_of(image, unsigned)))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    converted = image.convert("L" if channels == 1 else "RGB")
    return np.array(ImageOps.fit(converted, (size, size), Image.Resampling.BILINEAR))
