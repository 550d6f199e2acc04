"""Measures what each layer is sent, and how much its outputs matter, on a few batches."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.errors import require
from airfc_lightning.models.converted import ConvertedLayer
from airfc_lightning.seeding import stream

# With more logits than this, random mixtures of them estimate Q at the same cost.
MAX_PROBES = 32

Batches = Tensor | Iterable[Any]
Observer = Callable[[nn.Module, Tensor, Tensor], Tensor | None]


def each_batch(batches: Batches) -> Iterable[Any]:
    """A lone tensor is one batch."""
    return [batches] if isinstance(batches, Tensor) else batches


def inputs_of(batch: Any) -> Tensor:
    """The tensor whose first axis counts a batch's samples."""
    if isinstance(batch, Mapping):
        return next(iter(batch.values()))
    return batch if isinstance(batch, Tensor) else batch[0]


def run(model: nn.Module, batch: Any) -> Any:
    """Call the model on a tensor, on the first item of ``(inputs, labels)``, or on keywords."""
    return model(**batch) if isinstance(batch, Mapping) else model(inputs_of(batch))


@contextmanager
def observing(model: nn.Module, observers: Mapping[nn.Module, Observer]) -> Iterator[None]:
    """Put ``model`` in evaluation mode for a while, and show layers' inputs and outputs."""
    modes = {module: module.training for module in model.modules()}

    def hook(observer: Observer, module: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Any:
        return observer(module, (*args, *kwargs.values())[0], output)

    with ExitStack() as hooks:
        for module, observer in observers.items():
            handle = module.register_forward_hook(partial(hook, observer), with_kwargs=True)
            hooks.callback(handle.remove)
        try:
            model.eval()
            yield
        finally:
            for module, training in modes.items():
                module.training = training


class _Moments:
    """Sums over the rows of ``[rows, blocks, block]``."""

    def __init__(self) -> None:
        self.count = 0
        self.first: Any = 0.0
        self.second: Any = 0.0

    def add(self, blocks: Tensor) -> None:
        blocks = blocks.detach().flatten(0, -3) if blocks.ndim > 2 else blocks.detach()[None]
        blocks = blocks.to(torch.complex128).transpose(0, 1)
        self.count += blocks.shape[1]
        self.first += blocks.sum(1)
        self.second += blocks.mT @ blocks.conj()


def calibrate(
    model: nn.Module, layers: Mapping[str, tuple[nn.Module, ConvertedLayer]], batches: Sequence[Any]
) -> None:
    """Fill in each converted layer's statistics from its digital layer in ``model``."""
    converted = dict(layers.values())
    inputs = {layer: _Moments() for layer in converted}
    gradients = {layer: _Moments() for layer in converted}
    tracked: list[tuple[nn.Module, Tensor]] = []

    def observe(layer: nn.Module, layer_input: Tensor, output: Tensor) -> Tensor:
        stand_in = converted[layer]
        inputs[layer].add(stand_in.symbols(layer_input.detach()))
        if stand_in.objective != "task":
            return output
        # The gradient in an added zero is the output's, even if a later layer works in place.
        tracked.append((layer, torch.zeros_like(output, requires_grad=True)))
        return output + tracked[-1][1]

    needs_gradients = any(stand_in.objective == "task" for stand_in in converted.values())
    with (
        observing(model, dict.fromkeys(converted, observe)),
        torch.set_grad_enabled(needs_gradients),
    ):
        for number, batch in enumerate(batches):
            logits = run(model, batch)
            for probe in _probes(logits, number) if tracked else ():
                zeros = [zero for _, zero in tracked]
                found = torch.autograd.grad(probe, zeros, retain_graph=True, materialize_grads=True)
                for (layer, _), gradient in zip(tracked, found, strict=True):
                    rows = gradient.movedim(converted[layer].view.feature_axis, -1)
                    gradients[layer].add(converted[layer].tiling.cut_outputs(rows))
            tracked.clear()

    for name, (layer, stand_in) in layers.items():
        require(
            inputs[layer].count > 0,
            f"The layer {name!r} was never called on the calibration batches, so it would stay "
            "digital: it is unused, or its parent reads its weight directly. Exclude it.",
        )
        _store(name, stand_in, inputs[layer], gradients[layer])


def _probes(logits: Any, batch_number: int) -> Tensor:
    """Scalars whose gradients' outer products add up to Q."""
    logits = getattr(logits, "logits", logits)
    require(
        isinstance(logits, Tensor) and logits.ndim == 2 and not logits.is_complex(),
        "The task objective needs a model that returns real logits [batch, classes]. "
        "Use the activations objective.",
    )
    classes = logits.shape[1]
    # A shift of all logits changes no prediction; a lone output has nothing to be shifted against.
    totals = (logits - logits.mean(1, keepdim=True) if classes > 1 else logits).sum(0)
    if classes <= MAX_PROBES:
        return totals
    mixtures = torch.randn(MAX_PROBES, classes, generator=stream("probes", batch_number))
    return mixtures.to(totals) @ totals


def _store(name: str, stand_in: ConvertedLayer, inputs: _Moments, gradients: _Moments) -> None:
    mean = inputs.first / inputs.count
    covariance = inputs.second / inputs.count - mean.unsqueeze(-1) * mean.conj().unsqueeze(-2)
    require(bool(covariance.isfinite().all()), f"The inputs of {name!r} hold NaN or infinity.")
    stand_in.mean.copy_(torch.view_as_real(mean))
    stand_in.covariance.copy_(torch.view_as_real(_shrink(covariance, inputs.count)))
    if gradients.count:
        sensitivity = _shrink(gradients.second / gradients.count, gradients.count)
        stand_in.sensitivity.copy_(torch.view_as_real(sensitivity))


def _shrink(matrix: Tensor, samples: int) -> Tensor:
    """Blend in a multiple of I, so that directions which few samples missed do not look dead."""
    size = matrix.shape[-1]
    level = matrix.diagonal(dim1=-2, dim2=-1).real.mean(-1)[:, None, None]
    share = size / (size + samples)
    return (1 - share) * matrix + share * level * torch.eye(size, device=matrix.device)
