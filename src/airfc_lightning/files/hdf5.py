"""HDF5: MATLAB's version 7.3, Keras files, and whatever h5py wrote."""

import io
import math
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np

from airfc_lightning.errors import first_line
from airfc_lightning.files.keras_files import has_keras_variables, interpret_keras
from airfc_lightning.files.matlab import HARMLESS_CLASSES, dense
from airfc_lightning.files.tree import MAX_ENTRIES, Tree, child_key, require_small

KERAS_MEMBER = "model.weights.h5"
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_MATLAB_STORES = ("#refs#", "#subsystem#")


def read_hdf5(tree: Tree) -> None:
    """Groups and cells become dotted keys. Nothing outside the file is followed."""
    with tree.path.open("rb") as file:
        has_header = file.read(6) == b"MATLAB"
    _Walker(tree, lambda: h5py.File(tree.path, "r", locking=False), has_header).add_file()


def read_keras_archive(tree: Tree) -> None:
    """A ``.keras`` file is a zip archive with the weights in one HDF5 member."""
    with zipfile.ZipFile(tree.path) as archive, archive.open(KERAS_MEMBER) as member:
        size = archive.getinfo(KERAS_MEMBER).file_size
        tree.reserve(size)
        content = member.read(size)
    tree.is_keras = True
    _Walker(tree, lambda: h5py.File(io.BytesIO(content), "r"), has_header=False).add_file()


class _Walker:
    """Lists a file, and opens it anew for each array, so that no handle outlives a call."""

    def __init__(self, tree: Tree, reopen: Callable[[], h5py.File], has_header: bool) -> None:
        self.tree, self.reopen, self.has_header = tree, reopen, has_header
        self.layer_names: dict[str, str] = {}

    def add_file(self) -> None:
        self.tree.is_matlab = self.has_header
        with self.reopen() as file:
            marks = {"keras_version", "layer_names", "model_config"}
            self.tree.is_keras |= bool(marks & set(file.attrs)) or _has_keras_layers(file)
            self._add("", file, (), self.has_header)
        self.tree.is_keras |= has_keras_variables(self.tree, self.layer_names)
        if self.tree.is_keras:
            interpret_keras(self.tree, self.layer_names)

    def _add(self, key: str, item: Any, parents: tuple[Any, ...], matlab: bool) -> None:
        tree = self.tree
        if not tree.visit(key, len(parents)):
            return
        if item.id in parents:
            tree.skip(key, "a link to its own parent")
            return
        parents = (*parents, item.id)
        kind = _matlab_class(item)
        matlab = matlab or bool(kind)
        tree.is_matlab |= matlab
        if kind in HARMLESS_CLASSES:
            tree.skip(key, "text" if kind == "char" else f"a MATLAB {kind}")
        elif "MATLAB_object_decode" in item.attrs:
            tree.skip(key, f"a MATLAB {kind}", conceals=True)
        elif "MATLAB_sparse" in item.attrs:
            self._add_sparse(key, item)
        elif isinstance(item, h5py.Group):
            if key.rpartition(".")[2] == "vars" and isinstance(item.attrs.get("name"), str):
                self.layer_names[key] = item.attrs["name"]
            self._add_group(key, item, parents, matlab)
        elif not isinstance(item, h5py.Dataset):
            return
        elif item.external or item.is_virtual:
            tree.skip(key, "stored in another file", conceals=True)
        elif item.shape is None or item.attrs.get("MATLAB_empty"):
            # An empty MATLAB array stores its sizes in place of its values.
            tree.add_array(key, np.zeros((0, 0)))
        elif h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            for index, target in enumerate(self._targets(item)):
                self._add(child_key(key, index), target, parents, matlab)
        elif item.dtype.kind == "O":
            is_text = h5py.check_string_dtype(item.dtype) is not None
            tree.skip(key, "text" if is_text else "rows of varying length", conceals=not is_text)
        elif item.dtype == "V2" and (tree.is_keras or str(item.attrs.get("dtype")) == "bfloat16"):
            tree.add(key, item.shape, np.dtype(np.float32), partial(self._read_bfloat16, item.ref))
        else:
            # MATLAB writes column-major, so HDF5 shows its axes in reverse.
            shape = item.shape[::-1] if matlab else item.shape
            tree.add(key, shape, _dtype(item), partial(self._read, item.ref, matlab))

    def _add_group(self, key: str, group: Any, parents: tuple[Any, ...], matlab: bool) -> None:
        for name in group:
            if name in _MATLAB_STORES:
                continue
            child, link = child_key(key, name), group.get(name, getlink=True)
            if not isinstance(link, h5py.HardLink):
                # Even a soft link can lead out of the file, by way of an external one.
                outside = isinstance(link, h5py.ExternalLink)
                self.tree.visit(child, 0)
                reason = "a link to another file" if outside else f"a link to {link.path}"
                self.tree.skip(child, reason, conceals=outside)
                continue
            try:
                item = group[name]
                if _is_field_of_struct_array(group, item):
                    for index, target in enumerate(self._targets(item)):
                        self._add(child_key(child_key(key, index), name), target, parents, matlab)
                else:
                    self._add(child, item, parents, matlab)
            except (OSError, KeyError, TypeError) as error:
                self.tree.skip(child, f"damaged: {first_line(error)}", conceals=True)

    def _targets(self, references: Any) -> Any:
        if references.size > MAX_ENTRIES:
            raise OSError(f"past the limit of {MAX_ENTRIES:,} entries")
        file = references.file
        return (file[target] for target in self._values(references).ravel() if target)

    def _add_sparse(self, key: str, group: Any) -> None:
        parts = {
            name: group[name]
            for name in ("data", "ir", "jc")
            if isinstance(group.get(name, getlink=True), h5py.HardLink)
        }
        shape = (int(group.attrs["MATLAB_sparse"]), parts["jc"].size - 1)
        if "data" not in parts:
            self.tree.add(key, shape, np.dtype(float), lambda: np.zeros(shape))
            return
        references = [part.ref for part in parts.values()]

        def read() -> np.ndarray:
            return dense(shape, *(self._read(part, False).ravel() for part in references))

        self.tree.add(key, shape, _dtype(parts["data"]), read)

    def _read(self, reference: h5py.Reference, matlab: bool) -> np.ndarray:
        with self.reopen() as file:
            array = self._values(file[reference])
        if array.dtype.names:
            array = array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
        return np.asarray(array.T if matlab else array)

    def _read_bfloat16(self, reference: h5py.Reference) -> np.ndarray:
        """HDF5 lacks the type, so Keras stores bare bytes: the upper half of a float32."""
        return (self._read(reference, False).view("<u2").astype(np.uint32) << 16).view(np.float32)

    def _values(self, dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise OSError("stored in another file")
        # A chunk is unpacked whole, and may be larger than its dataset.
        largest = max(dataset.size, math.prod(dataset.chunks or ()))
        require_small(self.tree.path, largest * dataset.dtype.itemsize)
        return np.asarray(dataset[()])


def _has_keras_layers(file: Any) -> bool:
    """Keras 3 gives every layer, and the model itself, a group named ``vars``."""
    layers = {"layers", "_layer_checkpoint_dependencies"}
    return "vars" in set(file) and bool(layers & set(file))


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def _is_field_of_struct_array(group: Any, item: Any) -> bool:
    """MATLAB stores a struct array field by field, as references that are no cell."""
    return (
        _matlab_class(group) == "struct"
        and isinstance(item, h5py.Dataset)
        and h5py.check_ref_dtype(item.dtype) is h5py.Reference
        and not _matlab_class(item)
    )


def _dtype(dataset: Any) -> np.dtype:
    dtype: np.dtype = dataset.dtype
    if dtype.names in _COMPLEX_FIELDS and dtype[0].kind in "iuf":
        return np.result_type(dtype[0], np.complex64)
    return dtype
