"""Checkpoints: Lightning's format, with tensors and plain types only, written atomically."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint as CheckpointCallback
from lightning.pytorch.plugins.io import CheckpointIO

from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.files.arrays import load_tensors
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.files.versions import CHECKPOINT_VERSION, VERSION_KEY, require_readable
from airfc_lightning.training.classifier import Curves

FORMAT = "airfc-lightning"

Checkpoint = dict[str, Any]


def read_checkpoint(path: Path) -> Checkpoint:
    """One of our checkpoints, loaded without running any code in it."""
    require(path.is_file(), f"{path} is not a file. Give a run's checkpoints/last.ckpt.")
    try:
        checkpoint = load_tensors(path)
    except InputError:
        raise
    except Exception as error:  # torch.load has many ways to fail on a damaged file.
        raise InputError(
            f"{path} is truncated or damaged ({first_line(error)[:80]}). Use another checkpoint."
        ) from error
    require(
        isinstance(checkpoint, dict) and checkpoint.get("format") == FORMAT,
        f"{path} was not written by {FORMAT}. Give a run's checkpoints/last.ckpt.",
    )
    require_readable(path, checkpoint.get(VERSION_KEY), CHECKPOINT_VERSION)
    missing = {"config", "fingerprint", "state_dict", "curves"} - set(checkpoint)
    require(not missing, f"{path} lacks {', '.join(sorted(missing))}. Use another checkpoint.")
    return checkpoint


class RunCheckpoints(CheckpointIO):
    """Reads and writes the one checkpoint of a run.

    Args:
        extras: stored in the checkpoint beside Lightning's entries.
        listeners: are given the curves after each save, so they never run ahead of it.
    """

    def __init__(
        self, path: Path, extras: Checkpoint, listeners: Sequence[Callable[[Curves], None]] = ()
    ) -> None:
        super().__init__()
        self.path, self.extras, self.listeners = path, extras, listeners

    def write(self, checkpoint: Checkpoint) -> None:
        """Save what Lightning dumped."""
        content = io.BytesIO()
        stamp = {"format": FORMAT, VERSION_KEY: CHECKPOINT_VERSION}
        torch.save(checkpoint | self.extras | stamp, content)
        write_atomically(self.path, content.getvalue())
        for listener in self.listeners:
            listener(checkpoint["curves"])

    def save_checkpoint(
        self, checkpoint: Checkpoint, path: Any, storage_options: Any = None
    ) -> None:
        if Path(path) == self.path:
            self.write(checkpoint)
        else:  # Spawned DDP ranks hand their weights back through a temporary file.
            torch.save(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> Checkpoint:
        return load_tensors(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class SaveEachEpoch(CheckpointCallback):
    """Saves after every epoch. Lightning runs this kind of callback after the module's hook."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
