"""PyTorch's types as NumPy's, for the formats that store tensors."""

import numpy as np
import torch


def numpy_type(dtype: torch.dtype) -> np.dtype:
    """The type that holds ``dtype`` exactly; NumPy has no bfloat16, float8 or complex32."""
    return as_array(torch.zeros(dtype.itemsize, dtype=torch.uint8).view(dtype)).dtype


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """A dense copy, widened to :func:`numpy_type`."""
    if tensor.is_complex():
        tensor = tensor.to(torch.complex128 if tensor.itemsize == 16 else torch.complex64)
    elif tensor.is_floating_point() and tensor.itemsize < 4:
        tensor = tensor.float()
    return tensor.contiguous().numpy()


def from_bytes(content: bytes, dtype: torch.dtype) -> torch.Tensor:
    """A flat tensor of little-endian values."""
    if not content:
        return torch.zeros(0, dtype=dtype)
    return torch.frombuffer(bytearray(content), dtype=dtype)
