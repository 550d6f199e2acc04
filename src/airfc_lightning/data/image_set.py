"""A labelled image set."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor


@dataclass(frozen=True)
class Labelled:
    """Images, uint8 ``[count, channels, height, width]``, and their int64 labels."""

    images: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class ImageSet:
    """A data set; ``name`` is what a run reports as the data that it really used."""

    name: str
    train: Labelled
    test: Labelled
    classes: tuple[str, ...]

    @property
    def image_shape(self) -> tuple[int, int, int]:
        """Channels, height and width."""
        channels, height, width = self.train.images.shape[1:]
        return channels, height, width

    @cached_property
    def digest(self) -> str:
        """Identifies the content, wherever it was read from."""
        digest = hashlib.sha256()
        for part in (self.train, self.test):
            digest.update(part.images.contiguous().numpy().data)
            digest.update(part.labels.contiguous().numpy().data)
        return digest.hexdigest()
