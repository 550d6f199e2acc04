"""MATLAB's ``.mat`` up to version 7.

Versions 5 to 7 are walked here, because SciPy unpacks a struct or cell whole, allocates whatever
its headers claim, and cannot list a file that holds a ``string``.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from airfc_lightning.errors import InputError
from airfc_lightning.files.tree import OVER_THE_LIMIT, Tree, child_key

BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
HARMLESS_CLASSES = ("string", "datetime", "duration", "categorical", "function_handle", "char")

_COMPRESSED = 15
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8"}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_COMPLEX_FLAG = 0x800

Element = tuple[int, memoryview]


def read_mat(tree: Tree) -> None:
    """Versions 5 to 7. Cells and struct arrays count from 0, down the columns."""
    tree.is_matlab = True
    content = memoryview(tree.path.read_bytes())
    _Walker(tree, BYTE_ORDERS[bytes(content[126:128])]).add_variables(content[128:])


def read_mat4(tree: Tree) -> None:
    """Version 4, which has neither nesting nor compression."""
    import scipy.io

    def read(name: str) -> np.ndarray:
        array = scipy.io.loadmat(tree.path, variable_names=[name])[name]
        return array if isinstance(array, np.ndarray) else array.toarray()

    tree.is_matlab = True
    listed = scipy.io.whosmat(tree.path)
    for name, _, kind in listed:
        tree.visit(name, 0)
        if kind == "char":
            tree.skip(name, "text")
    # The listing does not tell what is complex, so everything is read now.
    numeric = {name: shape for name, shape, kind in listed if kind != "char"}
    tree.reserve(8 * sum(math.prod(map(int, shape)) for shape in numeric.values()))
    for name in numeric:
        tree.add_array(name, read(name))


def dense(
    shape: tuple[int, ...], values: np.ndarray, rows: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The full form of MATLAB's compressed columns."""
    counts: np.ndarray = np.diff(starts.astype(np.int64))
    if len(counts) != shape[1] or counts.sum() > len(values):
        raise ValueError("a sparse matrix does not fit its shape")
    columns = np.repeat(np.arange(shape[1]), counts)
    matrix = np.zeros(shape, values.dtype)
    matrix[rows[: len(columns)], columns] = values[: len(columns)]
    return matrix


class _Walker:
    def __init__(self, tree: Tree, order: str) -> None:
        self.tree, self.order = tree, order

    def add_variables(self, content: memoryview) -> None:
        for kind, body in self._elements(content):
            if kind == _COMPRESSED:
                start = memoryview(zlib.decompressobj().decompress(body[: 2**16], 1024))
                size = struct.unpack_from(f"{self.order}I", start, 4)[0]
                try:
                    self.tree.reserve(size)
                except InputError:
                    if len(start) <= 8:
                        raise
                    name = self._header(self._elements(start[8:]))[2]
                    self.tree.skip(name, OVER_THE_LIMIT, conceals=True)
                    continue
                # One byte more, so that zlib reaches the checksum.
                body = memoryview(zlib.decompressobj().decompress(body, size + 9))[8:]
                if len(body) != size:
                    raise ValueError("a variable is not of the size that it declares")
            # The nameless variable is the store behind MATLAB's objects.
            if name := self._header(self._elements(body))[2]:
                self._add(name, body, 0)

    def _elements(self, content: memoryview) -> Iterator[Element]:
        at = 0
        while at + 8 <= len(content):
            kind, size = struct.unpack_from(f"{self.order}II", content, at)
            if kind >> 16:  # Up to four bytes are packed into the tag.
                yield kind & 0xFFFF, content[at + 4 : at + 4 + (kind >> 16)]
                at += 8
                continue
            if at + 8 + size > len(content):
                raise ValueError("it ends too early")
            yield kind, content[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _numbers(self, element: Element) -> np.ndarray:
        return np.frombuffer(element[1], self.order + _STORED_TYPES[element[0]])

    def _header(self, parts: Iterator[Element]) -> tuple[int, tuple[int, ...], str]:
        flags = int(self._numbers(next(parts))[0])
        shape = () if flags & 0xFF == _OPAQUE else self._numbers(next(parts))[:64].tolist()
        return flags, tuple(shape), _text(next(parts)[1])

    def _add(self, key: str, body: memoryview, depth: int) -> None:
        if not self.tree.visit(key, depth):
            return
        if not len(body):
            self.tree.add_array(key, np.zeros((0, 0)))
            return
        parts = self._elements(body)
        flags, shape, _ = self._header(parts)
        kind = flags & 0xFF
        if kind == _CELL:
            for index, (_, cell) in enumerate(parts):
                self._add(child_key(key, index), cell, depth + 1)
        elif kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                next(parts)  # The name of its class.
            self._add_fields(key, math.prod(shape), parts, depth)
        elif kind in _NUMERIC_CLASSES or kind == _SPARSE:
            self._add_numbers(key, flags, shape, parts)
        elif kind == _OPAQUE:
            _, name = next(parts), _text(next(parts)[1])
            self.tree.skip(key, f"a MATLAB {name}", conceals=name not in HARMLESS_CLASSES)
        else:
            reason = {_CHAR: "text", _FUNCTION: "a function"}.get(kind)
            self.tree.skip(key, reason or "a MATLAB object", conceals=reason is None)

    def _add_fields(self, key: str, count: int, parts: Iterator[Element], depth: int) -> None:
        width, names = int(self._numbers(next(parts))[0]), next(parts)[1]
        for position, (_, body) in enumerate(parts):
            index, field = divmod(position, len(names) // width)
            parent = key if count == 1 else child_key(key, index)
            name = _text(names[field * width : (field + 1) * width])
            self._add(child_key(parent, name), body, depth + 1)

    def _add_numbers(
        self, key: str, flags: int, shape: tuple[int, ...], parts: Iterator[Element]
    ) -> None:
        kind = flags & 0xFF
        # MATLAB stores whole numbers in the narrowest type that holds them.
        dtype = np.dtype(_NUMERIC_CLASSES.get(kind, "f8"))
        indices = [self._numbers(next(parts)) for _ in range(2 if kind == _SPARSE else 0)]
        real = next(parts)
        imaginary = next(parts) if flags & _COMPLEX_FLAG else None
        if imaginary is not None:
            dtype = np.result_type(dtype, np.complex64)
        if indices and len(real[1]) == indices[1][-1]:
            real = (2, real[1])  # A logical sparse matrix has bytes under the tag of doubles.
        self.tree.add(
            key, shape, dtype, partial(self._read, shape, dtype, real, imaginary, indices)
        )

    def _read(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        real: Element,
        imaginary: Element | None,
        indices: list[np.ndarray],
    ) -> np.ndarray:
        stored = self._numbers(real)
        values = stored[: math.prod(shape)].astype(dtype)
        if imaginary is not None:
            values.imag = self._numbers(imaginary)[: len(values)]
        return dense(shape, values, *indices) if indices else values.reshape(shape, order="F")


def _text(content: memoryview) -> str:
    return bytes(content[:256]).split(b"\0")[0].decode(errors="replace")
