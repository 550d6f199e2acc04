"""What a run needs to know of its data, whoever made the data module."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.utils._pytree import tree_leaves

from airfc_lightning.data.module import CALIBRATION_PIXELS, ImageData
from airfc_lightning.errors import require
from airfc_lightning.runs.process import seed_globals

MAX_CALIBRATION_BATCHES = 512


@dataclass(frozen=True)
class Task:
    """The sizes that a classifier is built for.

    Attributes:
        input_shape: of one sample; for an image, channels, height and width.
    """

    input_shape: tuple[int, ...]
    classes: tuple[str, ...]


class RunData(ABC):
    """A data module, and what is asked of it outside a Trainer.

    Attributes:
        name: what a run reports as the data that it really used.
    """

    def __init__(self, name: str, module: LightningDataModule) -> None:
        self.name, self.module = name, module

    @property
    @abstractmethod
    def task(self) -> Task:
        """The data as a classifier's; refused if it is not."""

    @property
    @abstractmethod
    def digest(self) -> str:
        """Identifies the content."""

    @property
    @abstractmethod
    def calibration_batches(self) -> list[Any]:
        """Training batches on which to measure activations."""

    @property
    @abstractmethod
    def first_batch(self) -> Any:
        """A training batch to try a model on."""

    def has(self, stage: str) -> bool:
        """Whether there is a loader for ``train``, ``val`` or ``test``."""
        return is_overridden(f"{stage}_dataloader", self.module)


class ImageRunData(RunData):
    """One of our image sets."""

    module: ImageData

    def __init__(self, module: ImageData) -> None:
        super().__init__(module.images.name, module)

    @property
    def task(self) -> Task:
        return Task(self.module.images.image_shape, self.module.images.classes)

    @property
    def digest(self) -> str:
        return self.module.images.digest

    @property
    def calibration_batches(self) -> list[Any]:
        return list(self.module.calibration_batches())

    @property
    def first_batch(self) -> Any:
        return next(iter(self.module.val_dataloader()))


class OwnRunData(RunData):
    """The user's data module, which is read as little as will do.

    It is always set up under the same global seed. A ``random_split`` then gives the teacher,
    training and the test one split, and no test sample is trained on.
    """

    def __init__(self, name: str, module: LightningDataModule) -> None:
        super().__init__(name, module)
        require(self.has("train"), f"data._target_={name} has no train_dataloader. Define it.")

    @cached_property
    def task(self) -> Task:
        batch = self.first_batch
        is_pair = isinstance(batch, list | tuple) and len(batch) >= 2
        require(
            is_pair
            and all(isinstance(item, Tensor) for item in batch[:2])
            and batch[1].ndim == 1
            and not (batch[1].is_floating_point() or batch[1].is_complex()),
            f"The classifier needs batches of (inputs, whole-number labels), and {self.name} gives "
            "others. For another task, name your own LightningModule in module._target_.",
        )
        count = getattr(self.module, "num_classes", None)
        count = count or 1 + max(int(batch[1].max()) for batch in self._training_loader())
        return Task(tuple(batch[0].shape[1:]), tuple(map(str, range(count))))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for tensor in _tensors(self.calibration_batches):
            plain = tensor.detach().cpu().resolve_conj().contiguous().flatten()
            digest.update(plain.view(torch.uint8).numpy().data)
        return digest.hexdigest()

    @cached_property
    def calibration_batches(self) -> list[Any]:
        size = sum(tensor.numel() for tensor in _tensors(self.first_batch))
        count = min(max(CALIBRATION_PIXELS // max(size, 1), 1), MAX_CALIBRATION_BATCHES)
        return list(islice(self._training_loader(), count))

    @cached_property
    def first_batch(self) -> Any:
        self.module.prepare_data()
        seed_globals("data")
        self.module.setup("fit")
        batch = next(iter(self._training_loader()), None)
        require(batch is not None, f"data._target_={self.name} gives no training batch.")
        return batch

    def _training_loader(self) -> Any:
        seed_globals("calibration")
        # Several loaders give their batches together, as they do in a Trainer.
        loaders = CombinedLoader(self.module.train_dataloader(), "max_size_cycle")
        return (batch for batch, *_ in loaders)


def _tensors(batches: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(batches) if isinstance(leaf, Tensor)]
