"""Saves a stack as one ordinary checkpoint a job, and resumes it from them."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint as CheckpointCallback

from airfc_lightning.training.checkpoints import Checkpoint, PlainCheckpointIO, RunCheckpoints
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.recipe import surface_parameters
from airfc_lightning.training.stack import Stack, crop, pad_and_stack


class StackCheckpoints(PlainCheckpointIO):
    """Splits and joins what Lightning dumps and loads. The paths that it names are not used."""

    def __init__(self, stack: Stack, files: Sequence[RunCheckpoints]) -> None:
        super().__init__()
        self.stack, self.files = stack, files

    def save_checkpoint(
        self, checkpoint: Checkpoint, path: Any, storage_options: Any = None
    ) -> None:
        (optimizer,) = checkpoint["optimizer_states"]
        # Step counters advance only in the job whose layers run.
        counters = {
            k: v for k, v in self.stack.jobs[0].state_dict().items() if k.endswith("_extra_state")
        }
        for position, (job, files) in enumerate(zip(self.stack.jobs, self.files, strict=True)):
            if position in self.stack.diverged:
                continue
            shapes = _trained_shapes(job)
            moments = {
                number: {
                    name: (
                        value if name == "step" else crop(value[position], shapes[number])
                    ).clone()
                    for name, value in state.items()
                }
                for number, state in optimizer["state"].items()
            }
            own = {
                "state_dict": {k: v.clone() for k, v in (job.state_dict() | counters).items()},
                "optimizer_states": [optimizer | {"state": moments}],
                "curves": self.stack.curves[position],
            }
            files.write(checkpoint | own)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> Checkpoint:
        checkpoints = [files.load_checkpoint(files.path) for files in self.files]
        for job, checkpoint in zip(self.stack.jobs, checkpoints, strict=True):
            job.load_state_dict(checkpoint["state_dict"])
        self.stack.curves = [checkpoint["curves"] for checkpoint in checkpoints]
        optimizers = [checkpoint["optimizer_states"][0] for checkpoint in checkpoints]
        moments = {
            number: {
                name: value
                if name == "step"
                else pad_and_stack([own["state"][number][name] for own in optimizers])
                for name, value in state.items()
            }
            for number, state in optimizers[0]["state"].items()
        }
        return checkpoints[0] | {
            "state_dict": self.stack.state_from_jobs(),
            "optimizer_states": [optimizers[0] | {"state": moments}],
        }


class SaveStack(CheckpointCallback):
    """Saves every job after each epoch."""

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint("each job's own", weights_only=False)


def _trained_shapes(job: Classifier) -> list[torch.Size]:
    """In the optimiser's order."""
    groups = job.recipe.groups(job.parameters(), surface_parameters(job))
    return [parameter.shape for group in groups for parameter in group["params"]]
