"""Named arrays as a NumPy or a MATLAB file."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.io

from airfc_lightning.errors import require
from airfc_lightning.files.atomic import write_atomically

ENDINGS = (".npz", ".mat")


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """The ending of ``path`` chooses the format."""
    content = io.BytesIO()
    if path.suffix.lower() == ".mat":
        scipy.io.savemat(content, arrays, oned_as="column")
    else:
        # NumPy before 2.2 would store an allow_pickle keyword as one more array.
        np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())


def output_file(name: str) -> Path:
    """The file that a command's ``output`` names, if arrays can be saved under that name."""
    output = Path(name)
    require(
        output.suffix.lower() in ENDINGS, f"output={output} must end in {' or '.join(ENDINGS)}."
    )
    require(not output.is_dir(), f"output={output} is a folder. Name a file.")
    return output
