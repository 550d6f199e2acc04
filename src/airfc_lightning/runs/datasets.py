"""From settings to data."""

import logging
import os
from functools import lru_cache
from pathlib import Path

from lightning.pytorch import LightningDataModule
from platformdirs import user_cache_path

from airfc_lightning.config.plugins import build
from airfc_lightning.config.schema import DataSection, RunSettings
from airfc_lightning.data import mnist
from airfc_lightning.data.image_folder import load_image_folder
from airfc_lightning.data.image_set import ImageSet
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import require
from airfc_lightning.runs.process import seed_globals
from airfc_lightning.runs.run_data import ImageRunData, OwnRunData, RunData

logger = logging.getLogger(__name__)


def cache_folder() -> Path:
    """Where teachers, and by default downloads, are kept."""
    return Path(os.environ.get("AIRFC_CACHE") or user_cache_path("airfc-lightning")).expanduser()


def build_data(settings: RunSettings) -> RunData:
    """The run's data: one of our image sets, or the user's data module."""
    section = settings.data
    if section.target is None:
        return ImageRunData(ImageData(load_images(section), section.batch_size, settings.seed))
    ours = section.model_dump(exclude={"target", *section.options}, exclude_none=True)
    if section.name == "auto":
        del ours["name"]
    seed_globals("data")
    return OwnRunData(section.target, build("data", section, LightningDataModule, **ours))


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
