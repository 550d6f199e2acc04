"""The weight matrix in a user's file, and other matrices that ``airfc-solve`` takes."""

import logging
import math
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.errors import InputError, require
from airfc_lightning.files.containers import open_tree
from airfc_lightning.files.tree import Tree, require_small

log = logging.getLogger(__name__)

_SAVE_ALONE = "Save that matrix in a file of its own, as with numpy.save."


@dataclass(frozen=True)
class Weight:
    """W as complex128 ``[n_out, n_in]``, and how it was read, for a summary."""

    matrix: Tensor
    description: str


def read_weight(path: Path, key: str | None = None) -> Tensor:
    """The matrix of :func:`find_weight`."""
    return find_weight(path, key).matrix


def find_weight(
    path: Path,
    key: str | None = None,
    *,
    transpose: bool = False,
    pairs: bool = False,
    longest_side: int | None = None,
) -> Weight:
    """The entry or Keras layer ``key``, or else the file's only matrix.

    Args:
        transpose: The file holds ``[n_in, n_out]``. Keras's own files are known to.
        pairs: The last axis holds real and imaginary parts. Our checkpoints are known to.
        longest_side: A larger weight is refused before it is unpacked.
    """
    tree = open_tree(path)
    key = _only_weight(tree, pairs) if key is None else _checked_key(tree, key)
    entry, pairs = tree[key], pairs or key in tree.pairs
    shape = _shape_of_weight(tree, key, pairs)
    require(
        longest_side is None or max(shape) <= longest_side,
        f"{path} is {'×'.join(map(str, shape))}, and the limit is {longest_side} a side. "
        "convert() splits larger layers into tiles.",
    )
    array = _finite(tree, key)
    notes = ["complex" if entry.is_complex or pairs else "real", *filter(None, [entry.note])]
    if pairs:
        array = array[..., 0] + 1j * array[..., 1]
        notes.append("from real and imaginary pairs")
    if array.ndim == 1:
        array = array[None]
        notes.append(f"a vector taken as one {'column' if transpose else 'row'}")
    if transpose or (tree.is_keras and len(shape) == 2):
        array = array.T
        notes.append("transposed" if transpose else "transposed, as Keras stores [inputs, outputs]")
    elif re.search(r"(^|[./_])(kernel(:\d+)?|vars\.\d+)$", key):
        log.warning(
            f"{key} in {path} is read as [outputs, inputs]. If it is a Keras or Flax kernel, "
            "which is [inputs, outputs], add weight_transpose=true."
        )
    for scale in (f"{key}_scale", f"{key}_scale_inv"):
        if scale in tree and not entry.note:
            log.warning(f"{key} in {path} is read without {scale}. Multiply it in, if it belongs.")
    n_out, n_in = array.shape
    return Weight(
        _complex(array),
        f"{_name(tree, key)} in {path.name}: {n_out} outputs × {n_in} inputs, {', '.join(notes)}",
    )


def read_matrix(path: Path, setting: str) -> Tensor:
    """The only matrix in the file that ``setting`` names, as complex128."""
    tree = open_tree(path)
    found = _candidates(tree, pairs=False)
    require(
        len(found) == 1 and not tree.concealing,
        f"{setting}={path} must hold one matrix, and holds {tree.describe(found)}. {_SAVE_ALONE}",
    )
    shape = tree[found[0]].shape
    require(
        len(shape) == 2,
        f"{setting}={path} has shape {list(shape)}. Save it with two axes, as real or complex "
        "numbers.",
    )
    return _complex(_finite(tree, found[0]))


def _candidates(tree: Tree, pairs: bool) -> list[str]:
    """The entries that could be meant. Biases and scalars count only where nothing else does."""
    shapes = {key: entry.shape for key, entry in tree.items() if key not in tree.aside}
    shapes = {key: shape for key, shape in shapes.items() if shape and all(shape)}
    paired = [key for key in shapes if tree[key].could_be_complex_matrix]
    flat = [key for key, shape in shapes.items() if len(shape) == 2]
    proper = [key for key in flat if min(shapes[key]) > 1]
    if pairs or tree.pairs:
        proper = [key for key in proper if not (paired and shapes[key][1] == 2)]
    matrices = {*proper, *paired}
    return (
        (paired if pairs else [])
        or [key for key in shapes if key in matrices]
        or [key for key, shape in shapes.items() if len(shape) > 2]
        or [key for key in flat if max(shapes[key]) > 1]
        or flat
        or [key for key, shape in shapes.items() if shape[0] > 1]
        or list(shapes)
    )


def _only_weight(tree: Tree, pairs: bool) -> str:
    found = _candidates(tree, pairs)
    held = f"{tree.path} holds {tree.describe(found)}"
    require(bool(found), f"{held}. Save the weight as a plain numeric matrix.")
    choices = " or ".join(_setting(_name(tree, key)) for key in found[:3])
    require(len(found) == 1, f"{held}. Pick the weight, as with {choices}.")
    require(
        not tree.concealing,
        f"{held}. Confirm {choices}, or if the weight is in what is not readable, save it as a "
        "plain numeric matrix.",
    )
    stacks = [key for key, entry in tree.items() if len(entry.shape) > 2]
    stacks = [key for key in stacks if key != found[0] and key not in tree.aside]
    if stacks:
        log.warning(
            f"{found[0]} is taken as the weight, since {stacks[0]} in {tree.path} has more than "
            f"two axes. {choices} confirms it."
        )
    return found[0]


def _checked_key(tree: Tree, key: str) -> str:
    if key in tree:
        return key
    if matrices := tree.layers.get(key):
        require(
            len(matrices) == 1,
            f"weight_key={key} stands for {len(matrices)} arrays in {tree.path}. Pick one, as with "
            f"{' or '.join(map(_setting, matrices[:3]))}.",
        )
        return matrices[0]
    if key in tree.unreadable:
        raise InputError(
            f"{key} in {tree.path} is not readable ({tree.unreadable[key]}). "
            "Save the weight as a plain numeric matrix."
        )
    # The user may have named a cell or a layer, or left out the start of a key.
    wanted = f".{key.replace('/', '.').strip('.').lower()}."
    near = [name for name in tree if wanted in f".{name.lower()}."]
    near.sort(key=lambda name: len(tree[name].shape) < 2)
    advice = f"Try {_setting(near[0])}." if near else "Name one of these."
    raise InputError(
        f"weight_key={key} is not an array in {tree.path}, which holds "
        f"{tree.describe(near or _candidates(tree, pairs=False))}. {advice}"
    )


def _name(tree: Tree, key: str) -> str:
    """The name of the key's layer, if that leads to this array alone."""
    names = (name for name, own in tree.layers.items() if own == [key] and name not in tree)
    return next(names, key)


def _shape_of_weight(tree: Tree, key: str, pairs: bool) -> tuple[int, ...]:
    shape = tree[key].shape
    found = f"{key} in {tree.path} has shape {list(shape)}"
    if pairs:
        require(
            shape[-1:] == (2,) and not tree[key].is_complex,
            f"{found}, and weight_pairs=true needs real numbers with a last axis of 2. Remove it.",
        )
        shape = shape[:-1]
    require(
        pairs or not tree[key].could_be_complex_matrix,
        f"{found}. If its last axis is real and imaginary parts, add weight_pairs=true. "
        "If it is a convolution's two taps, save it reshaped to [outputs, inputs].",
    )
    require(
        len(shape) in (1, 2) and all(shape),
        f"{found}. Save the weight as one matrix, [outputs, inputs].",
    )
    return shape


def _finite(tree: Tree, key: str) -> np.ndarray:
    # Narrow types swell on their way to complex128, so each number counts as a float32 at least.
    require_small(tree.path, 4 * math.prod(tree[key].shape))
    array = tree[key].load()
    require(bool(np.isfinite(array).all()), f"{key} in {tree.path} holds NaN or infinity. Mend it.")
    return array


def _complex(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.complex128, order="C"))


def _setting(key: str) -> str:
    """``weight_key=…``, quoted where Hydra or a shell would take the key for something else."""
    is_plain = re.fullmatch(r"(\d+\.)*[A-Za-z_][\w./:-]*", key, re.ASCII)
    if is_plain and key.lower() not in ("null", "true", "false", "inf", "nan"):
        return f"weight_key={key}"
    return shlex.quote('weight_key="' + key.replace('"', '\\"') + '"')
