"""A layer's tiles as one weight plus Gaussian noise, which is exact in distribution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.link.noise import Noise

# Tensors beyond this size are compared by version and by a sample of their entries.
WATCHED_ENTRIES = 2**15
SAMPLE_STRIDE = 4093


@dataclass(frozen=True)
class Fold:
    """rows @ matrixᵀ + offset + noise, for the padded outputs of a ``Tiling``.

    Attributes:
        colour: maps white noise to each output block's, ``[blocks, outputs, sources]``.
    """

    matrix: Tensor
    offset: Tensor
    colour: Tensor

    def add_noise(self, rows: Tensor, noise: Noise) -> Tensor:
        """Add to ``rows``, in place, in whichever order they lie in memory."""
        blocks, height, sources = self.colour.shape
        draw = noise.draw if self.colour.is_complex() else noise.draw_real
        if rows.is_contiguous() or rows.ndim < 3:
            white = draw(blocks, rows.shape[:-1].numel(), sources)
            coloured = (white @ self.colour.mT).transpose(0, 1)
            coloured = coloured.unflatten(0, rows.shape[:-1] or (1,))
        else:  # A convolution's output: the features come before the positions.
            white = draw(len(rows), blocks, sources, rows.shape[1:-1].numel())
            coloured = (self.colour @ white).movedim(-1, 1).unflatten(1, rows.shape[1:-1])
        rows.unflatten(-1, (blocks, height)).add_(coloured.view(*rows.shape[:-1], blocks, height))
        return rows


def noise_colour(gains: Tensor, is_real: bool) -> Tensor:
    """A square root of the covariance Σ G Gᴴ over each block's tiles, or of its real part's.

    The root is G Qᴴ, where Q spans the rows of G and is a constant to autograd. That gives the
    gradient its right mean, and keeps it finite where the covariance is singular.

    Args:
        gains: G, from unit noise to the outputs, complex ``[blocks, tiles, outputs, sources]``.
    """
    gains = gains.transpose(1, 2).flatten(2)
    if is_real:
        gains = torch.view_as_real(gains).flatten(2) * 0.5**0.5
    elif gains.shape[-1] <= 2 * gains.shape[-2]:
        return gains
    # In physical units the squares could leave float32's range.
    scale = gains.detach().abs().amax((1, 2), keepdim=True)
    gains = gains / (scale + (scale == 0))
    covariance = gains @ gains.detach().mH
    wide = torch.promote_types(gains.dtype, torch.float64)
    values, vectors = torch.linalg.eigh(covariance.detach().to(wide).nan_to_num())
    inverse = torch.where(values > 1e-6 * values[:, -1:], values.rsqrt(), 0.0)
    root, inverse_root = (
        ((vectors * diagonal.unsqueeze(-2)) @ vectors.mH).to(gains.dtype)
        for diagonal in (values.clamp(min=0).sqrt(), inverse)
    )
    return scale * (root + (covariance - covariance.detach()) @ inverse_root)


class FoldCache:
    """Keeps a module's fold for as long as none of its tensors changes.

    Writes through ``.data`` leave no trace in a tensor's version, so contents are compared too.
    """

    def __init__(self) -> None:
        self._fold: Fold | None = None
        self._versions: list[Any] = []
        self._contents: list[tuple[Any, bytes]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return FoldCache, ()

    def clear(self) -> None:
        """Forget the fold."""
        self._fold, self._versions, self._contents = None, [], []

    def get(self, module: nn.Module, make: Callable[[], Fold]) -> Fold:
        """The kept fold if it is fresh, else a new one."""
        tensors = list(_tensors(module))
        versions = [(t.data_ptr(), t.dtype, t.is_inference() or t._version) for t in tensors]
        is_fresh = versions == self._versions and all(
            _bytes(sample) == content for sample, content in self._contents
        )
        if self._fold is None or not is_fresh:
            self.clear()
            with torch.inference_mode(False), torch.no_grad():
                self._fold, self._versions = make(), versions
                samples = (_sample(tensor.detach()) for tensor in tensors)
                self._contents = [(sample, _bytes(sample)) for sample in samples]
        return self._fold


def _sample(tensor: Tensor) -> Any:
    is_whole = tensor.numel() <= WATCHED_ENTRIES or not tensor.is_contiguous()
    view = tensor if is_whole else tensor.view(-1)[::SAMPLE_STRIDE]
    return view.numpy() if view.is_cpu else view


def _bytes(sample: Any) -> bytes:
    # Comparing bytes is several times faster than torch.equal.
    return (sample.cpu().numpy() if isinstance(sample, Tensor) else sample).tobytes()


def _tensors(module: nn.Module) -> Iterator[Tensor]:
    # Several times faster than parameters() and buffers(), and this runs at every call.
    for tensor in (*module._parameters.values(), *module._buffers.values()):
        if tensor is not None:
            yield tensor
    for child in module._modules.values():
        if child is not None:
            yield from _tensors(child)
