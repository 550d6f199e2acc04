"""Trial runs that find, before anything is solved, the layers that cannot go over the air."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.conversion.batches import run
from airfc_lightning.conversion.calibration import observing
from airfc_lightning.conversion.stand_in import StandIn, WeightUsed
from airfc_lightning.conversion.views import LayerView
from airfc_lightning.errors import InputError, first_line, require

# Wide enough for a layer in bfloat16; a wrong view is off by about 1.
VIEW_TOLERANCE = 0.03


class ReachedInto(InputError):
    """A model that needs more of ``module`` than its stand-in has."""

    module: nn.Module | None


def unused_layers(
    model: nn.Module, layers: Mapping[str, tuple[nn.Module, StandIn]], batches: Sequence[Any]
) -> set[str]:
    """The layers that no batch calls. A view that disagrees with its layer is refused."""
    unused = set(layers)

    def check(name: str, _: nn.Module, args: Any, kwargs: Any, output: Tensor) -> None:
        if name in unused and args:
            unused.remove(name)
            _require_same(name, layers[name][1], output, *args, **kwargs)

    with ExitStack() as hooks, observing(model, {}), torch.no_grad():
        for name, (layer, _) in layers.items():
            hooks.enter_context(layer.register_forward_hook(partial(check, name), with_kwargs=True))
        for batch in batches:
            if unused:
                run(model, batch)
    return unused


@contextmanager
def blaming(model: nn.Module, layers: Mapping[str, StandIn]) -> Iterator[None]:
    """Round a run of the unsolved model: name the layer of which it needs more than there is."""
    try:
        yield
    except WeightUsed as error:
        refusal = ReachedInto(str(error))
        refusal.module = layers.get(error.layer)
        raise refusal from error
    except AttributeError as error:
        name = next((name for name, own in model.named_modules() if own is error.obj), None)
        refusal = ReachedInto(
            f"The model reaches into {'a converted layer' if name is None else repr(name)} "
            f"({first_line(error)}), which cannot go over the air. Exclude that layer."
        )
        refusal.module = None if name is None else model.get_submodule(name)
        raise refusal from error


def _require_same(
    name: str, stand_in: StandIn, output: Tensor, inputs: Tensor, /, *args: Any, **kwargs: Any
) -> None:
    view = stand_in.view
    refusal = f"{type(view).__name__} does not compute what the layer {name!r} does"
    try:
        matrix = view.matrix(stand_in.digital_weight)
        offset = matrix.new_zeros(len(matrix))
        rows = LayerView.product(view, inputs.to(matrix.dtype), matrix, offset, view.groups)
        seen = view.outputs(rows, inputs, *args, **kwargs)
        seen = seen if stand_in.bias is None else view.add_bias(seen, stand_in.bias)
    except RuntimeError as error:
        raise InputError(f"{refusal} ({first_line(error)}). Mend it, or exclude it.") from error
    require(
        # NaN passes here, and calibration then names its cause.
        seen.shape == output.shape and not (seen - output).norm() > VIEW_TOLERANCE * seen.norm(),
        f"{refusal}. Mend the view, or exclude the layer.",
    )
