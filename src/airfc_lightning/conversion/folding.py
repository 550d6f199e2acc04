"""A layer's tiles as one weight plus Gaussian noise, which is exact in distribution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from airfc_lightning.layers.wide import moved, wide_anywhere
from airfc_lightning.link.noise import Noise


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
        """Add to ``rows`` in whichever order they lie in memory; in place if nothing learns."""
        colour, leading = self.colour, rows.shape[:-1]
        blocks, height, sources = colour.shape
        draw, scale = (noise.draw, 1.0) if colour.is_complex() else (noise.draw_parts, 2**0.5)
        is_tracked = torch.is_grad_enabled() and (rows.requires_grad or colour.requires_grad)
        add = torch.baddbmm if is_tracked else Tensor.baddbmm_
        if rows.is_contiguous() or rows.ndim < 3:
            white = draw(blocks, leading.numel(), sources)
            sums = add(
                rows.reshape(-1, blocks, height).transpose(0, 1), white, colour.mT, alpha=scale
            )
            return sums.transpose(0, 1).reshape(rows.shape)
        # A convolution's output: the features come before the positions.
        white = draw(len(rows) * blocks, sources, leading[1:].numel())
        planes = rows.movedim(-1, 1).reshape(len(white), height, -1)
        sums = add(planes, colour.expand(len(rows), -1, -1, -1).flatten(0, 1), white, alpha=scale)
        return sums.view(len(rows), -1, *leading[1:]).movedim(1, -1)


def noise_colour(gains: Tensor, levels: Tensor, is_real: bool) -> Tensor:
    """A square root of the covariance Σ G Gᴴ over each block's tiles, or of its real part's.

    The root is G Qᴴ, where Q spans the rows of G and is a constant to autograd. That gives the
    gradient its right mean, and keeps it finite where the covariance is singular.

    Args:
        gains: complex ``[blocks, tiles, outputs, sources]``.
        levels: ``[blocks, tiles]``. Times the gains they are G, from unit noise to the outputs.
    """
    pairs = torch.view_as_real(gains.resolve_conj()).flatten(3)
    if not is_real and gains.shape[1] * gains.shape[3] <= 2 * gains.shape[2]:
        return (gains * levels[..., None, None]).transpose(1, 2).flatten(2)
    # In physical units the squares could leave float32's range.
    largest = torch.maximum(pairs.detach().amax((2, 3)), -pairs.detach().amin((2, 3)))
    scale = (largest * levels.detach().abs()).amax(1, keepdim=True)
    pairs = pairs.transpose(1, 2).contiguous()
    pairs = (pairs * (levels / (scale + (scale == 0)))[:, None, :, None]).flatten(2)
    gains = pairs if is_real else torch.view_as_complex(pairs.unflatten(2, (-1, 2)))
    covariance = gains @ gains.detach().mH
    values, vectors = torch.linalg.eigh(wide_anywhere(covariance.detach()).nan_to_num())

    def with_values(diagonal: Tensor) -> Tensor:
        return moved((vectors * diagonal.unsqueeze(-2)) @ vectors.mH, gains.device).to(gains.dtype)

    root = with_values(values.clamp(min=0).sqrt())
    if covariance.requires_grad:
        inverse = with_values(torch.where(values > 1e-6 * values[:, -1:], values.rsqrt(), 0.0))
        root = root + (covariance - covariance.detach()) @ inverse
    return root * (scale[..., None] * (0.5**0.5 if is_real else 1.0))
