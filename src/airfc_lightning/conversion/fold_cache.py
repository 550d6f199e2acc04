"""Keeps a layer's fold between calls, and notices when it is out of date."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from airfc_lightning.conversion.folding import Fold

# Parameters beyond this size are compared by a sample of their entries.
WATCHED_ENTRIES = 2**15
# So are far smaller buffers, whose owners write them whole.
WATCHED_BUFFER_ENTRIES = 2**9
SAMPLE_STRIDE = 4093


class _OptimiserSteps:
    """Counts the steps of all optimisers, once it is first asked."""

    def __init__(self) -> None:
        self._count, self._is_hooked = 0, False

    def __call__(self) -> int:
        if not self._is_hooked:
            register_optimizer_step_post_hook(self._note)
            self._is_hooked = True
        return self._count

    def _note(self, *_: Any) -> None:
        self._count += 1


_optimiser_steps = _OptimiserSteps()


class FoldCache:
    """Keeps a module's fold for as long as none of its tensors changes.

    Fused optimisers and writes through ``.data`` leave no trace in a tensor's version, so on the
    CPU contents are compared too. On another device the host would have to wait for that answer.
    There any optimiser's step ends the fold, and a write that nothing announced turns it into NaN.
    """

    def __init__(self) -> None:
        self.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return FoldCache, ()

    def clear(self) -> None:
        """Forget the fold."""
        self._fold: Fold | None = None
        self._marks: list[Any] = []
        self._on_host: list[Any] = []
        self._on_device: list[Tensor] = []

    def get(self, module: nn.Module, make: Callable[[], Fold]) -> Fold:
        """The kept fold if it is fresh, else a new one."""
        if self._fold is None or self._marks != self._read_marks(module):
            self.clear()
            with torch.inference_mode(False), torch.no_grad():
                fold = make()
                self._watch(module)
            self._fold, self._marks = fold, self._read_marks(module)
        elif self._on_device:
            is_fresh = (self._device_contents() == self._contents).all()
            return replace(self._fold, offset=self._fold.offset.where(is_fresh, torch.nan))
        return self._fold

    def _watch(self, module: nn.Module) -> None:
        for tensor in _tensors(module):
            whole = WATCHED_ENTRIES if isinstance(tensor, nn.Parameter) else WATCHED_BUFFER_ENTRIES
            sample = tensor.detach()
            if tensor.numel() > whole and tensor.is_contiguous():
                sample = sample.view(-1)[::SAMPLE_STRIDE]
            if tensor.is_cpu:
                self._on_host.append(sample.numpy())
            elif tensor.is_inference():  # It has no version at all.
                self._on_host.append(_Fetched(sample))
            else:
                self._on_device.append(sample)
        if self._on_device:
            self._contents = self._device_contents()

    def _read_marks(self, module: nn.Module) -> list[Any]:
        return [
            [(own.data_ptr(), own.is_inference() or own._version) for own in _tensors(module)],
            # Comparing bytes is several times faster than torch.equal.
            [sample.tobytes() for sample in self._on_host],
            self._on_device and _optimiser_steps(),
        ]

    def _device_contents(self) -> Tensor:
        return torch.cat([sample.flatten() for sample in self._on_device])


class _Fetched:
    def __init__(self, sample: Tensor) -> None:
        self._sample = sample

    def tobytes(self) -> bytes:
        return self._sample.cpu().numpy().tobytes()


def _tensors(module: nn.Module) -> list[Tensor]:
    # Several times faster than parameters() and buffers(), and this runs at every call.
    parts: list[Any] = [module]
    found: list[Any] = []
    for part in parts:
        if part is not None:
            found += part._parameters.values()
            found += part._buffers.values()
            parts += part._modules.values()
    return [tensor for tensor in found if tensor is not None]
