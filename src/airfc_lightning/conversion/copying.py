"""Copies a user's model, including what ``copy.deepcopy`` refuses or drops."""

import copy
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Model = TypeVar("Model", bound=nn.Module)


def copy_model(model: Model, given: dict[int, Any] | None = None) -> Model:
    """A deep copy that keeps the parameters' gradient hooks.

    Args:
        given: by ``id``, the objects that are not to be copied, and what stands in their place.
    """
    copies = dict(given or {})
    with _Detaching():
        copied = copy.deepcopy(model, copies)
    for own in model.parameters():
        twin = copies.get(id(own), own)
        if twin is not own and twin.requires_grad:
            for hook in (own._backward_hooks or {}).values():
                twin.register_hook(hook)
    return copied


class _Detaching(TorchFunctionMode):
    """Copies a computed tensor, such as a pruned weight, without its graph."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
