"""A file as a tree of named arrays, whatever its format."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from airfc_lightning.errors import InputError, first_line, require

MAX_UNPACKED_BYTES = 2**30
MAX_ENTRIES = 100_000
MAX_DEPTH = 32
OVER_THE_LIMIT = f"more than the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB"
_LISTED = 20


@dataclass(frozen=True)
class Entry:
    """A numeric array that is unpacked only by ``load()``, with axes as its author indexed them.

    ``note`` says how the numbers were made from those stored, if they are not the same.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    unpacked_bytes: int
    note: str = ""

    @property
    def is_complex(self) -> bool:
        """Whether its type is complex."""
        return self.dtype.kind == "c"

    @property
    def could_be_complex_matrix(self) -> bool:
        """Whether it is real and ``[rows, columns, 2]``, as our layers store a weight."""
        return self.shape[2:] == (2,) and not self.is_complex


class Tree(Mapping[str, Entry]):
    """The numeric arrays of a file by dotted key, and what else it holds.

    Attributes:
        unreadable: A short reason for each entry that is no numeric array.
        concealing: Those unreadable entries that may have a matrix inside.
        is_matlab: Whether MATLAB's habits apply: no vectors, and no trailing axes of length one.
        is_keras: Whether Keras wrote the file, so that matrices are ``[inputs, outputs]``.
        pairs: The entries that we stored ourselves as real and imaginary parts along a last axis.
        layers: The matrices of each layer, by a name that the file keeps apart from the keys.
        aside: Entries that can be asked for but are never offered, such as an optimiser's.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unreadable: dict[str, str] = {}
        self.concealing: set[str] = set()
        self.is_matlab = False
        self.is_keras = False
        self.pairs: set[str] = set()
        self.layers: dict[str, list[str]] = {}
        self.aside: set[str] = set()
        self._entries: dict[str, Entry] = {}
        self._loaded: set[str] = set()
        self._unpacked = 0
        self._visited = 0

    def __getitem__(self, key: str) -> Entry:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def describe(self, first: Iterable[str] = ()) -> str:
        """What the file holds, for a message; the keys in ``first`` lead the list."""
        keys = dict.fromkeys([*first, *(key for key in self if key not in self.aside)])
        names = {key: f" ({_short(name)})" for name, own in self.layers.items() for key in own}
        items = [f"{_short(key)}{names.get(key, '')} {list(self[key].shape)}" for key in keys]
        text = _listed(items, _LISTED)
        text = text or "no numeric array"
        return f"{text}; not readable: {self.describe_unreadable()}" if self.unreadable else text

    def describe_unreadable(self) -> str:
        """The unreadable entries with their reasons, led by those that may hide a matrix."""
        keys = sorted(self.unreadable, key=lambda key: key not in self.concealing)
        return _listed([f"{_short(key)} ({_short(self.unreadable[key])})" for key in keys], 5)

    def add(
        self, key: str, shape: Iterable[int], dtype: np.dtype, read: Callable[[], np.ndarray]
    ) -> None:
        """List an array. ``read`` runs only on demand, and only within the size limit."""
        if dtype.kind not in "biufc":
            is_text = dtype.kind in "SU"
            self.skip(key, "text" if is_text else "not numbers", conceals=dtype.kind == "V")
            return
        key, sizes = self._unused(key), tuple(int(size) for size in shape)
        if min(sizes, default=0) < 0:
            raise ValueError(f"{key} has a negative size")

        unpacked_bytes = math.prod(sizes) * dtype.itemsize

        def load() -> np.ndarray:
            if key not in self._loaded:
                self.reserve(unpacked_bytes)
                self._loaded.add(key)
            with refusing_damage(self.path):
                return read()

        self._entries[key] = Entry(sizes, dtype, load, unpacked_bytes)

    def add_array(self, key: str, array: np.ndarray) -> None:
        """List an array that is in memory already."""
        self.add(key, array.shape, array.dtype, lambda: array)

    def skip(self, key: str, reason: str, conceals: bool = False) -> None:
        """List an entry that cannot be read."""
        key = self._unused(key)
        self.unreadable[key] = reason
        if conceals:
            self.concealing.add(key)

    def put(self, key: str, entry: Entry) -> None:
        """Replace a listed array with one that is made from it."""
        self._entries[key] = entry

    def remove(self, key: str) -> None:
        """Drop an array that is the file's bookkeeping."""
        del self._entries[key]

    def reserve(self, size: int) -> None:
        """Count bytes that are about to be unpacked against the file's limit."""
        require_small(self.path, self._unpacked + size)
        self._unpacked += size

    def visit(self, key: str, depth: int) -> bool:
        """Count a node, and tell whether to look inside it. This ends cycles and repeats."""
        self._visited += 1
        require(
            self._visited <= MAX_ENTRIES,
            f"{self.path} holds more than the limit of {MAX_ENTRIES:,} entries. "
            "Save only the arrays that are needed, or stack them into one.",
        )
        if depth > MAX_DEPTH or len(key) > 1000:
            self.skip(key[:1000], "past the limit of nesting", conceals=True)
            return False
        return True

    def _unused(self, key: str) -> str:
        # A name with a dot in it can collide with a nested one, and neither may hide the other.
        key = key or self.path.stem
        while key in self._entries or key in self.unreadable:
            key = f"{key}_{len(self._entries) + len(self.unreadable)}"
        return key


def child_key(parent: str, name: object) -> str:
    """The dotted key of a field, cell or item."""
    return f"{parent}.{name}" if parent else str(name)


def require_small(path: Path, size: int) -> None:
    """Refuse to unpack ``size`` bytes if that is past the limit."""
    require(
        size <= MAX_UNPACKED_BYTES,
        f"{path} unpacks to {OVER_THE_LIMIT}. "
        "Save only the arrays that are needed, or split the file.",
    )


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn a reader's failure into a refusal that names the file."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        raise InputError(f"{path} is damaged ({first_line(error)}). Save it again.") from error


def _short(text: str) -> str:
    text = "".join(letter if letter.isprintable() else "?" for letter in text[:121])
    return text if len(text) <= 120 else f"{text[:120]}…"


def _listed(items: list[str], most: int) -> str:
    return ", ".join(items[:most] + [f"and {len(items) - most} more"] * (len(items) > most))
