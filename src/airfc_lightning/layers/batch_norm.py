"""Complex batch normalisation by 2×2 whitening."""

import torch
from torch import Tensor, nn


class ComplexBatchNorm(nn.Module):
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
        samples = inputs.shape[0]
        # One sample has no spread, so it is normalised as in evaluation.
        if self.training and samples > 1:
            mean = inputs.sum(0) / samples
            centred = inputs - mean
            mirrored = centred.conj().resolve_conj()
            variance = (centred * mirrored).sum(0).real / samples
            pseudo_variance = (centred * centred).sum(0) / samples
            self._track(mean, variance, pseudo_variance, samples)
        else:
            centred = inputs - torch.view_as_complex(self.running_mean)
            mirrored = centred.conj()
            variance = self.running_variance
            pseudo_variance = torch.view_as_complex(self.running_pseudo_variance)

        a, b = self._whitening(variance, pseudo_variance)
        conjugate_scale = torch.view_as_complex(self.conjugate_scale)
        direct = self.scale * a + conjugate_scale * b.conj()
        conjugate = self.scale * b + conjugate_scale * a
        return direct * centred + conjugate * mirrored + torch.view_as_complex(self.bias)

    def _whitening(self, variance: Tensor, pseudo_variance: Tensor) -> tuple[Tensor, Tensor]:
        """(V + εI)^−½ as (a, b), from V^−½ = (adj V + √det V · I) / √(det V (tr V + 2√det V))."""
        trace = variance + 2 * self.eps
        # Rounding can push the determinant of a degenerate feature below its true minimum.
        four_det = trace * trace - (pseudo_variance * pseudo_variance.conj()).real
        two_root = torch.maximum(four_det, 2 * self.eps * trace).sqrt()
        total = trace + two_root
        inverse = total.rsqrt() / two_root
        return total * inverse, pseudo_variance * -inverse

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor, pseudo_variance: Tensor, samples: int) -> None:
        kept, unbiased = 1 - self.momentum, self.momentum * samples / (samples - 1)
        self.running_mean.mul_(kept).add_(torch.view_as_real(mean), alpha=self.momentum)
        self.running_variance.mul_(kept).add_(variance, alpha=unbiased)
        pseudo_pairs = torch.view_as_real(pseudo_variance)
        self.running_pseudo_variance.mul_(kept).add_(pseudo_pairs, alpha=unbiased)
