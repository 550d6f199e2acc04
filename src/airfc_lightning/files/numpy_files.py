"""NumPy's ``.npy`` and ``.npz``. Object arrays are listed, and never unpickled."""

import pickletools
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from airfc_lightning.errors import first_line
from airfc_lightning.files.tree import Tree

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
_SMALLEST_MATRIX_BYTES = 16


def read_npy(tree: Tree) -> None:
    """One array, named after the file."""
    _add(tree, "", lambda: tree.path.open("rb"))


def read_npz(tree: Tree) -> None:
    """One array for each member of the archive."""
    with zipfile.ZipFile(tree.path) as archive:
        for name in archive.namelist():
            key = name.removesuffix(".npy")
            if key == name or not tree.visit(key, 0):
                continue
            try:
                with archive.open(name) as file:
                    _list(tree, key, file, partial(_member, tree.path, name))
            except (ValueError, zipfile.BadZipFile) as error:
                tree.skip(key, f"damaged: {first_line(error)}", conceals=True)


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


def _add(tree: Tree, key: str, opener: Opener) -> None:
    with opener() as file:
        _list(tree, key, file, opener)


def _list(tree: Tree, key: str, file: IO[bytes], reopen: Opener) -> None:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    # NumPy would unpack a header of any length before it judged that length.
    if not first_version and int.from_bytes(file.read(4), "little") > 2**16:
        raise ValueError("its header is past the limit")
    file.seek(formats.MAGIC_LEN)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)

    def read() -> np.ndarray:
        with reopen() as again:
            return formats.read_array(again, allow_pickle=False)

    if dtype.hasobject:
        tree.skip(key, *_judge_pickle(file.read(2**16), shape))
    else:
        tree.add(key, shape, dtype, read)


def _judge_pickle(start: bytes, shape: tuple[int, ...]) -> tuple[str, bool]:
    """A reason, and whether a matrix may be inside, from the opcodes alone."""
    reason = "Python objects, which are not run"
    try:
        steps = [(code.name, value) for code, value, _ in pickletools.genops(start)]
    except ValueError:
        return reason, True
    names = [name for name, _ in steps if name not in ("BINPUT", "MEMOIZE")]
    if shape == () and names[-6:-3] == ["EMPTY_LIST", "NONE", "APPEND"]:
        return "None", False
    has_array = any(
        isinstance(value, bytes) and len(value) >= _SMALLEST_MATRIX_BYTES for _, value in steps
    )
    return reason, has_array or len(shape) > 1
