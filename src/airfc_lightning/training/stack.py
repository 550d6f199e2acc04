"""Many jobs of one architecture, trained as a single vectorised fit."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from airfc_lightning.link.air_linear import AirLinear
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.curves import Row, is_sound
from airfc_lightning.training.learner import Learner
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.training.recipe import surface_parameters


class Stack(Learner):
    """Runs the first job's own layers under ``vmap``, over the tensors of all jobs.

    Smaller surfaces are padded with elements whose channel is zero. Each job's tensors are views
    of the stacked ones, so a job can redraw its channel or be saved as if it ran alone.

    Attributes:
        curves: each job's rows.
        diverged: the positions of the jobs that gave NaN, whose curves and saves are skipped.
    """

    def __init__(self, jobs: Sequence[Classifier]) -> None:
        super().__init__(jobs[0].recipe)
        self.jobs, self.diverged = list(jobs), set[int]()
        self.curves: list[list[Row]] = [[] for _ in jobs]
        self._figures: dict[str, Tensor] = {}
        self._keep_matrices()
        # In a list, so that it does not become a submodule.
        self._template = [_Penalised(jobs[0])]
        self._names = list(_tensors(self._template[0]))
        for (name, stacked), group in zip(
            self.state_from_jobs().items(), self._groups(), strict=True
        ):
            if isinstance(group[0], nn.Parameter):
                self.register_parameter(name, nn.Parameter(stacked, group[0].requires_grad))
            else:
                self.register_buffer(name, stacked)
        # Jobs with one seed hear the same noise, so it is drawn once. Probes also depend on M.
        kinds = [(job.seed, _link(job).probes and _link(job).medium.probed_sizes) for job in jobs]
        speakers = dict(zip(kinds, jobs, strict=True))
        self._speakers = list(speakers.values())
        self._speaker_of_job = torch.tensor([list(speakers).index(kind) for kind in kinds])

    @property
    def stacked_modules(self) -> list[nn.Module]:
        """Where callbacks find the media."""
        return [job.network for job in self.jobs]

    def configure_optimizers(self) -> Any:
        own = set(surface_parameters(self.jobs[0]))
        positions = (n for n, group in enumerate(self._groups()) if group[0] in own)
        return self.recipe.configure(self, [getattr(self, str(n)) for n in positions])

    def state_from_jobs(self) -> dict[str, Tensor]:
        """A state dict for the stack, of the jobs' tensors as they are now."""
        groups = enumerate(self._groups())
        return {str(n): pad_and_stack([own.detach() for own in group]) for n, group in groups}

    def on_fit_start(self) -> None:
        # Only now are the stacked tensors on their device and in their precision.
        self._stacked = {name: getattr(self, str(n)) for n, name in enumerate(self._names)}
        for stacked, group in zip(self._stacked.values(), self._groups(), strict=True):
            for row, tensor in zip(stacked.data, group, strict=True):
                tensor.data = crop(row, tensor.shape)
        self._keep_matrices()  # A checkpoint may have brought other channels.

    def on_fit_end(self) -> None:
        # Each job gets its own tensors back, laid out as if it had run alone.
        for tensor in chain.from_iterable(self._groups()):
            tensor.data = tensor.data.cpu().clone(memory_format=torch.contiguous_format)
        for medium in parts_of(self, SimulatedMedium):
            medium.forget_matrix()

    def logits_and_penalty(self, images: Tensor, *step: int | str) -> tuple[Tensor, Tensor]:
        (template,) = self._template
        if self.jobs[0].training != self.training:
            for job in self.jobs:
                job.train(self.training)
        # Evaluation batches are the same for all jobs, and have no axis for them.
        image_axis, batch_size = (0, images.shape[1]) if self.training else (None, len(images))
        draws = []
        for job in self._speakers:
            job.restart_noise(*step)
            draws.append(_link(job).draw_noise(batch_size))
        noise = [pad_and_stack(ends)[self._speaker_of_job] for ends in zip(*draws, strict=True)]

        def run_one(tensors: dict[str, Tensor], images: Tensor, noise: list[Tensor]) -> Any:
            return functional_call(template, tensors, (images, *noise), tie_weights=False)

        return vmap(run_one, in_dims=(0, image_axis, 0))(self._stacked, images, noise)

    def report(self, figures: dict[str, Tensor]) -> None:
        self._figures = figures | self._figures

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        figures, self._figures = self._figures, {}
        for position, job in enumerate(self.jobs if figures else ()):
            row = {name: float(values[position]) for name, values in figures.items()}
            if position not in self.diverged and is_sound(row, job):
                self.curves[position].append({"epoch": self.current_epoch + 1, **row})
            else:
                self.diverged.add(position)
        self.trainer.should_stop |= len(self.diverged) == len(self.jobs)

    def _keep_matrices(self) -> None:
        media = parts_of(self, SimulatedMedium)
        # Impairments rewrite the channel at each step, and amplifiers scale with the signal.
        if not any(own.tunable or own.impairments or own.amplifies for own in media):
            for medium in media:
                medium.keep_matrix()

    def _groups(self) -> list[tuple[Tensor, ...]]:
        return list(zip(*(_tensors(job.network).values() for job in self.jobs), strict=True))


class _Penalised(nn.Module):
    """``functional_call`` calls only ``forward``, so this returns the penalty from there."""

    def __init__(self, job: Classifier) -> None:
        super().__init__()
        self.network, self.penalty = job.network, job.penalty

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor | float]:
        return self.network(*inputs), self.penalty()


def pad_and_stack(tensors: Sequence[Tensor]) -> Tensor:
    """Stack tensors along a new first axis, padding the smaller ones with zeros."""
    if all(tensor.shape == tensors[0].shape for tensor in tensors):
        return torch.stack(list(tensors))
    shape = [max(sizes) for sizes in zip(*(tensor.shape for tensor in tensors), strict=True)]
    stacked = tensors[0].new_zeros(len(tensors), *shape)
    for row, tensor in zip(stacked, tensors, strict=True):
        crop(row, tensor.shape).copy_(tensor)
    return stacked


def crop(tensor: Tensor, shape: torch.Size) -> Tensor:
    """A view of ``tensor`` without its padding."""
    return tensor[tuple(slice(size) for size in shape)]


def _link(job: Classifier) -> AirLinear:
    link = job.network.link
    assert isinstance(link, AirLinear)
    return link


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    return dict(chain(module.named_parameters(), module.named_buffers()))
