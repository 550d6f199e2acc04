"""Measures what each layer is sent, and how much its outputs matter, on a few batches."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.conversion.batches import real_rows, row_chunks, rows_shape, run, token_mask
from airfc_lightning.conversion.constraints import evaluating
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.errors import require
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.layers.wide import moved, wide_anywhere
from airfc_lightning.link.transmitters import Partition
from airfc_lightning.seeding import stream

# With more logits than this, random mixtures of them estimate Q at the same cost.
MAX_PROBES = 32
# With fewer rows than this, or than a tile has inputs, the power on other data is far from P.
LEAST_ROWS = 32
LISTED_LAYERS = 5

Loss = Callable[[Any, Any], Tensor]
Observer = Callable[[nn.Module, Tensor, Tensor], Tensor | None]

logger = logging.getLogger(__name__)


@contextmanager
def observing(model: nn.Module, observers: Mapping[nn.Module, Observer]) -> Iterator[None]:
    """Put ``model`` in evaluation mode for a while, and show layers' inputs and outputs."""

    def hook(observer: Observer, module: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Any:
        return observer(module, (*args, *kwargs.values())[0], output)

    with ExitStack() as hooks, evaluating(model):
        for module, observer in observers.items():
            handle = module.register_forward_hook(partial(hook, observer), with_kwargs=True)
            hooks.callback(handle.remove)
        yield


class _Moments:
    """Sums over the rows of ``[rows, blocks, block]``, less ``shift``.

    Round a shift near the mean nothing cancels, so each product can be in the rows' own precision.
    """

    def __init__(self, is_centred: bool) -> None:
        self.count, self.is_centred = 0, is_centred
        self.shift: Any = 0.0
        self.first: Any = 0.0
        self.second: Any = 0.0

    def add(self, blocks: Tensor) -> None:
        if not len(blocks):
            return
        if self.is_centred and not self.count:
            self.shift = blocks[0] + (blocks - blocks[0]).mean(0)  # Exact for a constant input.
        blocks = blocks - self.shift
        parts = torch.view_as_real(blocks) if blocks.is_complex() else blocks
        # In units of the largest entry, so that the squares stay in float32's range.
        low, high = torch.aminmax(parts)
        scale = float(torch.maximum(-low, high)) or 1.0
        parts.div_(scale)
        self.count += len(blocks)
        self.first += _wide(blocks.sum(0)) * scale
        blocks = blocks.transpose(0, 1)
        self.second += _wide((blocks.mH @ blocks).mT) * (scale * scale)


def calibrate(
    model: nn.Module,
    layers: Mapping[str, tuple[nn.Module, ConvertedLayer]],
    batches: Sequence[Any],
    loss: Loss | None = None,
) -> dict[str, int]:
    """Fill in each converted layer's statistics from its digital layer, and count its rows.

    Args:
        loss: for the task objective, maps ``(outputs, batch)`` to a scalar loss or to the outputs
            that matter. Without it the model's outputs are logits.
    """
    converted = dict(layers.values())
    inputs = {layer: _Moments(is_centred=True) for layer in converted}
    gradients = {layer: _Moments(is_centred=False) for layer in converted}
    tracked: list[tuple[nn.Module, Tensor, Tensor | None]] = []

    def observe(name: str, layer: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
        stand_in, mask, named = converted[layer], token_mask(model, batch, name), dict(kwargs)
        layer_input, *others = args or [named.pop(next(iter(named)))]
        for rows in row_chunks(stand_in, layer_input, mask):
            stand_in.note_calibration(symbols := stand_in.tiling.cut_inputs(rows))
            inputs[layer].add(symbols)
        if stand_in.objective != "task":
            return output
        # The gradient in added zeros is the rows', even if a later layer works in place.
        shape = rows_shape(stand_in, layer_input.detach())
        zeros = output.new_zeros(*shape, stand_in.tiling.shape[0], requires_grad=True)
        tracked.append((layer, zeros, real_rows(mask, shape)))
        return output + stand_in.view.outputs(zeros, layer_input, *others, **named)

    needs_gradients = any(stand_in.objective == "task" for stand_in in converted.values())
    require(loss is None or needs_gradients, 'loss is only used with objective="task". Add that.')
    with observing(model, {}), torch.set_grad_enabled(needs_gradients), ExitStack() as hooks:
        for name, (layer, _) in layers.items():
            hook = partial(observe, name)
            hooks.enter_context(layer.register_forward_hook(hook, with_kwargs=True))
        for number, batch in enumerate(batches):
            outputs = run(model, batch)
            if not tracked:
                continue
            outputs = _logits(outputs) if loss is None else _that_matter(loss(outputs, batch))
            zeros = [zero for _, zero, _ in tracked]
            for probe in _probes(outputs, loss is None, token_mask(model, batch), number):
                found = torch.autograd.grad(probe, zeros, retain_graph=True, materialize_grads=True)
                for (layer, _, is_real), gradient in zip(tracked, found, strict=True):
                    rows = _widened(gradient.reshape(-1, gradient.shape[-1]))
                    rows = rows if is_real is None else rows[is_real]
                    gradients[layer].add(converted[layer].tiling.cut_outputs(rows))
            tracked.clear()

    for name, (layer, stand_in) in layers.items():
        require(
            inputs[layer].count > 0,
            f"The layer {name!r} was never called on the calibration batches, so it would stay "
            "digital: it is unused, or its parent reads its weight directly. Exclude it.",
        )
        _store(name, stand_in, inputs[layer], gradients[layer])
        stand_in.finish_calibration()
    return {name: inputs[layer].count for name, (layer, _) in layers.items()}


def warn_of_few_rows(layers: Mapping[str, ConvertedLayer], rows: Mapping[str, int]) -> None:
    """One warning for the layers whose inputs the calibration cannot have measured."""
    listed = []
    for name, layer in layers.items():
        needed = max(LEAST_ROWS, layer.tiling.inputs.block)
        if rows[name] < needed:
            listed.append(f"{name or 'the model itself'} has {rows[name]} and needs {needed}")
        elif not layer.covariance.any():
            listed.append(f"{name or 'the model itself'} has {rows[name]} that are all the same")
    if listed:
        logger.warning(
            "The calibration is too small, so on other data these layers may radiate far more or "
            "less than their power. In rows of input, %s. Calibrate on more, varied samples, "
            "unless a saved state is loaded next.",
            "; ".join(listed[:LISTED_LAYERS])
            + (f"; and so on for {len(listed)} layers" if listed[LISTED_LAYERS:] else ""),
        )


def _logits(outputs: Any) -> Tensor:
    logits: Tensor = getattr(outputs, "logits", outputs)
    require(
        isinstance(logits, Tensor) and logits.ndim in (2, 3) and not logits.is_complex(),
        "The task objective needs a model that returns real logits [batch, classes] or [batch, "
        "tokens, classes]. Give loss=, or use the activations objective.",
    )
    return logits


def _that_matter(outputs: Any) -> Tensor:
    require(
        isinstance(outputs, Tensor) and outputs.requires_grad,
        "loss(outputs, batch) must return a tensor that depends on the outputs: a scalar loss, or "
        "the outputs that matter. Do not detach it.",
    )
    if outputs.ndim < 2:
        outputs = outputs.reshape(-1, 1)
    return (
        torch.view_as_real(outputs.resolve_conj()).flatten(-2) if outputs.is_complex() else outputs
    )


@cpu_by_default()
def _probes(outputs: Tensor, are_logits: bool, mask: Tensor | None, batch_number: int) -> Tensor:
    """Scalars whose gradients' outer products add up to Q."""
    classes, generator = outputs.shape[-1], stream("probes", batch_number)
    mixtures = torch.eye(min(classes, MAX_PROBES))
    if classes > MAX_PROBES:
        mixtures = torch.randn(MAX_PROBES, classes, generator=generator)
    # A shift of all logits changes no prediction; a lone output has nothing to be shifted against.
    if are_logits and classes > 1:
        mixtures = mixtures - mixtures.mean(1, keepdim=True)
    outputs = _widened(outputs)
    mixed = outputs @ mixtures.to(outputs).mT
    if mask is not None and outputs.shape[:2] == mask.shape and outputs.ndim > 2:
        mixed = mixed[mask]
    elif mask is not None and outputs.shape == mask.shape and not are_logits:
        mixed = (outputs * mask) @ mixtures.to(outputs).mT
    if outputs.ndim > 2:
        # A row reaches several tokens' outputs. Random signs cancel the terms between them.
        mixed = mixed * (2 * torch.randint(2, mixed.shape, generator=generator) - 1).to(mixed)
    return mixed.flatten(0, -2).sum(0)


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _wide(sums: Tensor) -> Tensor:
    return wide_anywhere(sums).to(torch.complex128)


def _store(name: str, stand_in: ConvertedLayer, inputs: _Moments, gradients: _Moments) -> None:
    offset = inputs.first / inputs.count
    mean, device = _wide(inputs.shift) + offset, stand_in.mean.device
    covariance = inputs.second / inputs.count - offset.unsqueeze(-1) * offset.conj().unsqueeze(-2)
    require(bool(covariance.isfinite().all()), f"The inputs of {name!r} hold NaN or infinity.")
    stand_in.mean.copy_(torch.view_as_real(moved(mean, device)))
    covariance = _shrink(covariance, inputs.count, stand_in.transceiver.partition)
    stand_in.covariance.copy_(torch.view_as_real(moved(covariance, device)))
    if gradients.count:
        sensitivity = _shrink(gradients.second / gradients.count, gradients.count)
        stand_in.sensitivity.copy_(torch.view_as_real(moved(sensitivity, device)))


def _shrink(matrix: Tensor, samples: int, partition: Partition | None = None) -> Tensor:
    """Blend in a multiple of I, so that directions which few samples missed do not look dead."""
    size = matrix.shape[-1]
    level = matrix.diagonal(dim1=-2, dim2=-1).real.mean(-1)[:, None, None]
    if partition is not None:  # No transmitter's power may be judged by another's data.
        runs = matrix.diagonal(dim1=-2, dim2=-1).real.split(list(partition.inputs), -1)
        level = torch.cat([own.mean(-1, True).expand_as(own) for own in runs], -1).unsqueeze(-1)
    share = size / (size + samples)
    return (1 - share) * matrix + share * level * torch.eye(size, device=matrix.device)
