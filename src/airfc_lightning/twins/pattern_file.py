"""The file of random patterns that a lab is to measure."""

from pathlib import Path

import numpy as np

from airfc_lightning.files.writing import write_arrays


def write_patterns(path: Path, count: int, elements: int, bits: int | None, seed: int) -> list[str]:
    """Write phases that are uniform, or among those of ``ris=quantized``; return the names."""
    turns, states = np.random.default_rng(seed).random((count, elements)), {}
    if bits is not None:
        states["state"] = (turns * 2**bits).astype(int)
        turns = states["state"] / 2**bits
    arrays = {"v": np.exp(2j * np.pi * turns), "phase_deg": 360 * turns, **states}
    write_arrays(path, arrays)
    return list(arrays)
