"""Puts off work on an unpickled object until its tensors hold their data.

PyTorch's older file format, which is no zip archive, fills them only after all is unpickled.
"""

import inspect
from collections.abc import Callable
from traceback import walk_stack
from typing import Any

import torch


def when_filled(unpickled: Any, finish: Callable[[Any], None]) -> None:
    """Call ``finish`` on the object now if its tensors are filled, and else at its first use."""
    if not _is_filling():
        finish(unpickled)
        return
    own = type(unpickled)

    def on_first_use(self: Any, name: str) -> Any:
        if not _is_filling():
            object.__setattr__(self, "__class__", own)
            before = dict(vars(self))
            try:
                # The first use may be an evaluation, and the object may be trained after it.
                with torch.inference_mode(False):
                    finish(self)
            except BaseException:
                self.__dict__ = before
                object.__setattr__(self, "__class__", waiting)
                raise
            return getattr(self, name)
        return super(waiting, self).__getattribute__(name)

    # A class of its own, so that no other object pays for the check.
    waiting: Any = type(own.__name__, (own,), {"__getattribute__": on_first_use})
    object.__setattr__(unpickled, "__class__", waiting)


def _is_filling() -> bool:
    frames = walk_stack(inspect.currentframe())
    return any(frame.f_code.co_name == "_legacy_load" for frame, _ in frames)
