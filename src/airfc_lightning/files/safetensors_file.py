"""``.safetensors``: a JSON header, then the tensors' bytes."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import torch

from airfc_lightning.files.tensors import as_array, from_bytes, numpy_type
from airfc_lightning.files.tree import Tree

_MAX_HEADER_BYTES = 2**25
_TYPES = {
    "BOOL": torch.bool,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F32": torch.float32,
    "F64": torch.float64,
    "C64": torch.complex64,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E5M2": torch.float8_e5m2,
    **{f"I{bits}": getattr(torch, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"U{bits}": getattr(torch, f"uint{bits}") for bits in (8, 16, 32, 64)},
}


def read_safetensors(tree: Tree) -> None:
    """Read the header here, since the library refuses a whole file for one type that it lacks."""
    with tree.path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        if length > _MAX_HEADER_BYTES:
            raise ValueError("its header is past the limit")
        header = json.loads(file.read(length))
    header.pop("__metadata__", None)
    file_size = tree.path.stat().st_size
    for key, entry in header.items():
        tree.visit(key, 0)
        start, end = (8 + length + offset for offset in entry["data_offsets"])
        if not 8 + length <= start <= end <= file_size:
            raise ValueError("it ends too early")
        if dtype := _TYPES.get(entry["dtype"]):
            read = partial(_read, tree.path, start, end, dtype, entry["shape"])
            tree.add(key, entry["shape"], numpy_type(dtype), read)
        else:
            tree.skip(key, f"of type {entry['dtype']}", conceals=len(entry["shape"]) > 1)


def _read(path: Path, start: int, end: int, dtype: torch.dtype, shape: list[int]) -> np.ndarray:
    with path.open("rb") as file:
        file.seek(start)
        return as_array(from_bytes(file.read(end - start), dtype).reshape(shape))
