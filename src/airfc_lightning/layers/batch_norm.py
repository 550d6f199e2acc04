"""Complex batch normalisation by 2×2 whitening."""

import torch
from torch import Tensor, nn

from airfc_lightning.layers.precision import FullPrecision, as_complex


class ComplexBatchNorm(FullPrecision):
    """Whitens the real and imaginary part of each feature, then applies a 2×2 scale and a shift.

    Every real 2×2 map of (Re z, Im z) is ``a z + b conj(z)`` for two complex numbers, and a 2×2
    covariance is the pair E|z|², E z². In that form the whitening and the scale merge per feature,
    so the batch is multiplied only once. Input and output are complex ``[batch, features]``.
    """

    running_mean: Tensor
    running_variance: Tensor
    running_pseudo_variance: Tensor

    def __init__(self, features: int, momentum: float = 0.1, eps: float = 1e-5) -> None:
        super().__init__()
        self.momentum, self.eps = momentum, eps
        # 1/√2 on both parts gives outputs of unit power.
        self.scale = nn.Parameter(torch.full((features,), 0.5**0.5))
        self.conjugate_scale = nn.Parameter(torch.zeros(features, 2))
        self.bias = nn.Parameter(torch.zeros(features, 2))
        self.register_buffer("running_mean", torch.zeros(features, 2))
        self.register_buffer("running_variance", torch.full((features,), 2.0))
        self.register_buffer("running_pseudo_variance", torch.zeros(features, 2))

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = as_complex(inputs, self.scale)
        # One sample has no spread, so it is normalised as in evaluation.
        measures = self.training and len(inputs) > 1
        mean = inputs.mean(0) if measures else torch.view_as_complex(self.running_mean)
        centred = inputs - mean
        mirrored = centred.conj().resolve_conj()
        if measures:
            variance, pseudo_variance = (
                (centred * mirrored).mean(0).real,
                (centred * centred).mean(0),
            )
            self._track(mean, variance, pseudo_variance, len(inputs))
        else:
            variance = self.running_variance
            pseudo_variance = torch.view_as_complex(self.running_pseudo_variance)

        # (V + εI)^−½ = (adj V + √det V · I) / √(det V (tr V + 2√det V)) is (a z − b conj(z)) / c.
        trace = variance + 2 * self.eps
        four_det = trace * trace - torch.view_as_real(pseudo_variance).square().sum(-1)
        # Rounding can push the determinant of a degenerate feature below its true minimum.
        two_root = four_det.clamp(min=2 * self.eps * trace.detach()).sqrt()
        a, b = trace + two_root, pseudo_variance
        c = a.sqrt() * two_root

        scale, conjugate_scale = self.scale / c, torch.view_as_complex(self.conjugate_scale) / c
        direct = scale * a - conjugate_scale * b.conj().resolve_conj()
        conjugate = conjugate_scale * a - scale * b
        return direct * centred + conjugate * mirrored + torch.view_as_complex(self.bias)

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor, pseudo_variance: Tensor, samples: int) -> None:
        kept, unbiased = 1 - self.momentum, self.momentum * samples / (samples - 1)
        self.running_mean.mul_(kept).add_(torch.view_as_real(mean), alpha=self.momentum)
        self.running_variance.mul_(kept).add_(variance, alpha=unbiased)
        pseudo_pairs = torch.view_as_real(pseudo_variance)
        self.running_pseudo_variance.mul_(kept).add_(pseudo_pairs, alpha=unbiased)
