"""Our own checkpoints, which hold tensors and plain types only."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from airfc_lightning.errors import InputError
from airfc_lightning.files.tree import require_small


def load_tensors(path: Path) -> Any:
    """``torch.load`` for files from anywhere: tensors and plain types only."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            require_small(path, sum(member.file_size for member in archive.infolist()))
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds pickled objects or is damaged, and was not run. "
            "Save tensors and plain types only, such as a state_dict."
        ) from error
