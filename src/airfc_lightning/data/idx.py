"""The IDX format of MNIST and its relatives."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from airfc_lightning.errors import InputError, first_line, require

MAX_IDX_BYTES = 2**28


def read_idx_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip, whatever its name says."""
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            content = (gzip.GzipFile(fileobj=file) if packed else file).read(MAX_IDX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({first_line(error)}). Fetch it again.") from error
    require(
        len(content) <= MAX_IDX_BYTES, f"{path} is over the limit of {MAX_IDX_BYTES >> 20} MiB."
    )
    return content


def parse_idx(path: Path, content: bytes, axes: int) -> np.ndarray:
    """The uint8 array with ``axes`` axes that ``content``, read from ``path``, holds."""
    header = 4 + 4 * axes
    require(
        len(content) >= header and content[:4] == bytes([0, 0, 8, axes]),
        f"{path} is not an IDX file of {'images' if axes == 3 else 'labels'}. Fetch it again.",
    )
    shape = struct.unpack(f">{axes}I", content[4:header])
    require(
        len(content) - header == math.prod(shape) > 0,
        f"{path} is truncated or damaged: it holds {len(content) - header:,} bytes of data, and "
        f"its header says {math.prod(shape):,}. Fetch it again.",
    )
    return np.frombuffer(content, np.uint8, offset=header).reshape(shape).copy()
