"""Batches as slices of tensors in memory: a per-image DataLoader costs more than the model."""

import math
from collections.abc import Iterator, Sequence

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from airfc_lightning.data.image_set import ImageSet, Labelled
from airfc_lightning.seeding import stream

VALIDATION_SHARE = 1 / 12
CALIBRATION_PIXELS = 2**26
GATHERED_PIXELS = 2**19

Batch = tuple[Tensor, Tensor]


class ImageData(LightningDataModule):
    """Training, validation and test batches of images in [0, 1].

    Validation is a fixed twelfth of the training set. Under DDP the ranks share out the training
    batches, and each evaluates on everything.

    Args:
        seed: fixes the order of training. A sequence gives each job of a stack its own order, and
            training batches a leading axis of jobs.
    """

    def __init__(self, images: ImageSet, batch_size: int, seed: int | Sequence[int] = 0) -> None:
        super().__init__()
        self.images, self.batch_size, self.seed = images, batch_size, seed
        order = torch.randperm(len(images.train), generator=stream("validation split"))
        held_out = max(1, round(VALIDATION_SHARE * len(order)))
        self.validation_indices, self.training_indices = order[:held_out], order[held_out:]

    def train_dataloader(self) -> "Batches":
        return _ShuffledBatches(self)

    def val_dataloader(self) -> "Batches":
        return Batches(self.images.train, self.validation_indices, self.batch_size)

    def test_dataloader(self) -> "Batches":
        # Files are often sorted by class, and a batch shares its power and its channel.
        order = torch.randperm(len(self.images.test), generator=stream("test order"))
        return Batches(self.images.test, order, self.batch_size)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, loader: int) -> Batch:
        return batch[0].to(device), batch[1].to(device)

    def calibration_batches(self) -> "Batches":
        """Training images on which to measure activations, as many as fit in memory at ease.

        Activations are heavy-tailed: 10,000 MNIST images misjudge their power by several per cent.
        """
        count = max(256, CALIBRATION_PIXELS // math.prod(self.images.image_shape))
        return Batches(self.images.train, self.training_indices[:count], 256)


class Batches:
    """The images at ``indices``, in that order."""

    def __init__(self, source: Labelled, indices: Tensor, batch_size: int) -> None:
        self.source, self.indices, self.batch_size = source, indices, batch_size

    def __len__(self) -> int:
        return math.ceil(len(self.indices) / self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        return self._gather(torch.split(self.indices, self.batch_size))

    def first(self, count: int, batch_size: int) -> "Batches":
        """The first ``count`` images, in batches of another size."""
        return Batches(self.source, self.indices[:count], batch_size)

    def _gather(self, batches: Sequence[Tensor]) -> Iterator[Batch]:
        """Fetches several batches at a time, as many as stay in the processor's cache."""
        axis = batches[0].ndim - 1
        together = max(1, GATHERED_PIXELS // (batches[0].numel() * self.source.images[0].numel()))
        for first in range(0, len(batches), together):
            group = batches[first : first + together]
            indices, sizes = torch.cat(list(group), axis), [batch.shape[axis] for batch in group]
            images = self.source.images.index_select(0, indices.flatten()).float().div_(255)
            images, labels = images.unflatten(0, indices.shape), self.source.labels[indices]
            yield from zip(
                torch.split(images, sizes, axis), torch.split(labels, sizes, axis), strict=True
            )


class _ShuffledBatches(Batches):
    def __init__(self, data: ImageData) -> None:
        super().__init__(data.images.train, data.training_indices, data.batch_size)
        self.data = data
        self.rank = data.trainer.global_rank if data.trainer else 0
        self.ranks = data.trainer.world_size if data.trainer else 1

    def __len__(self) -> int:
        # A last batch of one sample is left out: PyTorch's own batch norms refuse it.
        ends_in_one = (
            len(self.indices) > self.batch_size and len(self.indices) % self.batch_size == 1
        )
        # Ranks must take equally many steps, or one would wait for ever.
        return (super().__len__() - ends_in_one) // self.ranks

    def __iter__(self) -> Iterator[Batch]:
        # A generator, so that the epoch is read at the first batch: on resuming, Lightning makes
        # the iterator before it has restored the epoch.
        epoch, seed = self.data.trainer.current_epoch if self.data.trainer else 0, self.data.seed
        if isinstance(seed, int):
            yield from self._own_share(self._order(seed, epoch))
            return
        # Jobs with one seed see the same batches, so those are fetched once.
        seeds = sorted(set(seed))
        of_job = torch.tensor([seeds.index(job_seed) for job_seed in seed])
        orders = torch.stack([self._order(job_seed, epoch) for job_seed in seeds])
        for images, labels in self._own_share(orders):
            yield images.index_select(0, of_job), labels[of_job]

    def _own_share(self, order: Tensor) -> Iterator[Batch]:
        own = torch.split(order, self.batch_size, dim=-1)[self.rank :: self.ranks]
        return self._gather(own[: len(self)])

    def _order(self, seed: int, epoch: int) -> Tensor:
        generator = stream(seed, "shuffling", epoch)
        return self.indices[torch.randperm(len(self.indices), generator=generator)]
