"""Lets activation checkpointing run a link again with the noise and state that it had.

PyTorch rewinds only the global generator. A link has private streams and running statistics, so it
notes them whenever it runs inside a checkpoint, and finds the note again during backward. That
takes private calls of PyTorch. If one is gone, links still work, but refuse to be run again.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from operator import attrgetter
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

# Calls of one link that can await their backward pass.
MAX_CALLS = 1024

# A module's buffers, and its extra state if it has any.
_State = tuple[dict[str, Any], Any]


@dataclass
class _Call:
    """One forward call inside a checkpoint.

    Attributes:
        position: autograd's number for the next node at the time of the call.
        segment: the same for all calls inside one checkpoint; ``None`` for the reentrant kind.
        signature: the sum of the inputs.
    """

    position: int
    segment: Any
    signature: Tensor
    states: list[_State]
    replays: int = 0


def _is_missing(name: str) -> bool:
    try:
        return not callable(attrgetter(name)(torch))
    except AttributeError:
        return True


_PRIVATE_CALLS = (
    "_C._are_functorch_transforms_active",
    "_C._current_autograd_node",
    "_C._is_fwd_grad_enabled",
    "autograd._get_sequence_nr",
    "autograd.function.BackwardCFunction._sequence_nr",
)
_MISSING = [name for name in _PRIVATE_CALLS if _is_missing(name)]
_calls: WeakKeyDictionary[nn.Module, deque[_Call]] = WeakKeyDictionary()


def replayable(
    link: nn.Module, stateful: Sequence[nn.Module], inputs: Tensor
) -> AbstractContextManager[None]:
    """Round a forward call of ``link``, which changes the state of the modules ``stateful``."""
    if _MISSING:
        if ModuleTracker().is_bw:
            raise RuntimeError(
                f"Activation checkpointing of a link needs torch.{_MISSING[0]}, which PyTorch "
                f"{torch.__version__} lacks. Keep links outside checkpoints, or use PyTorch 2.14."
            )
        return nullcontext()
    if torch._C._are_functorch_transforms_active() or torch.is_inference_mode_enabled():
        return nullcontext()
    node = torch._C._current_autograd_node()
    if node is not None and (call := _original(link, inputs, node._sequence_nr())):
        call.replays += 1
        return _rewound(stateful, call.states)
    if (place := _place_in_checkpoint()) is not None:
        call = _Call(*place, inputs.detach().sum(), [_copied(_read(part)) for part in stateful])
        _calls.setdefault(link, deque(maxlen=MAX_CALLS)).append(call)
    return nullcontext()


def _place_in_checkpoint() -> tuple[int, Any] | None:
    position = torch.autograd._get_sequence_nr()
    if not torch._C._is_fwd_grad_enabled():
        return position, None  # The reentrant kind runs inside an autograd function.
    if not torch.is_grad_enabled():
        return None
    # The other kind has hooks of its own for saved tensors. PyTorch before 2.8 does not show them.
    top_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    if top_hooks is None:
        return position, position
    hooks = top_hooks(False)
    return (position, ref(hooks[0])) if hooks and isinstance(hooks[0], FunctionType) else None


def _original(link: nn.Module, inputs: Tensor, position: int) -> _Call | None:
    """The call with these inputs; of several, the next one in the segment that is run again."""
    calls = [c for c in _calls.get(link, ()) if c.segment is None or c.position <= position]
    if not calls:
        return None
    signatures = torch.stack([call.signature for call in calls])
    distances = (signatures - inputs.detach().sum()).abs().nan_to_num(torch.inf).tolist()
    nearest = min(distances)
    alike = [call for call, own in zip(calls, distances, strict=True) if own == nearest]
    segment = [call for call in alike if call.segment == alike[-1].segment]
    if alike[-1].segment is None:
        # A reentrant checkpoint's node is older than its calls, unless another one made it again.
        segment = [call for call in segment if call.position > position] or segment[-1:]
    return min(segment, key=lambda call: call.replays)


@contextmanager
def _rewound(parts: Sequence[nn.Module], states: Sequence[_State]) -> Iterator[None]:
    present = [_read(part) for part in parts]
    for part, state in zip(parts, states, strict=True):
        _write(part, _copied(state))
    try:
        yield
    finally:
        for part, state in zip(parts, present, strict=True):
            _write(part, state)


def _read(part: nn.Module) -> _State:
    has_extra = type(part).get_extra_state is not nn.Module.get_extra_state
    return dict(part._buffers), part.get_extra_state() if has_extra else None


def _write(part: nn.Module, state: _State) -> None:
    buffers, extra = state
    part._buffers.update(buffers)
    if extra is not None:
        part.set_extra_state(extra)


def _copied(state: _State) -> _State:
    return {name: buffer.clone() for name, buffer in state[0].items()}, state[1]
