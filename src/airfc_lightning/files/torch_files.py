"""What ``torch.save`` wrote, read without ``torch.load``, so that no object in it is built."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch

from airfc_lightning.errors import require
from airfc_lightning.files.inert_pickle import Inert, Persistent, load_inert
from airfc_lightning.files.tensors import as_array, from_bytes, numpy_type
from airfc_lightning.files.tree import Tree, child_key, require_small
from airfc_lightning.files.versions import CHECKPOINT_FORMAT

LEGACY_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")

_STORAGES = {
    "Double": torch.float64,
    "Float": torch.float32,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "ComplexDouble": torch.complex128,
    "ComplexFloat": torch.complex64,
    "Long": torch.int64,
    "Int": torch.int32,
    "QInt32": torch.int32,
    "Short": torch.int16,
    "Char": torch.int8,
    "Bool": torch.bool,
}
_DENSE = ("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3")
# A pickled module keeps these apart; without them, its keys are those of its state_dict.
_MODULE_PARTS = ("_parameters", "_buffers", "_modules")
_PLAIN = (str, bytes, int, float, type)


def read_torch(tree: Tree) -> None:
    """The zip format of PyTorch 1.6 and later."""
    with zipfile.ZipFile(tree.path) as archive:
        names = archive.namelist()
    folder = next(name for name in names if name.endswith("/data.pkl")).removesuffix("data.pkl")

    def member(name: str) -> bytes:
        with zipfile.ZipFile(tree.path) as archive, archive.open(folder + name) as file:
            size = archive.getinfo(folder + name).file_size
            require_small(tree.path, size)
            return file.read(size)

    require(
        f"{folder}byteorder" not in names or member("byteorder") == b"little",
        f"{tree.path} is big-endian. Load it with torch.load here, and save it again.",
    )
    root = load_inert(io.BytesIO(member("data.pkl")))
    _Walker(tree, lambda key: member(f"data/{key}")).add("", root, ())
    _mark_pairs(tree, root)


def read_legacy_torch(tree: Tree) -> None:
    """The older format: five pickles, then each storage behind its length."""
    content = tree.path.read_bytes()
    file, references = io.BytesIO(content), list[Persistent]()
    *_, root, order = (load_inert(file, references) for _ in range(5))
    storages = {item.args[2]: item for item in references}
    places, at = {}, file.tell()
    for key in order:
        size = int.from_bytes(content[at : at + 8], "little") * _type_of(storages[key]).itemsize
        places[key] = slice(at + 8, at := at + 8 + size)
    if at > len(content):
        raise ValueError("it ends too early")
    _Walker(tree, lambda key: content[places[key]]).add("", root, ())


class _Walker:
    def __init__(self, tree: Tree, storage: Callable[[str], bytes]) -> None:
        self.tree, self.storage = tree, storage
        self.barren: set[int] = set()

    def add(self, key: str, item: Any, parents: tuple[int, ...]) -> None:
        """List the arrays in ``item``. Plain numbers and text are settings, and are left out."""
        tree = self.tree
        if item is None:
            if len(parents) == 1:
                tree.skip(key, "None")
            return
        if isinstance(item, _PLAIN) or id(item) in parents or id(item) in self.barren:
            return
        if not _may_hold_arrays(item) or not tree.visit(key, len(parents)):
            return
        if isinstance(item, Inert) and self._add_array(key, item):
            return
        before = len(tree), len(tree.concealing)
        for name, child in _children(item):
            inner = key if name in _MODULE_PARTS else child_key(key, name)
            self.add(inner, child, (*parents, id(item)))
        if before == (len(tree), len(tree.concealing)):
            self.barren.add(id(item))
            if isinstance(item, Inert) and len(parents) <= 1 and "OrderedDict" not in item.name:
                tree.skip(key, f"a pickled {item.name}, which is not run")

    def _add_array(self, key: str, item: Inert) -> bool:
        """Whether ``item`` is a tensor or a NumPy array, readable or not."""
        try:
            item = _unwrapped(item)
            function = _function(item)
            if item.name.startswith("numpy.") and function in ("_reconstruct", "_frombuffer"):
                self.tree.add_array(key, _numpy_array(item))
            elif item.name.startswith("numpy.") and function == "scalar":
                self.tree.add_array(key, _numpy_values(*item.args).reshape(()))
            elif not (item.name.startswith("torch.") and function.startswith("_rebuild")):
                return False
            elif function in _DENSE:
                dtype = numpy_type(_tensor_type(item))
                self.tree.add(key, item.args[2], dtype, lambda: as_array(self._dense(item)))
            elif function == "_rebuild_sparse_tensor":
                layout, parts = _function_of(item.args[0].args[0]), item.args[1]
                count = 2 if layout == "sparse_coo" else 3
                shape, dtype = parts[count].args[0], numpy_type(_tensor_type(parts[count - 1]))
                self.tree.add(
                    key, shape, dtype, partial(self._sparse, layout, parts[:count], shape)
                )
            else:
                kind = "quantised" if function == "_rebuild_qtensor" else "special"
                self.tree.skip(key, f"a {kind} tensor; save it as floats", conceals=True)
        except (TypeError, ValueError, LookupError, AttributeError, RuntimeError):
            self.tree.skip(key, "an array of a type that is not read", conceals=True)
        return True

    def _dense(self, item: Inert) -> torch.Tensor:
        storage, offset, shape, strides = item.args[:4]
        if any(storage.args[5:]):
            raise ValueError("it holds a view of a storage, as only PyTorch 0.3 wrote")
        dtype = _tensor_type(item)
        require_small(self.tree.path, torch.Size(shape).numel() * dtype.itemsize)
        tensor = from_bytes(self.storage(storage.args[2]), dtype).as_strided(shape, strides, offset)
        # Lazy conjugation and negation are stored as flags.
        flags = item.args[-1] if isinstance(item.args[-1], dict) else {}
        tensor = tensor.conj().resolve_conj() if flags.get("conj") else tensor
        return -tensor if flags.get("neg") else tensor

    def _sparse(self, layout: str, parts: tuple[Inert, ...], shape: Any) -> np.ndarray:
        *indices, values = map(self._dense, parts)
        arguments: list[Any] = [*indices, torch.from_numpy(as_array(values)), shape]
        with warnings.catch_warnings(action="ignore"):
            if layout == "sparse_coo":
                tensor = torch.sparse_coo_tensor(*arguments, check_invariants=True)
            else:
                tensor = torch.sparse_compressed_tensor(
                    *arguments, layout=vars(torch)[layout], check_invariants=True
                )
            return as_array(tensor.to_dense())


def _function(item: Inert) -> str:
    return _function_of(item.name)


def _function_of(path: str) -> str:
    return path.rpartition(".")[2]


def _unwrapped(item: Inert) -> Inert:
    """The tensor inside a parameter, or inside a tensor with attributes."""
    if item.name.startswith("torch._utils._rebuild_parameter"):
        item = item.args[0]
    if item.name == "torch._tensor._rebuild_from_type_v2":
        item = item.args[0](*item.args[2])
    return item


def _may_hold_arrays(item: Any) -> bool:
    """Empty containers abound in pickled modules, and must not use up the limit on entries."""
    if isinstance(item, Inert):
        return bool(item.args or item.state or item.items) or "OrderedDict" not in item.name
    return isinstance(item, dict | list | tuple) and bool(item)


def _children(item: Any) -> Iterable[tuple[object, Any]]:
    if isinstance(item, dict):
        for position, (name, child) in enumerate(item.items()):
            yield name if isinstance(name, str | int | float) else position, child
    elif isinstance(item, Inert):
        yield from _children(item.items)
        # Python 2 passed an OrderedDict its pairs as an argument.
        is_pairs = item.name == "collections.OrderedDict" and item.args
        yield from _children(dict(item.args[0]) if is_pairs else item.args)
        yield from _children(item.state if isinstance(item.state, dict | tuple) else [item.state])
    else:
        yield from enumerate(item)


def _type_of(storage: Persistent) -> torch.dtype:
    return _STORAGES.get(_function_of(storage.args[1].name).removesuffix("Storage"), torch.uint8)


def _tensor_type(item: Inert) -> torch.dtype:
    if _function(item) != "_rebuild_tensor_v3":
        return _type_of(item.args[0])
    dtype = vars(torch)[_function_of(item.args[6].name)]
    if not isinstance(dtype, torch.dtype):
        raise TypeError(dtype)
    return dtype


def _numpy_array(item: Inert) -> np.ndarray:
    if _function(item) == "_frombuffer":
        content, dtype, shape, order = item.args
    else:
        shape, dtype, is_fortran, content = item.state[-4:]
        order = "F" if is_fortran else "C"
    return _numpy_values(dtype, content).reshape(shape, order=order)


def _numpy_values(dtype: Inert, content: Any) -> np.ndarray:
    code = dtype.state[1] + dtype.args[0]
    if not re.fullmatch(r"[<>|=][biufcSU]\d+", code):
        raise TypeError(code)
    # Protocol 2 has no bytes, and spells them as a call that encodes text.
    # The result is kept, since many arrays may share it.
    if isinstance(content, Inert):
        content.args = (_as_bytes(content.args[0]) if content.args else b"",)
        content = content.args[0]
    return np.frombuffer(_as_bytes(content), code)


def _as_bytes(content: Any) -> Any:
    return content.encode("latin1") if isinstance(content, str) else content


def _mark_pairs(tree: Tree, root: Any) -> None:
    """Our checkpoints store complex weights as pairs, but a user's network may add real ones."""
    if not isinstance(root, dict) or root.get("format") != CHECKPOINT_FORMAT:
        return
    config = root.get("config", {})
    if not any((config.get(part) or {}).get("_target_") for part in ("network", "module")):
        tree.pairs |= {key for key, entry in tree.items() if entry.could_be_complex_matrix}
