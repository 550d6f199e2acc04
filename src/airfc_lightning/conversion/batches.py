"""The forms that a user's batches take, and the rows in them that are not padding."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.views import ConvolutionView
from airfc_lightning.layers.precision import as_complex

# Entries of a layer's rows that are worked on at once.
CHUNK_ENTRIES = 2**22
# The layers of an encoder-decoder that see source tokens: the encoder's, and the keys and values
# of cross-attention.
_SEES_SOURCE = re.compile(
    r"(^|\.)encoder\.|(EncDecAttention|encoder_attn|cross_?att).*\.(k|v|k_proj|v_proj|key|value)$"
)

Batches = Tensor | Iterable[Any]


def each_batch(batches: Batches) -> Iterable[Any]:
    """A lone tensor, dict or ``(inputs, labels)`` is one batch."""
    return [batches] if isinstance(batches, Tensor | Mapping) or _is_pair(batches) else batches


def inputs_of(batch: Any) -> Tensor:
    """The tensor whose first axis counts a batch's samples."""
    if isinstance(batch, Mapping):
        return next(value for value in batch.values() if isinstance(value, Tensor))
    return batch if isinstance(batch, Tensor) else inputs_of(batch[0])


def run(model: nn.Module, batch: Any) -> Any:
    """Call the model on a tensor, on the first item of ``(inputs, labels)``, or on keywords."""
    inputs = _inputs(batch)
    return model(**inputs) if isinstance(inputs, Mapping) else model(inputs)


def token_mask(model: nn.Module, batch: Any, layer_name: str = "") -> Tensor | None:
    """Which tokens are real, ``[batch, tokens]``, at a layer or else at the model's output."""
    inputs = _inputs(batch)
    if not isinstance(inputs, Mapping):
        return None
    mask = inputs.get("attention_mask")
    has_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
    if (has_decoder or "decoder_input_ids" in inputs) and not _SEES_SOURCE.search(layer_name):
        mask = inputs.get("decoder_attention_mask")
        if mask is None and isinstance(labels := inputs.get("labels"), Tensor):
            mask = labels != -100
    return mask != 0 if isinstance(mask, Tensor) and mask.ndim == 2 else None


def real_rows(mask: Tensor | None, shape: tuple[int, ...]) -> Tensor | None:
    """The mask, flat, for rows with these leading axes; ``None`` if they are not its tokens."""
    if mask is None:
        return None
    if shape in (mask.shape, (mask.numel(),)):
        return mask.flatten()
    return mask.mT.flatten() if shape == mask.mT.shape else None


def rows_shape(layer: ConvertedLayer, inputs: Tensor) -> torch.Size:
    """The leading axes of the rows that a layer makes of ``inputs``."""
    if _is_batch_of_patches(layer, inputs):
        return torch.Size([len(inputs), *layer.view.rows(inputs[:1]).shape[1:-1]])
    return layer.view.rows(inputs).shape[:-1]


def row_chunks(
    layer: ConvertedLayer, inputs: Tensor, mask: Tensor | None = None
) -> Iterator[Tensor]:
    """A call's rows without the padding, ``[rows, n_in]`` at a time, in the layer's precision."""
    inputs, shape = inputs.detach(), rows_shape(layer, inputs.detach())
    step = max(CHUNK_ENTRIES // (layer.tiling.shape[1] * layer.tiling.groups), 1)
    parts: Iterable[Tensor] = [inputs]
    if _is_batch_of_patches(layer, inputs):  # Patches are many times the size of their images.
        parts = inputs.split(max(step // shape[1:].numel(), 1))
    is_real, first = real_rows(mask, shape), 0
    for part in parts:
        wide = part.to(layer.mean.dtype) if layer.tiling.is_real else as_complex(part, layer.mean)
        rows = layer.view.rows(wide)
        for chunk in rows.reshape(-1, rows.shape[-1]).split(step):
            kept = chunk if is_real is None else chunk[is_real[first : first + len(chunk)]]
            first += len(chunk)
            if len(kept):
                yield kept


def _inputs(batch: Any) -> Any:
    return batch if isinstance(batch, Tensor | Mapping) else batch[0]


def _is_batch_of_patches(layer: ConvertedLayer, inputs: Tensor) -> bool:
    return isinstance(layer.view, ConvolutionView) and inputs.ndim == len(layer.view.spans) + 2


def _is_pair(items: Any) -> bool:
    """Whether these are inputs and their labels, and not two batches of inputs."""
    if not (isinstance(items, tuple | list) and len(items) == 2 and isinstance(items[1], Tensor)):
        return False
    inputs, labels = items
    if not isinstance(inputs, Tensor):
        return isinstance(inputs, Mapping)
    if inputs.shape[:1] != labels.shape[:1]:
        return False
    if inputs.ndim != labels.ndim or inputs.dtype != labels.dtype:
        return True
    # Batches may differ in their tokens or their images' size, but not in features or channels.
    if inputs.ndim == 3:
        return isinstance(items, tuple) and inputs.shape[2] != labels.shape[2]
    has_features = inputs.is_floating_point() or inputs.is_complex()
    return has_features and inputs.shape[1:2] != labels.shape[1:2]


def samples_in(batch: Any) -> int:
    """The length of a batch's first tensor, however it is nested."""
    leaves = tree_leaves(dict(batch) if isinstance(batch, Mapping) else batch)
    first = next(filter(torch.is_tensor, leaves), None)
    return len(first) if first is not None and first.ndim else 1


def in_precision(batch: Any, dtype: torch.dtype) -> Any:
    """The batch with its floating-point tensors in ``dtype``."""
    plain = dict(batch) if isinstance(batch, Mapping) else batch
    return tree_map_only(
        Tensor, lambda own: own.to(dtype) if own.is_floating_point() else own, plain
    )
