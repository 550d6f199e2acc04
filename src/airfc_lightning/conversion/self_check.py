"""Checks that a rebuilt model, with exact weights and no noise, computes what the original does."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from airfc_lightning.conversion.batches import run
from airfc_lightning.conversion.constraints import evaluating
from airfc_lightning.conversion.stand_in import StandIn
from airfc_lightning.errors import InputError
from airfc_lightning.seeding import stream

# Relative errors that rounding stays below: in TF32 or better, and in half precision.
TOLERANCE, HALF_TOLERANCE = 3e-3, 3e-2
# Of the size of a sum's terms: what rounding may leave where they cancel.
CANCELLATION = 1e-5
# The entries of each output that are kept for comparing.
KEPT_ENTRIES = 4096

# Some of each module's outputs, by its name and the number of its call, in the order computed.
Trace = dict[tuple[str, int], list[Tensor]]

logger = logging.getLogger(__name__)


def require_same(
    rebuilt: nn.Module, original: nn.Module, replaced: Mapping[Any, nn.Module], batch: Any
) -> None:
    """Refuse a rebuilt model that differs on ``batch``, and name the first module that does.

    Args:
        replaced: each digital module, and what stands for it in ``rebuilt``.
    """
    expected = _trace(original, batch)
    with _exact(rebuilt, replaced):
        found = _trace(rebuilt, batch)
    for key, outputs in found.items():
        if key in expected and (error := _difference(outputs, expected[key])):
            if _difference(_trace(original, batch).get(key, []), expected[key]):
                logger.warning(
                    "The conversion could not be checked from %s on, as that gives other outputs "
                    "at each call, even in evaluation.",
                    _called(key[0]),
                )
                return
            raise InputError(
                f"{_differs(key[0], error)} It may treat its layers by their class, or read their "
                "parameters. Exclude those layers."
            )


@contextmanager
def _exact(model: nn.Module, replaced: Mapping[Any, nn.Module]) -> Iterator[None]:
    """Each replacement is compared with its digital module, and then passes on that one's output.

    So rounding does not add up over the layers, or tip a later choice such as an ``argmax``.
    """
    names = {module: name for name, module in model.named_modules()}

    def compare(digital: nn.Module, own: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        expected, floor = digital(*args, **kwargs), 0.0
        if isinstance(own, StandIn) and (inputs := _tensors((args, kwargs))[0]).numel():
            row_sum = own.digital_weight.abs().sum() / own.tiling.shape[0]
            floor = CANCELLATION * float(row_sum) * float(inputs.abs().max())
        if error := _difference(_tensors(output), _tensors(expected), floor):
            raise InputError(
                f"{_differs(names[own], error)} It does more than a plain layer of its kind. "
                "Exclude it, or describe it with register_layer."
            )
        return expected

    with ExitStack() as stack:
        for digital, own in replaced.items():
            stack.enter_context(evaluating(digital))
            hook = partial(compare, digital)
            stack.enter_context(own.register_forward_hook(hook, with_kwargs=True))
            if isinstance(own, StandIn):
                vars(own)["_output_rows"] = partial(_exact_rows, own)
                stack.callback(vars(own).pop, "_output_rows")
        yield


def _exact_rows(layer: StandIn, inputs: Tensor) -> Tensor:
    """The product with the tiles that the solver is asked for."""
    tiling = layer.tiling
    matrix = tiling.join_matrix(layer.digital_tiles())
    offset = matrix.new_zeros(len(matrix))
    rows = layer.view.product(layer._widened(inputs), matrix, offset, tiling.bands)
    return tiling.join_outputs(rows)


def _trace(model: nn.Module, batch: Any) -> Trace:
    trace: Trace = {}
    calls: Counter[str] = Counter()

    def note(name: str, _: nn.Module, __: Any, output: Any) -> None:
        calls[name] += 1
        trace[name, calls[name]] = [_sample(own) for own in _tensors(output)]

    with ExitStack() as hooks, evaluating(model), torch.no_grad(), torch.random.fork_rng([]):
        for name, module in model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_hook(partial(note, name)))
        run(model, batch)
    return trace


def _tensors(values: Any) -> list[Tensor]:
    return [
        own
        for own in tree_leaves(values)
        if isinstance(own, Tensor)
        and own.layout == torch.strided
        and not (own.is_nested or own.is_quantized or own.is_meta)
    ]


def _sample(values: Tensor) -> Tensor:
    if values.numel() <= KEPT_ENTRIES:
        return values.clone()
    places = torch.randint(values.numel(), (KEPT_ENTRIES,), generator=stream("check"), device="cpu")
    return values.flatten()[places.to(values.device)]


def _difference(found: list[Tensor], expected: list[Tensor], floor: float = 0.0) -> str | None:
    """How they differ, if by more than rounding and by more than ``floor`` in an entry."""
    if [own.shape for own in found] != [own.shape for own in expected]:
        return "in shape"
    for seen, wanted in zip(found, expected, strict=True):
        is_half = min(seen.element_size(), wanted.element_size()) < 4
        dtype = torch.promote_types(torch.promote_types(seen.dtype, wanted.dtype), torch.float32)
        is_finite = wanted.isfinite()
        seen, wanted = (torch.where(is_finite, own.to(dtype), 0) for own in (seen, wanted))
        errors, sizes = (seen - wanted).abs(), wanted.abs()
        if not errors.numel() or (largest := float(errors.max())) <= floor:
            continue
        unit = max(largest, float(sizes.max()))  # So that the squares stay in range.
        error = float((errors / unit).norm() / (sizes / unit).norm())
        if not error <= (HALF_TOLERANCE if is_half else TOLERANCE):
            return f"by a relative error of {error:.2g}"
    return None


def _called(name: str) -> str:
    return f"the layer {name!r}" if name else "the model's own forward"


def _differs(name: str, error: str) -> str:
    return (
        "Even with exact weights and no noise, the converted model differs from the original, "
        f"first in {_called(name)}, {error}."
    )
