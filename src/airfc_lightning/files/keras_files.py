"""What Keras means by the arrays of its HDF5 files: layers' names, optimisers and int8 kernels."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from airfc_lightning.errors import InputError
from airfc_lightning.files.tree import Entry, Tree

VARIABLE = re.compile(r"(^|\.)vars\.\d+$")
"""Keras 3 numbers each layer's variables inside a group named ``vars``."""
_OPTIMISER = re.compile(r"(^|\.)\w*optimizer(_weights)?\.")
_SHARD = re.compile(r"_\d{5}\.weights\.h5$")
# Keras divides by a slice's largest size plus 1e-7, so a slice of almost nothing has no peak.
_SCALE_OF_NOTHING = 1e6


def has_keras_variables(tree: Tree, names: Mapping[str, str]) -> bool:
    """A subclassed model has no group of layers, and a later shard not even names."""
    numbered = [key for key in tree if VARIABLE.search(key)]
    is_in_layers = len(numbered) == len(tree) and any(key.count(".") > 1 for key in numbered)
    return bool(numbered) and (bool(names) or is_in_layers)


def interpret_keras(tree: Tree, names: Mapping[str, str]) -> None:
    """Name the layers, set the optimiser's arrays aside, and scale quantised kernels.

    Args:
        names: the name of each layer, by the key of its ``vars``.
    """
    layers = defaultdict(list)
    for key in tree:
        if _OPTIMISER.search(key):
            tree.aside.add(key)
        else:
            layers[key.rpartition(".")[0]].append(key)
    for group, keys in layers.items():
        matrices = [key for key in keys if len(tree[key].shape) > 1]
        if quantised := [key for key in matrices if tree[key].dtype in (np.int8, np.uint8)]:
            matrices = quantised[:1]
            _scale_kernel(tree, quantised[0], keys)
        # The older format has a group for each layer, by its name.
        name = names.get(group) if VARIABLE.search(keys[0]) else group.rpartition(".")[2]
        if name and matrices:
            tree.layers.setdefault(name, []).extend(matrices)


def _scale_kernel(tree: Tree, key: str, layer: list[str]) -> None:
    """An int8 layer holds a kernel, perhaps a bias, and then scales."""
    scale = f"{key}_scale"
    if VARIABLE.search(key):
        scale = f"{key.rpartition('.')[0]}.{len(layer) - 1}"
        # At a shard's end, the second of two may be a bias whose scales are in the next shard.
        is_whole = len(layer) == 3 or (len(layer) == 2 and not _SHARD.search(tree.path.name))
        scale = scale if is_whole and key.endswith(".0") else ""
    tree.aside |= set(layer) - {key}
    load = partial(_scaled, f"{key} in {tree.path}", tree[key], tree.get(scale), len(layer) == 3)
    tree.put(key, replace(tree[key], load=load, note="scaled from int8"))


def _scaled(name: str, kernel: Entry, scales: Entry | None, has_bias: bool) -> np.ndarray:
    """Dense layers scale each column to a peak of 127, and embeddings each row.

    The peaks tell these apart, and tell both from kernels that pack two numbers into a byte.
    """
    fits = []
    if scales and len(kernel.shape) == 2 and math.prod(scales.shape) in kernel.shape:
        values, scale = kernel.load().astype(np.float32), scales.load().ravel()
        for axis in (0, 1) if (scale > 0).all() else ():
            peaks = np.abs(values).max(axis)
            if len(peaks) == len(scale) and ((peaks >= 126) | (scale > _SCALE_OF_NOTHING)).all():
                fits.append(values / np.expand_dims(scale, axis))
    if not fits or not (has_bias or np.array_equal(fits[0], fits[-1])):
        raise InputError(
            f"{name} is quantised, and the file does not show plain int8 scales for it. "
            "Save the weights before model.quantize(), or in int8 without shards."
        )
    return fits[0]
