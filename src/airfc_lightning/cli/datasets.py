"""From settings to images."""

import logging
import os
from functools import lru_cache
from pathlib import Path

from platformdirs import user_cache_path

from airfc_lightning.cli.schema import DataSection
from airfc_lightning.data import mnist
from airfc_lightning.data.image_folder import load_image_folder
from airfc_lightning.data.image_set import ImageSet
from airfc_lightning.errors import require

logger = logging.getLogger(__name__)


def cache_folder() -> Path:
    """Where teachers, and by default downloads, are kept."""
    return Path(os.environ.get("AIRFC_CACHE") or user_cache_path("airfc-lightning")).expanduser()


@lru_cache(maxsize=4)
def load_images(data: DataSection) -> ImageSet:
    """The images; ``auto`` never touches the network, and a named set never falls back."""
    given_root = data.root or os.environ.get("AIRFC_DATA")
    root = Path(given_root).expanduser().absolute() if given_root else cache_folder() / "data"
    if data.name == "image_folder":
        require(bool(given_root), "data=image_folder needs data.root=FOLDER.")
        return load_image_folder(root, data.image_size or 28, data.channels or 3)
    if data.name.endswith("_sample"):
        return mnist.load_sample(data.name.removesuffix("_sample"))
    if data.name == "auto" and not mnist.is_on_disk("mnist", root):
        logger.warning(
            "Full MNIST is not on disk, so this uses the bundled sample of 12,000 images. "
            "data=mnist downloads the full set."
        )
        return mnist.load_sample("mnist")
    return mnist.load_full("mnist" if data.name == "auto" else data.name, root, data.mirror)
