"""Brings images of more than 8 bits to bytes, on a scale that a whole folder shares.

A scale for each image would erase the differences in brightness between them.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.TiffImagePlugin import SAMPLEFORMAT

from airfc_lightning.errors import require

logger = logging.getLogger(__name__)

INTEGER, FLOAT, COLOUR = "integer", "floating-point", "16-bit colour"
SENSOR_BITS = (8, 10, 12, 14, 16)
NEARLY_BLACK = 16


@dataclass(frozen=True)
class Span:
    """The least and the greatest value in one image."""

    path: Path
    kind: str
    low: float
    high: float


@dataclass(frozen=True)
class Scale:
    """256 levels of width ``step``, from ``black`` upwards."""

    black: float
    step: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.black) / self.step).clip(0, 255).astype(np.uint8)


FULL_16_BITS = Scale(0, 256)


def deep_kind(image: Image.Image) -> str | None:
    """How an image that was just opened stores more than 8 bits, or None if it does not."""
    if image.mode.startswith(("I", "F")):
        return FLOAT if image.mode == "F" else INTEGER
    tiles = getattr(image, "tile", None) or ()
    is_deep = image.mode in ("RGB", "RGBA") and any(";16" in str(tile[3]) for tile in tiles)
    return COLOUR if is_deep and image.format in ("PNG", "TIFF") else None


def is_unsigned(image: Image.Image) -> bool:
    """Whether it is a TIFF of unsigned integers, whose 32 bits Pillow would take as signed."""
    tags = getattr(image, "tag_v2", None)
    return image.mode == "I" and tags is not None and tags.get(SAMPLEFORMAT, (1,))[0] == 1


def values_of(image: Image.Image, unsigned: bool) -> np.ndarray:
    """The pixels as float64, which holds every 32-bit value exactly."""
    values = np.asarray(image)
    return (values.view(np.uint32) if unsigned else values).astype(np.float64)


def span_of(path: Path, image: Image.Image) -> Span | None:
    """The range of a deep image. Others are not decoded."""
    kind = deep_kind(image)
    if kind is None:
        return None
    values = values_of(image, is_unsigned(image))
    values = values[..., :3] if kind == COLOUR else values
    return Span(path, kind, float(values.min()), float(values.max()))


def shared_scales(root: Path, spans: list[Span]) -> dict[str, Scale]:
    """One scale for the folder's integer images and one for its floating-point ones."""
    for span in spans:
        require(
            bool(np.isfinite([span.low, span.high]).all()),
            f"{span.path} has NaN or infinite pixels. Replace them, or remove the image.",
        )
    # Pillow hands over only the upper byte of 16-bit colour, so the rest cannot be scaled up.
    colour = [span for span in spans if span.kind == COLOUR]
    if colour:
        require(
            max(span.high for span in colour) >= NEARLY_BLACK,
            f"The 16-bit colour images in {root}, such as {colour[0].path.name}, use 12 bits or "
            "fewer and would be nearly black. Save them with 8 bits, or scaled to 0…65535.",
        )
    groups = {kind: [span for span in spans if span.kind == kind] for kind in (INTEGER, FLOAT)}
    return {kind: _shared_scale(root, kind, own) for kind, own in groups.items() if own}


def _shared_scale(root: Path, kind: str, spans: list[Span]) -> Scale:
    low, high = min(span.low for span in spans), max(span.high for span in spans)
    scale = _scale_for(kind, low, high)
    if scale != FULL_16_BITS:
        logger.warning(
            f"The {kind} images in {root} hold values from {low:.6g} to {high:.6g}. All are read "
            f"with {scale.black:.6g} as black and {scale.black + 255 * scale.step:.6g} as white. "
            "Save them with 8 bits to choose the scale yourself."
        )
    faint = [span for span in spans if 0 < span.high - span.low < NEARLY_BLACK * scale.step]
    if faint:
        logger.warning(
            f"{len(faint)} of the {len(spans)} {kind} images in {root}, such as {faint[0].path}, "
            f"keep hardly any contrast on the folder's range of {low:.6g} to {high:.6g}. "
            "If their units differ from the others', save all on one scale."
        )
    return scale


def _scale_for(kind: str, low: float, high: float) -> Scale:
    """A customary range where one fits, so that similar folders get the same scale."""
    if low >= 0:
        if high == 0 and kind == INTEGER:
            return FULL_16_BITS
        if high == 0 or 0.25 <= high <= 1:
            return Scale(0, 1 / 255)
        if kind == INTEGER:
            needed = int(high).bit_length()
            return Scale(0, 2 ** (next((n for n in SENSOR_BITS if n >= needed), needed) - 8))
        if 64 <= high <= 255:
            return Scale(0, 1)
    black = min(low, 0)
    return Scale(black, (high - black) / 255 or 1)
