"""Checkpoints: Lightning's format, with tensors and plain types only, written atomically."""

import inspect
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint as CheckpointCallback
from lightning.pytorch.plugins.io import CheckpointIO
from torch import nn

from airfc_lightning.compat.settings import keep_coupling_off
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.files.arrays import load_tensors
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.files.containers import open_tree
from airfc_lightning.files.versions import (
    CHECKPOINT_FORMAT,
    CHECKPOINT_VERSION,
    VERSION_KEY,
    require_readable,
)
from airfc_lightning.training.curves import Curves

STAMP = {"format": CHECKPOINT_FORMAT, VERSION_KEY: CHECKPOINT_VERSION}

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
        isinstance(checkpoint, dict) and checkpoint.get("format") == CHECKPOINT_FORMAT,
        f"{path} was not written by a run of airfc-lightning. Give a run's checkpoints/last.ckpt.",
    )
    require_readable(path, checkpoint.get(VERSION_KEY), CHECKPOINT_VERSION)
    missing = {"config", "fingerprint", "state_dict", "curves"} - set(checkpoint)
    require(not missing, f"{path} lacks {', '.join(sorted(missing))}. Use another checkpoint.")
    keep_coupling_off(checkpoint["config"], lambda file: "G" in open_tree(file))
    return checkpoint


def load_weights(module: nn.Module, state: Checkpoint, source: Path) -> None:
    """``load_state_dict``, with a refusal where the shapes do not fit."""
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        cause = first_line(RuntimeError(str(error).partition("\n")[2]))
        raise InputError(f"{source} does not fit this network, link or data: {cause}") from error


class PlainCheckpointIO(CheckpointIO):
    """Loads tensors and plain types only."""

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> Checkpoint:
        return load_tensors(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class RunCheckpoints(PlainCheckpointIO):
    """Writes a run's checkpoints, a ``ModelCheckpoint``'s too, so that each opens by itself.

    Args:
        path: the run's own checkpoint.
        extras: stored beside Lightning's entries.
        listeners: are given each checkpoint once it is at ``path``, and so never run ahead of it.
    """

    def __init__(
        self,
        path: Path,
        module: nn.Module,
        extras: Checkpoint,
        listeners: Sequence[Callable[[Checkpoint], None]] = (),
    ) -> None:
        super().__init__()
        self.path, self.module, self.extras, self.listeners = path, module, extras, list(listeners)
        self.curves = Curves()

    def write(self, checkpoint: Checkpoint, path: Path | None = None) -> None:
        """Save a whole checkpoint, by default as the run's own."""
        content = io.BytesIO()
        torch.save(checkpoint | self.extras | STAMP, content)
        write_atomically(path or self.path, content.getvalue())
        for listener in self.listeners if path in (None, self.path) else ():
            listener(checkpoint)

    def save_checkpoint(
        self, checkpoint: Checkpoint, path: Any, storage_options: Any = None
    ) -> None:
        if "state_dict" not in checkpoint:
            # Spawned DDP ranks hand their weights back through a temporary file.
            torch.save(checkpoint, path)
            return
        # The config holds the constructors' arguments; Lightning's copy may hold any object.
        plain = {k: v for k, v in checkpoint.items() if "hyper_parameters" not in k}
        plain |= {
            k: _without_functions(plain[k]) for k in ("lr_schedulers", "callbacks") if k in plain
        }
        self.write(plain | self.curves.entries(self.module), Path(path))


def _without_functions(state: Any) -> Any:
    """Older PyTorch puts a method into SWALR's state; the constructor sets it anyway."""
    if type(state) is dict:
        return {k: _without_functions(v) for k, v in state.items() if not inspect.isroutine(v)}
    return [_without_functions(item) for item in state] if type(state) is list else state


class SaveEachEpoch(CheckpointCallback):
    """Saves after every epoch. Lightning runs this kind of callback after the module's hook.

    Args:
        saves_at_end: save once more, marked as finished, since a callback may have stopped the
            training early or changed the weights after the last epoch.
    """

    def __init__(self, files: RunCheckpoints, saves_at_end: bool) -> None:
        self.files, self.saves_at_end = files, saves_at_end

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.files.curves.close_epoch(trainer, module)
        trainer.save_checkpoint(self.files.path, weights_only=False)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.saves_at_end:
            self.files.extras["finished"] = True
            trainer.save_checkpoint(self.files.path, weights_only=False)
