"""Trains jobs as stacks, up to their checkpoints."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from airfc_lightning.data.image_set import ImageSet
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import InputError, first_line
from airfc_lightning.layers.patch_conv import PatchConv2d
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.reports.dashboards import Dashboards
from airfc_lightning.runs.datasets import load_images
from airfc_lightning.runs.job import Job
from airfc_lightning.runs.trainers import build_stack_trainer, running
from airfc_lightning.sweeps.allocator import keep_freed_memory
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.checkpoints import Checkpoint
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.training.stack import Stack
from airfc_lightning.training.stack_checkpoints import SaveStack, StackCheckpoints

# The patches are a second copy of the data, in every worker.
MOST_PIXELS_TO_CUT = 2**28

logger = logging.getLogger(__name__)


def fit_stacks(jobs: Sequence[Job]) -> None:
    """Train those jobs together that share a graph and have saved equally many epochs.

    Whatever goes wrong is left for each job to meet alone, from its checkpoint.
    """
    groups = defaultdict(list)
    for job in jobs:
        try:
            groups[_graph(job)].append(job)
        except InputError:
            continue
    for (epochs, *_), group in groups.items():
        if len(group) > 1 and epochs < group[0].settings.trainer.max_epochs:
            try:
                fit_stack(group)
            except BaseException as error:
                for job in group:
                    job.release()  # After a signal too, or their W&B runs would stay open.
                if not isinstance(error, Exception):
                    raise
                logger.warning("A stack failed (%s), so its jobs run alone.", first_line(error))


def fit_stack(jobs: Sequence[Job]) -> None:
    """Train jobs that share a graph as one fit."""
    first = jobs[0].settings
    keep_freed_memory()
    for job in jobs:
        job.begin()
        job.parts.files.listeners.append(partial(_send_last_epoch, job.parts.dashboards))
    seeds = [job.settings.seed for job in jobs]
    classifiers: list[Any] = [job.parts.module for job in jobs]
    images = _cut_once(load_images(first.data), classifiers[0].network.conv)
    data = ImageData(images, first.data.batch_size, seeds)
    stack = Stack(classifiers)
    files = StackCheckpoints(stack, [job.parts.files for job in jobs])
    callbacks = [ChannelSchedule(first.channel.coherence), SaveStack()]
    with running(first):
        build_stack_trainer(first, callbacks, files).fit(stack, data, ckpt_path=jobs[0].start)
    for position, job in enumerate(jobs):
        job.parts.files.listeners.pop()
        if position in stack.diverged:
            job.release()
        else:
            job.start = job.folder.checkpoint


def _cut_once(images: ImageSet, conv: PatchConv2d) -> ImageSet:
    """With patches for its training images: cutting them is a sixth of a stack's step."""
    if images.train.images.numel() > MOST_PIXELS_TO_CUT:
        return images
    patches = conv.cut(images.train.images).contiguous()
    return replace(images, train=replace(images.train, images=patches))


def _send_last_epoch(dashboards: Dashboards, checkpoint: Checkpoint) -> None:
    dashboards.log_epoch(checkpoint["curves"][-1], checkpoint["global_step"] - 1)


def _graph(job: Job) -> tuple[Any, ...]:
    (medium,) = parts_of(job.parts.module, SimulatedMedium)
    saved = job.parts.own_checkpoint() if job.continues else None
    # Padding suits one reflection; a cascade splits v by the sizes of its hops.
    sizes = medium.channel.surface_sizes if len(medium.route) > 1 else ()
    epochs = len(saved["curves"]) if saved else 0
    shape = medium.n_tx, medium.n_rx, medium.setting.shape[1:], medium.ofdm_band.subcarriers
    # A stack runs the first job's chain stages and faults, whose settings are no tensors.
    chain = *medium.link_ends(1.0, 0.0).chain, *medium.transmitter_faults
    return epochs, tuple(medium.state_dict()), sizes, shape, tuple(medium.truth.named()), chain
