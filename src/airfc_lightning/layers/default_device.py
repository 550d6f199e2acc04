"""Channels, solvers and their random streams live on the CPU, whatever the default device is.

A seed then gives the same channel on every machine.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import nn

_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


@contextmanager
def cpu_by_default() -> Iterator[torch.device]:
    """Suspend ``with torch.device(...)`` and ``set_default_device``, and give what they chose."""
    chosen = torch.empty(0).device
    # A device's context slows every PyTorch call inside it.
    with nullcontext() if chosen.type == "cpu" else torch.device("cpu"):
        yield chosen


def built_on_cpu(constructor: _Constructor) -> _Constructor:
    """For a module's ``__init__``: build it on the CPU, and move it to the default device."""

    @wraps(constructor)
    def build(module: nn.Module, *arguments: Any, **options: Any) -> None:
        with cpu_by_default() as chosen:
            constructor(module, *arguments, **options)
        if chosen.type != "cpu":
            module.to(chosen)

    return cast(_Constructor, build)
