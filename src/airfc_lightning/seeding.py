"""Independent random streams, each a pure function of a seed and a name.

A stream such as ``(seed, "scatter", 7)`` has no state beyond its name. A checkpoint therefore
restores every stream by holding the seed and a few counters, and no stream disturbs another.
"""

import hashlib

import torch


def derive_seed(*name: int | str) -> int:
    """A 63-bit seed that depends on every part of ``name``."""
    digest = hashlib.blake2b(repr(name).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def stream(*name: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """A fresh generator at the start of the stream called ``name``."""
    return torch.Generator(device).manual_seed(derive_seed(*name))
