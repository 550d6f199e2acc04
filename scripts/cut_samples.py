"""Cuts the samples that ship in the package from the full sets.

python scripts/cut_samples.py DATA_ROOT
"""

import sys
import zipfile
from pathlib import Path

import numpy as np

from airfc_lightning.data.mnist import FILES, load_full

SIZES = {"mnist": (10_000, 2_000), "fashion_mnist": (1_800, 400)}
SAMPLES = Path(__file__).parents[1] / "src/airfc_lightning/data/samples"


def cut(name: str, root: Path) -> None:
    full, generator = load_full(name, root), np.random.default_rng(0)
    arrays = []
    for part, size in zip((full.train, full.test), SIZES[name], strict=True):
        chosen = np.sort(generator.choice(len(part), size, replace=False))
        arrays += [part.images[chosen, 0].numpy(), part.labels[chosen].numpy().astype(np.uint8)]
    with zipfile.ZipFile(
        SAMPLES / f"{name}.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=9
    ) as archive:
        for key, array in zip(FILES, arrays, strict=True):
            with archive.open(f"{key}.npy", "w") as member:
                np.save(member, array)


if __name__ == "__main__":
    for data_set in SIZES:
        cut(data_set, Path(sys.argv[1]))
