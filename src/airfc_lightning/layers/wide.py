"""Double precision on a device that may have none, such as Apple's MPS.

Float32 ends near 1e-38, which a product of physical quantities soon passes. So scale before
``wide_here``, or use ``wide_anywhere``, which may cost a copy to the host.
"""

from functools import cache

import torch
from torch import Tensor


def widest_real(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it."""
    has_double = device.type in ("cpu", "cuda", "meta") or _holds_double(device)
    return torch.float64 if has_double else torch.float32


def widest_complex(device: torch.device) -> torch.dtype:
    """complex128, or complex64 on a device that lacks it."""
    return torch.complex128 if widest_real(device) == torch.float64 else torch.complex64


def wide_here(tensor: Tensor) -> Tensor:
    """As wide as its own device allows, and real or complex as it was."""
    return tensor.to((widest_complex if tensor.is_complex() else widest_real)(tensor.device))


def wide_anywhere(tensor: Tensor) -> Tensor:
    """In double precision: on its own device if that has it, and otherwise on the CPU."""
    return wide_here(tensor if widest_real(tensor.device) == torch.float64 else tensor.cpu())


def wide_on_cpu(tensor: Tensor) -> Tensor:
    """In double precision on the CPU. It moves first, as MPS would convert before it moves."""
    return wide_here(tensor.cpu())


def safe_to_square(values: Tensor) -> tuple[Tensor, Tensor | float]:
    """Real ``values`` in float64, or else divided by their largest size; and that divisor."""
    if widest_real(values.device) == torch.float64:
        return values.double(), 1.0
    size = values.detach().abs().amax().clamp(min=torch.finfo(torch.float32).tiny)
    return values / size, size


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On ``device``, and narrowed first only if that lacks double precision."""
    if tensor.dtype in (torch.float64, torch.complex128):
        tensor = tensor.to((widest_complex if tensor.is_complex() else widest_real)(device))
    return tensor.to(device)


@cache
def _holds_double(device: torch.device) -> bool:
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
