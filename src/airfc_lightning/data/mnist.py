"""MNIST and Fashion-MNIST: on disk, downloaded, or the samples in this package."""

import hashlib
import logging
import socket
import tempfile
from dataclasses import dataclass
from functools import cache
from http.client import HTTPException
from importlib.resources import files
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock

from airfc_lightning.data.idx import parse_idx, read_idx_bytes
from airfc_lightning.data.image_set import ImageSet, Labelled
from airfc_lightning.errors import InputError, first_line, require

DOWNLOAD_TIMEOUT_S = 10
FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """A published set: torchvision's name for it, and the MD5 of each of ``FILES``, unpacked."""

    folder: str
    classes: tuple[str, ...]
    checksums: tuple[str, ...]


SOURCES = {
    "mnist": Source(
        "MNIST",
        tuple("0123456789"),
        (
            "6bbc9ace898e44ae57da46a324031adb",
            "a25bea736e30d166cdddb491f175f624",
            "2646ac647ad5339dbf082846283269ea",
            "27ae3e4e09519cfbb04c329615203637",
        ),
    ),
    "fashion_mnist": Source(
        "FashionMNIST",
        (
            "top",
            "trouser",
            "pullover",
            "dress",
            "coat",
            "sandal",
            "shirt",
            "sneaker",
            "bag",
            "boot",
        ),
        (
            "f4a8712d7a061bf5bd6d2ca38dc4d50a",
            "9018921c3c673c538a1fc5bad174d6f9",
            "8181f5470baa50b63fa0f6fddb340f0a",
            "15d484375f8d13e6eb1aabb0c3f46965",
        ),
    ),
}


@cache
def load_sample(name: str) -> ImageSet:
    """The bundled sample of the set ``name``."""
    with (
        (files(__package__) / "samples" / f"{name}.npz").open("rb") as file,
        np.load(file) as found,
    ):
        return _image_set(f"{name}_sample", SOURCES[name], [found[part] for part in FILES])


def is_on_disk(name: str, root: Path) -> bool:
    """Whether ``root`` holds all four files of the set."""
    return all(_locate(SOURCES[name], root))


def load_full(name: str, root: Path, mirror: str | None = None) -> ImageSet:
    """The full set from ``root``, after downloading it there if it is missing."""
    source = SOURCES[name]
    if not is_on_disk(name, root):
        _download(source, root, mirror)
    paths = [path for path in _locate(source, root) if path]
    return _read(name, tuple((path, path.stat().st_mtime_ns) for path in paths))


def _locate(source: Source, root: Path) -> list[Path | None]:
    def find(folder: Path, name: str) -> Path | None:
        spellings = (name, name.replace("-idx", ".idx"))
        # Some unpackers put each file in a folder of the same name.
        options = [
            folder / parent / f"{spelling}{ending}"
            for parent in ("", *spellings)
            for spelling in spellings
            for ending in ("", ".gz")
        ]
        return next((path for path in options if path.is_file()), None)

    folders = (root / source.folder / "raw", root / source.folder, root / "raw", root)
    found = ([find(folder, name) for name in FILES] for folder in folders)
    return next((paths for paths in found if all(paths)), [None])


@cache
def _read(name: str, dated_paths: tuple[tuple[Path, int], ...]) -> ImageSet:
    paths = [path for path, _ in dated_paths]
    arrays, strangers = _parse(SOURCES[name], paths)
    if strangers:
        logger.warning("%s differs from the published %s.", strangers[0], SOURCES[name].folder)
    return _image_set(name, SOURCES[name], arrays)


def _parse(source: Source, paths: list[Path]) -> tuple[list[np.ndarray], list[Path]]:
    """The four arrays, and the files among them that are sound but not the published ones."""
    arrays, strangers = [], []
    for path, name, expected in zip(paths, FILES, source.checksums, strict=True):
        content = read_idx_bytes(path)
        arrays.append(parse_idx(path, content, axes=3 if "images" in name else 1))
        checksum = hashlib.md5(content, usedforsecurity=False).hexdigest()
        for other in SOURCES.values():
            require(
                other is source or checksum not in other.checksums,
                f"{path} is a {other.folder} file, and {source.folder} was asked for. "
                "Change data or data.root.",
            )
        if checksum != expected:
            strangers.append(path)
    for images, labels, path in zip(arrays[::2], arrays[1::2], paths[1::2], strict=True):
        require(
            len(images) == len(labels) and labels.max() < len(source.classes),
            f"The labels in {path} do not fit the images beside it. Fetch both again.",
        )
    require(
        arrays[0].shape[1:] == arrays[2].shape[1:], f"The images in {paths[2]} have another size."
    )
    return arrays, strangers


def _image_set(name: str, source: Source, arrays: list[np.ndarray]) -> ImageSet:
    train, test = (
        Labelled(torch.from_numpy(images).unsqueeze(1), torch.from_numpy(labels).long())
        for images, labels in zip(arrays[::2], arrays[1::2], strict=True)
    )
    return ImageSet(name, train, test, source.classes)


def _download(source: Source, root: Path, mirror: str | None) -> None:
    from torchvision import datasets

    target = root / source.folder / "raw"
    mirrors = [mirror] if mirror else getattr(datasets, source.folder).mirrors
    cause = ""
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / f".{source.folder}.lock"):
            for address in mirrors:
                if all(_locate(source, root)):
                    return None
                try:
                    return _fetch(source, address, target)
                except (OSError, HTTPException, RuntimeError, ValueError) as error:
                    reason = "damaged files" if isinstance(error, InputError) else first_line(error)
                    cause = f"{address}: {reason}"
    except OSError as error:
        cause = first_line(error)
    raise InputError(
        f"{source.folder} is not in data.root and could not be downloaded ({cause}). Put "
        f"{', '.join(f'{name}.gz' for name in FILES)} into {target} by hand, or set data.mirror."
    )


def _fetch(source: Source, mirror: str, target: Path) -> None:
    """Download all four files beside ``target``, and move them in only once all are sound."""
    from torchvision.datasets.utils import download_url

    earlier_timeout = socket.getdefaulttimeout()
    # torchvision sets no timeout, and would wait for ever on a silent server.
    socket.setdefaulttimeout(DOWNLOAD_TIMEOUT_S)
    try:
        with tempfile.TemporaryDirectory(prefix=".download-", dir=target.parents[1]) as scratch:
            paths = [Path(scratch, f"{name}.gz") for name in FILES]
            for path in paths:
                download_url(f"{mirror.rstrip('/')}/{path.name}", scratch, path.name)
                read_idx_bytes(path)
            _parse(source, paths)
            target.mkdir(parents=True, exist_ok=True)
            for path in paths:
                path.replace(target / path.name)
    finally:
        socket.setdefaulttimeout(earlier_timeout)
