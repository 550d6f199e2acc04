"""Named numeric arrays from ``.npy``, ``.npz``, ``.mat``, ``.csv``, ``.pt`` and ``.safetensors``.

Sizes are checked before anything is unpacked, and no reader runs code from a file.
"""

import math
import pickle
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.files.csv_matrix import read_csv_matrix
from airfc_lightning.files.versions import SOLUTION_VERSION, VERSION_KEY, require_readable

MAX_UNPACKED_BYTES = 2**30

Arrays = dict[str, np.ndarray]


def read_arrays(path: Path) -> Arrays:
    """Every numeric array in the file, by name, with axes as its author indexed them."""
    require(path.is_file(), f"{path} is not a file. Check the path.")
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path} has an unknown ending. Use one of {', '.join(_READERS)}.")
    _require_small(path, path.stat().st_size)
    try:
        found = reader(path)
    except InputError:
        raise
    except Exception as error:  # Each library has its own ways to fail on a damaged file.
        raise InputError(
            f"{path} is damaged or is no {path.suffix} file ({first_line(error)}). Save it again."
        ) from error
    arrays = {name: array for name, array in found.items() if array.dtype.kind in "biufc"}
    if VERSION_KEY in arrays and arrays[VERSION_KEY].size == 1:
        require_readable(path, arrays.pop(VERSION_KEY).item(), SOLUTION_VERSION)
    return arrays


def describe(arrays: Arrays) -> str:
    """What a file holds, for an error message."""
    names = [f"{name} {list(array.shape)}" for name, array in arrays.items()]
    return ", ".join(names[:20] + ["…"] * (len(names) > 20)) or "no numeric array"


def load_tensors(path: Path) -> Any:
    """``torch.load`` for files from anywhere: tensors and plain types only."""
    if zipfile.is_zipfile(path):
        _require_small_archive(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds pickled objects or is damaged, and was not run. "
            "Save tensors and plain types only, such as a state_dict."
        ) from error


def _require_small(path: Path, size: int) -> None:
    require(
        size <= MAX_UNPACKED_BYTES,
        f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB. "
        "Save only the arrays that are needed, or split the file.",
    )


def _require_small_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        _require_small(path, sum(member.file_size for member in archive.infolist()))


def _read_npy_stream(path: Path, file: BinaryIO | Any) -> np.ndarray:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    require(
        not dtype.hasobject,
        f"{path} holds Python objects, which are not run. Save plain numeric arrays.",
    )
    _require_small(path, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _read_npy(path: Path) -> Arrays:
    with path.open("rb") as file:
        return {path.stem: _read_npy_stream(path, file)}


def _read_npz(path: Path) -> Arrays:
    _require_small_archive(path)
    with zipfile.ZipFile(path) as archive:
        return {
            name.removesuffix(".npy"): _read_npy_stream(path, archive.open(name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }


def _read_mat(path: Path) -> Arrays:
    import h5py
    import scipy.io
    import scipy.sparse

    if h5py.is_hdf5(path):
        return _read_hdf5_mat(path)
    _require_small(path, _unpacked_mat_size(path))
    # Cells and structs are skipped unread: their headers do not tell their size.
    wanted = {
        name: shape
        for name, shape, kind in scipy.io.whosmat(path)
        if kind not in ("cell", "struct", "object", "char", "function", "opaque", "unknown")
    }
    _require_small(path, 8 * sum(math.prod(shape) for shape in wanted.values()))
    loaded = scipy.io.loadmat(path, variable_names=list(wanted))
    return {
        name: loaded[name].toarray() if scipy.sparse.issparse(loaded[name]) else loaded[name]
        for name in wanted
    }


def _unpacked_mat_size(path: Path) -> int:
    """The sum of the sizes that the variables of a version 5 to 7 file declare."""
    compressed_type, total = 15, 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == compressed_type:
                inner_tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
                size = struct.unpack(f"{order}II", inner_tag)[1]
            total += size
            file.seek(end)
    return total


def _read_hdf5_mat(path: Path) -> Arrays:
    import h5py

    with h5py.File(path, "r") as file:
        # Links and external storage could reach into other files.
        own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        datasets = {
            name: item
            for name in own
            if isinstance(item := file[name], h5py.Dataset)
            and not (item.external or item.is_virtual)
            and item.attrs.get("MATLAB_class") not in (b"char", b"cell")
        }
        _require_small(path, sum(dataset.nbytes for dataset in datasets.values()))
        arrays = {name: np.asarray(dataset[()]) for name, dataset in datasets.items()}
    # MATLAB writes column-major, so HDF5 shows the axes in reverse.
    return {
        name: (array["real"] + 1j * array["imag"] if array.dtype.names else array).T
        for name, array in arrays.items()
        if array.dtype.names in (None, ("real", "imag"))
    }


def _named_tensors(item: object, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(item, torch.Tensor):
        tensor = item.detach().to_dense().resolve_conj()
        yield name, (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    elif isinstance(item, Mapping):
        for key, value in item.items():
            yield from _named_tensors(value, f"{name}.{key}" if name else str(key))


def _read_pt(path: Path) -> Arrays:
    return {name or path.stem: array for name, array in _named_tensors(load_tensors(path), "")}


def _read_safetensors(path: Path) -> Arrays:
    from safetensors.torch import load_file

    return dict(_named_tensors(load_file(path), ""))


_READERS: dict[str, Callable[[Path], Arrays]] = {
    ".npy": _read_npy,
    ".npz": _read_npz,
    ".mat": _read_mat,
    ".csv": lambda path: {path.stem: read_csv_matrix(path)},
    ".pt": _read_pt,
    ".pth": _read_pt,
    ".ckpt": _read_pt,
    ".safetensors": _read_safetensors,
}
