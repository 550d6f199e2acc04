import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from airfc_lightning.data.image_folder import load_image_folder
from airfc_lightning.errors import InputError

RAMP = np.linspace(0, 1, 64).reshape(8, 8)


def save(path, values):
    if values.dtype != np.uint32:
        return Image.fromarray(values).save(path)
    # Pillow writes only signed 32-bit TIFF, so its SampleFormat entry is changed afterwards.
    Image.fromarray(values.view(np.int32)).save(path)
    signed, unsigned = (struct.pack("<HHIH", 339, 3, 1, code) for code in (2, 1))
    return path.write_bytes(path.read_bytes().replace(signed, unsigned))


def read(root, bright, dim, ending="tif", write=save):
    """The two pictures as they are loaded; the test set holds only the dim one."""
    for folder, values in {"train/a": bright, "train/b": dim, "test/b": dim}.items():
        (root / folder).mkdir(parents=True)
        write(root / folder / f"picture.{ending}", values)
    images = load_image_folder(root, 8, 1)
    assert torch.equal(images.test.images[0], images.train.images[1])
    return images.train.images[:, 0].numpy()


@pytest.mark.parametrize(
    ("dtype", "black", "white", "ending"),
    [
        ("f4", 0, 1, "tif"),
        ("f4", 0, 1.02, "tif"),
        ("f4", 0, 255, "tif"),
        ("f4", 0, 1e-6, "tif"),
        ("f4", -1, 1, "tif"),
        ("i4", 0, 255, "tif"),
        ("i4", 0, 2**31 - 1, "tif"),
        ("i4", -1000, 3000, "tif"),
        ("u4", 0, 2**32 - 1, "tif"),
        ("u2", 0, 1023, "tif"),
        ("u2", 0, 4095, "png"),
    ],
)
def test_deep_images_keep_their_relative_brightness(tmp_path, caplog, dtype, black, white, ending):
    pictures = np.stack([RAMP, RAMP / 2])
    loaded = read(tmp_path, *(black + (white - black) * pictures).astype(dtype), ending)
    assert np.abs(loaded - 255 * pictures).max() < 1.3
    assert caplog.text.count("as white") == 1


@pytest.mark.parametrize("peak", [20000, 65535])
def test_16_bit_images_give_their_upper_byte_without_a_word(tmp_path, caplog, peak):
    pictures = (peak * np.stack([RAMP, RAMP / 2])).astype("u2")
    assert np.array_equal(read(tmp_path, *pictures, "png"), pictures >> 8)
    assert not caplog.text


def test_images_in_other_units_than_the_rest_are_named(tmp_path, caplog):
    read(tmp_path, (255 * RAMP).astype("f4"), RAMP.astype("f4"))
    assert "2 of the 3" in caplog.text


def test_nan_pixels_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"picture\.tif has NaN"):
        read(tmp_path, RAMP.astype("f4"), np.full((8, 8), np.nan, "f4"))


def save_16_bit_colour(path, grey):
    lines = b"".join(b"\0" + row.repeat(3).astype(">u2").tobytes() for row in grey)
    header = struct.pack(">IIBBBBB", 8, 8, 16, 2, 0, 0, 0)
    content = b"\x89PNG\r\n\x1a\n"
    for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(lines), b"IEND"):
        content += struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(content)


def test_16_bit_colour_is_read_unless_it_would_be_black(tmp_path):
    full = (65535 * RAMP).astype("u2")
    assert np.array_equal(
        read(tmp_path / "16", full, full, "png", save_16_bit_colour)[0], full >> 8
    )
    with pytest.raises(InputError, match="12 bits"):
        read(tmp_path / "12", full >> 4, full >> 4, "png", save_16_bit_colour)
