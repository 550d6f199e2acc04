"""The forms that a user's batches take, and the rows in them that are not padding."""

import inspect
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import register_pytree_node, tree_leaves, tree_map_only

from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.views import ConvolutionView
from airfc_lightning.errors import InputError
from airfc_lightning.layers.precision import as_complex

# Entries of a layer's rows that are worked on at once.
CHUNK_ENTRIES = 2**22
# The layers of an encoder-decoder that see source tokens: the encoder's, and the keys and values
# of cross-attention.
_SEES_SOURCE = re.compile(
    r"(^|\.)encoder\.|(EncDecAttention|encoder_attn|cross_?att).*\.(k|v|k_proj|v_proj|key|value)$"
)

Batches = Tensor | Iterable[Any]

logger = logging.getLogger(__name__)


class Inputs(tuple[Any, ...]):
    """One batch for a model that takes several positional inputs.

    A plain tuple is read as ``(inputs, labels)``, and its first item may be one of these.

    Args:
        *inputs: the arguments of the model's ``forward``, in order.

    Example:
        >>> batches = [Inputs(torch.randn(64, 8), torch.randn(64, 3))]
    """

    def __new__(cls, *inputs: Any) -> Self:
        return super().__new__(cls, inputs)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)


register_pytree_node(Inputs, lambda own: (list(own), None), lambda items, _: Inputs(*items))


def each_batch(batches: Batches) -> Iterable[Any]:
    """A lone tensor, dict, ``Inputs`` or ``(inputs, labels)`` is one batch."""
    is_lone = isinstance(batches, Tensor | Mapping | Inputs) or _is_pair(batches)
    return [batches] if is_lone else batches


def batches_for(model: nn.Module, batches: Batches) -> Iterator[Any]:
    """``each_batch``, which also says if the model may want more of a batch than its first item."""
    for number, batch in enumerate(each_batch(batches)):
        if number == 0:
            is_split = isinstance(batches, tuple) and batch is not batches and len(batches) == 2
            has_more = is_split if isinstance(batch, Tensor) else len(batch) > 1
            _check_arguments(model, _inputs(batch), has_more)
        yield batch


def _check_arguments(model: nn.Module, inputs: Any, has_more: bool) -> None:
    if isinstance(inputs, Mapping):
        return
    try:
        signature = inspect.signature(model.forward)
    except ValueError:  # A traced model has none.
        return
    way_out = "Give each batch as Inputs(first, second), or as a dict of keyword arguments."
    try:
        signature.bind(*(inputs if isinstance(inputs, Inputs) else [inputs]))
    except TypeError as error:
        raise InputError(
            f"{type(model).__name__}.forward cannot take a batch's inputs ({error}). {way_out}"
        ) from error
    for second in list(signature.parameters.values())[1:2]:
        could_be_input = second.default is None or isinstance(second.default, Tensor)
        is_open = (
            could_be_input and second.kind != second.KEYWORD_ONLY and "label" not in second.name
        )
        if has_more and is_open and not isinstance(inputs, Inputs):
            logger.warning(
                "The second item of the tuple is not passed to %s.forward as %r. Is it an input? "
                "%s If it is not, wrap the first alone in Inputs.",
                *(type(model).__name__, second.name, way_out),
            )


def inputs_of(batch: Any) -> Tensor:
    """The tensor whose first axis counts a batch's samples."""
    if isinstance(batch, Mapping):
        return next(value for value in batch.values() if isinstance(value, Tensor))
    return batch if isinstance(batch, Tensor) else inputs_of(batch[0])


def run(model: nn.Module, batch: Any) -> Any:
    """Call the model on a tensor, on the first item of ``(inputs, labels)``, or on keywords."""
    inputs = _inputs(batch)
    if isinstance(inputs, Inputs):
        return model(*inputs)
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
    return batch if isinstance(batch, Tensor | Mapping | Inputs) else batch[0]


def _is_batch_of_patches(layer: ConvertedLayer, inputs: Tensor) -> bool:
    return isinstance(layer.view, ConvolutionView) and inputs.ndim == len(layer.view.spans) + 2


def _is_pair(items: Any) -> bool:
    """Whether these are inputs and their labels, and not two batches of inputs."""
    if not (isinstance(items, tuple | list) and len(items) == 2 and isinstance(items[1], Tensor)):
        return False
    inputs, labels = items
    if not isinstance(inputs, Tensor):
        return isinstance(inputs, Mapping | Inputs)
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
