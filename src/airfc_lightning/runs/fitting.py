"""Fits one run up to its checkpoint."""

import logging
import math
from pathlib import Path

from lightning.pytorch import Callback

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.link.power import PowerNormalisation
from airfc_lightning.runs.parts import Parts
from airfc_lightning.runs.trainers import build_fit_trainer, link_callbacks, running
from airfc_lightning.training.checkpoints import (
    Checkpoint,
    SaveEachEpoch,
    load_weights,
    read_checkpoint,
)
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.training.progress_callback import Progress

# With the penalty in the loss, P_tx stays within a few per cent of P.
SUSPECT_OVERSHOOT = 1.25

logger = logging.getLogger(__name__)


def fit(parts: Parts, start: Path | None, label: str | None) -> bool:
    """Train to the end, from the checkpoint ``start`` if there is one.

    Returns:
        Whether this process should go on to test; further ranks of a multi-node run should not.
    """
    settings, files = parts.settings, parts.files
    if start is not None:
        checkpoint = _restore(parts, start)
        if start != files.path or checkpoint["fingerprint"] != files.extras["fingerprint"]:
            checkpoint.pop("finished", None)
            files.write(checkpoint)  # The folder gets its own, even if no step is left.
        if is_trained(checkpoint, settings):
            return True
    may_end_otherwise = bool(parts.callbacks or settings.trainer.model_extra)
    callbacks: list[Callback] = [
        *link_callbacks(parts),
        *parts.callbacks,
        files.curves,
        *([Progress(label)] if label else []),
    ]
    trainer = build_fit_trainer(parts, callbacks, SaveEachEpoch(files, may_end_otherwise))
    with running(settings):
        trainer.fit(parts.module, datamodule=parts.data.module, ckpt_path=start)
    if trainer.world_size > 1 and trainer.is_global_zero:
        _restore(parts, files.path)  # The ranks were other processes.
    _warn_of_overshoot(parts)
    return trainer.is_global_zero


def is_trained(checkpoint: Checkpoint, settings: RunSettings) -> bool:
    """Whether nothing is left to train after a checkpoint of this run."""
    return checkpoint.get("finished") or 0 < settings.trainer.max_epochs <= len(
        checkpoint["curves"]
    )


def _restore(parts: Parts, path: Path) -> Checkpoint:
    checkpoint = read_checkpoint(path)
    load_weights(parts.module, checkpoint["state_dict"], path)
    parts.module.on_load_checkpoint(checkpoint)
    parts.files.curves.restore(checkpoint, parts.module)
    return checkpoint


def _warn_of_overshoot(parts: Parts) -> None:
    transmitters = parts_of(parts.module, PowerNormalisation)
    share = math.exp(
        max((float(part.log_share.detach().max()) for part in transmitters), default=0)
    )
    if parts.settings.module.target and share > SUSPECT_OVERSHOOT:
        logger.warning(
            "Training sent %.1f times P, and the test is held to P. Add penalty(self) to your "
            "module's loss.",
            share,
        )
