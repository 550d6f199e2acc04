"""Any file of arrays as a :class:`Tree`, recognised by its content.

Sizes are checked before anything is unpacked, and no reader runs code from a file.
"""

import zipfile
from collections.abc import Callable
from pathlib import Path

from airfc_lightning.errors import InputError, require
from airfc_lightning.files.csv_matrix import read_csv_matrix
from airfc_lightning.files.matlab import BYTE_ORDERS, read_mat, read_mat4
from airfc_lightning.files.numpy_files import read_npy, read_npz
from airfc_lightning.files.safetensors_file import read_safetensors
from airfc_lightning.files.torch_files import LEGACY_MAGIC, read_legacy_torch, read_torch
from airfc_lightning.files.tree import Tree, refusing_damage, require_small
from airfc_lightning.files.versions import SOLUTION_VERSION, VERSION_KEY, require_readable

Reader = Callable[[Tree], None]

_TEXT_ENDINGS = (".csv", ".tsv", ".txt")
_FORMATS = "NumPy, MATLAB, HDF5, Keras, PyTorch, safetensors or CSV (named .csv)"


def open_tree(path: Path) -> Tree:
    """List what the file holds. Arrays are unpacked when they are loaded."""
    require(path.is_file(), f"{path} is not a file. Check the path.")
    require_small(path, path.stat().st_size)
    tree = Tree(path)
    with refusing_damage(path):
        _reader(path)(tree)
    if VERSION_KEY in tree and set(tree[VERSION_KEY].shape) <= {1}:
        require_readable(path, tree[VERSION_KEY].load().item(), SOLUTION_VERSION)
        tree.remove(VERSION_KEY)
    tree.pairs |= {key for key in tree if _is_of_complex_layer(tree, key)}
    return tree


def _is_of_complex_layer(tree: Tree, key: str) -> bool:
    """The bias of a ``ComplexLinear`` is pairs too, and that of a two-tap convolution is not."""
    if not key.endswith("weight") or not tree[key].could_be_complex_matrix:
        return False
    bias = tree.get(key.removesuffix("weight") + "bias")
    return bias is not None and bias.shape == (tree[key].shape[0], 2)


def _reader(path: Path) -> Reader:
    import h5py

    from airfc_lightning.files.hdf5 import read_hdf5

    with path.open("rb") as file:
        start = file.read(128)
    require(bool(start), f"{path} is empty. Save it again.")
    if start.startswith(b"\x93NUMPY"):
        return read_npy
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return _archive_reader(path)
    if start[126:] in BYTE_ORDERS and start[124:126] in (b"\0\1", b"\1\0"):
        return read_mat
    if h5py.is_hdf5(path):
        return read_hdf5
    if start[8:9] == b"{" and start[5:8] == bytes(3):
        return read_safetensors
    if start.startswith(b"\x80") and LEGACY_MAGIC in start[:32]:
        return read_legacy_torch
    _refuse_relatives(path, start)
    if path.suffix.lower() in _TEXT_ENDINGS:
        return _read_text
    # Version 4 has no signature, but begins with a small integer.
    if path.suffix.lower() == ".mat" and 0 in start[:4]:
        return read_mat4
    raise InputError(f"{path} is damaged, or is none of {_FORMATS}. Save it as one of these.")


def _read_text(tree: Tree) -> None:
    matrix = read_csv_matrix(tree.path)
    tree.add_array("", matrix if matrix.imag.any() else matrix.real)


def _archive_reader(path: Path) -> Reader:
    from airfc_lightning.files.hdf5 import KERAS_MEMBER, read_keras_archive

    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    require(
        not any(name.endswith("/constants.pkl") for name in names),
        f"{path} is a TorchScript program, which is not run. Save its weights with: "
        "torch.save(torch.jit.load(FILE).state_dict(), 'weights.pt')",
    )
    if any(name.endswith("/data.pkl") for name in names):
        return read_torch
    if KERAS_MEMBER in names:
        return read_keras_archive
    require(
        not names or any(name.endswith(".npy") for name in names),
        f"{path} is a zip archive of other files. Unpack it, and name the one that you need.",
    )
    return read_npz


def _refuse_relatives(path: Path, start: bytes) -> None:
    """Name the formats that are often taken for one that we read."""
    is_text_ending = path.suffix.lower() in _TEXT_ENDINGS
    if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")) and not is_text_ending:
        kind = "binary" if start.startswith(b"Octave") else "text"
        raise InputError(
            f"{path} is in Octave's own {kind} format. In Octave, save it with: save -v7 FILE.mat"
        )
    require(
        not start.startswith(b"version https://git-lfs"),
        f"{path} is a Git LFS pointer, not the data. Fetch that with: git lfs pull",
    )
    require(
        not start.startswith((b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5")),
        f"{path} is a Python pickle, which is not run. Save its arrays with numpy.savez.",
    )
    require(
        not path.name.endswith(".weights.json"),
        f"{path} only lists Keras's shards. Name the .weights.h5 file that it gives for the layer.",
    )
    require(not start.startswith(b"\x1f\x8b"), f"{path} is compressed with gzip. Unpack it first.")
