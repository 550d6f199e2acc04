"""Many jobs of one architecture, trained as a single vectorised fit."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from airfc_lightning.models.paper import AirNetwork
from airfc_lightning.training.checkpoints import Checkpoint, RunCheckpoints
from airfc_lightning.training.classifier import Classifier, Learner


class Stack(Learner):
    """Runs the first job's own layers under ``vmap``, over the tensors of all jobs.

    Smaller surfaces are padded with elements whose channel is zero. Each job's tensors are views
    of the stacked ones, so a job can redraw its channel or be saved as if it ran alone.

    Attributes:
        diverged: the positions of the jobs that gave NaN, whose curves and saves are skipped.
    """

    def __init__(self, jobs: Sequence[Classifier]) -> None:
        super().__init__(jobs[0].recipe)
        self.jobs, self.diverged = list(jobs), set[int]()
        # In a list, so that it does not become a submodule.
        self._template = [_Penalised(jobs[0])]
        self._names = list(_tensors(self._template[0]))
        for position, group in enumerate(self._groups()):
            stacked = pad_and_stack([tensor.detach() for tensor in group])
            if isinstance(group[0], nn.Parameter):
                self.register_parameter(
                    str(position), nn.Parameter(stacked, group[0].requires_grad)
                )
            else:
                self.register_buffer(str(position), stacked)
        # Jobs with one seed hear the same noise, so it is drawn once.
        self._speakers = list({job.seed: job for job in jobs}.values())
        seeds = [job.seed for job in self._speakers]
        self._speaker_of_job = torch.tensor([seeds.index(job.seed) for job in jobs])

    @property
    def networks(self) -> list[nn.Module]:
        return [job.network for job in self.jobs]

    def on_fit_start(self) -> None:
        # Only now are the stacked tensors on their device and in their precision.
        self._stacked = {name: getattr(self, str(n)) for n, name in enumerate(self._names)}
        for stacked, group in zip(self._stacked.values(), self._groups(), strict=True):
            for row, tensor in zip(stacked.data, group, strict=True):
                tensor.data = crop(row, tensor.shape)

    def logits_and_penalty(self, images: Tensor, *step: int | str) -> tuple[Tensor, Tensor]:
        (template,) = self._template
        if self.jobs[0].training != self.training:
            for job in self.jobs:
                job.train(self.training)
        draws = []
        for job in self._speakers:
            assert isinstance(job.network, AirNetwork)
            job.restart_noise(*step)
            draws.append(job.network.link.draw_noise(images.shape[-4]))
        noise = [torch.stack(ends)[self._speaker_of_job] for ends in zip(*draws, strict=True)]

        def run_one(tensors: dict[str, Tensor], images: Tensor, noise: list[Tensor]) -> Any:
            return functional_call(template, tensors, (images, *noise), tie_weights=False)

        # Evaluation batches are the same for all jobs, and have no axis for them.
        image_axis = 0 if images.ndim == 5 else None
        return vmap(run_one, in_dims=(0, image_axis, 0))(self._stacked, images, noise)

    def record_epoch(self, figures: dict[str, Tensor]) -> None:
        for position, job in enumerate(self.jobs):
            row = {name: float(values[position]) for name, values in figures.items()}
            if position not in self.diverged and not job.accept_epoch(row):
                self.diverged.add(position)
        self.trainer.should_stop |= len(self.diverged) == len(self.jobs)

    def _groups(self) -> list[tuple[Tensor, ...]]:
        return list(zip(*(_tensors(job.network).values() for job in self.jobs), strict=True))


class StackCheckpoints(RunCheckpoints):
    """Saves a stack as one ordinary checkpoint a job, and resumes it from them."""

    def __init__(self, stack: Stack, files: Sequence[RunCheckpoints]) -> None:
        super().__init__(files[0].path, {})
        self.stack, self.files = stack, files

    def write(self, checkpoint: Checkpoint) -> None:
        (optimizer,) = checkpoint["optimizer_states"]
        # Step counters advance only in the job whose layers run.
        counters = {
            k: v for k, v in self.stack.jobs[0].state_dict().items() if k.endswith("_extra_state")
        }
        for position, (job, files) in enumerate(zip(self.stack.jobs, self.files, strict=True)):
            if position in self.stack.diverged:
                continue
            shapes = [parameter.shape for parameter in job.parameters() if parameter.requires_grad]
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
                "curves": job.curves,
            }
            files.write(checkpoint | own)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> Checkpoint:
        checkpoints = [files.load_checkpoint(files.path) for files in self.files]
        for job, checkpoint in zip(self.stack.jobs, checkpoints, strict=True):
            job.load_state_dict(checkpoint["state_dict"])
            job.on_load_checkpoint(checkpoint)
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
            "state_dict": Stack(self.stack.jobs).state_dict(),
            "optimizer_states": [optimizers[0] | {"state": moments}],
        }


class _Penalised(nn.Module):
    """``functional_call`` calls only ``forward``, so this returns the penalty from there."""

    def __init__(self, job: Classifier) -> None:
        super().__init__()
        self.network, self.penalty = job.network, job.penalty

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor | float]:
        return self.network(*inputs), self.penalty()


def pad_and_stack(tensors: Sequence[Tensor]) -> Tensor:
    """Stack tensors along a new first axis, padding the smaller ones with zeros."""
    shape = [max(sizes) for sizes in zip(*(tensor.shape for tensor in tensors), strict=True)]
    stacked = tensors[0].new_zeros(len(tensors), *shape)
    for row, tensor in zip(stacked, tensors, strict=True):
        crop(row, tensor.shape).copy_(tensor)
    return stacked


def crop(tensor: Tensor, shape: torch.Size) -> Tensor:
    """A view of ``tensor`` without its padding."""
    return tensor[tuple(slice(size) for size in shape)]


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    return dict(chain(module.named_parameters(), module.named_buffers()))
