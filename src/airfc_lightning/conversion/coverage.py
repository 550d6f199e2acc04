"""Counts the weight multiplications that a model does digitally."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import Any

from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from airfc_lightning.link.link import Link
from airfc_lightning.link.transceivers import REAL_PER_COMPLEX

# Where the two factors of a matrix product start among its arguments.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}
_RECURRENT = ("mkldnn_rnn_layer", "_cudnn_rnn", "miopen_rnn")


class DigitalProducts(TorchDispatchMode):
    """Watches the operators that multiply by a parameter of two or more axes.

    What is made from parameters and buffers alone, such as a normalised weight, is a weight too.

    Attributes:
        count: the multiplications so far, outside the model's links.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.count, self._depth = 0, 0
        self._links = [part for part in model.modules() if isinstance(part, Link)]
        self._constants = {_memory(own) for own in chain(model.parameters(), model.buffers())}
        self._weights = {_memory(own) for own in model.parameters() if own.ndim >= 2} - {None}

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Count for a while. Hooks that the links have already are not counted."""
        with ExitStack() as stack:
            for link in self._links:
                stack.enter_context(link.register_forward_pre_hook(partial(self._descend, 1)))
                stack.enter_context(link.register_forward_hook(partial(self._descend, -1)))
            with _Unfused(), self:
                yield

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if self._depth:
            return func(*args, **kwargs)
        given = {_memory(own) for own in tree_leaves((args, kwargs)) if isinstance(own, Tensor)}
        has_weight = not given.isdisjoint(self._weights)
        if has_weight:
            with self:  # In inference mode an operator such as linear arrives whole.
                parts = func.decompose(*args, **kwargs)
            if parts is not NotImplemented:
                return parts
        result = func(*args, **kwargs)
        if has_weight:
            self.count += self._multiplications(name, args, result)
        made = {_memory(own) for own in tree_leaves(result) if isinstance(own, Tensor)} - {None}
        if given and given <= self._constants and name != "embedding":
            self._constants |= made
            self._weights |= made if has_weight else set()
        elif func._schema.is_mutable:
            self._constants -= made
            self._weights -= made
        return result

    def _descend(self, step: int, *_: Any) -> None:
        self._depth += step

    def _multiplications(self, name: str, args: Any, result: Any) -> int:
        if name in _PRODUCTS:
            left, right = args[_PRODUCTS[name] :][:2]
            return result.numel() * left.shape[-1] if self._any_weight(left, right) else 0
        if name == "convolution" and self._any_weight(args[1]):
            is_transposed = args[6]
            return (args[0] if is_transposed else result).numel() * args[1][0].numel()
        if name in _RECURRENT:
            weights = args[1:3] if name == "mkldnn_rnn_layer" else args[1]
            return args[0].shape[:-1].numel() * sum(w.numel() for w in weights if w.ndim == 2)
        if name == "_trilinear":
            return len(result) * args[1].numel()
        return 0

    def _any_weight(self, *tensors: Tensor) -> bool:
        return any(_memory(tensor) in self._weights for tensor in tensors)


class RealMultiplications(DigitalProducts):
    """Counts every matrix product and convolution outside the links, attention's too."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if self._depth:
            return result
        if name.startswith("_scaled_dot_product"):
            queries, keys, values = args[:3]
            pairs = queries.shape[:-1].numel() * keys.shape[-2]
            self.count += pairs * (keys.shape[-1] + values.shape[-1])
        elif count := self._multiplications(name, args, result):
            self.count += count * (REAL_PER_COMPLEX if args[0].is_complex() else 1)
        return result

    def _any_weight(self, *tensors: Tensor) -> bool:
        return True


class _Unfused(TorchFunctionMode):
    """Under any such mode, PyTorch's attention leaves its fused path, which hides the products."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*args, **(kwargs or {}))


def _memory(tensor: Tensor) -> StorageWeakRef | None:
    """The same for all views of a tensor."""
    try:
        return StorageWeakRef(tensor.untyped_storage())
    except (NotImplementedError, RuntimeError):  # A sparse tensor has no storage of its own.
        return None
