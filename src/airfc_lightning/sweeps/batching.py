"""Which jobs can train as one stack, and how to share all jobs out over workers."""

import math
from collections import defaultdict
from collections.abc import Sequence

from airfc_lightning.config.flat import flatten
from airfc_lightning.config.plugins import targets_in
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.runs.fingerprint import digest, telling
from airfc_lightning.runs.gpus import device_count
from airfc_lightning.runs.job import Job
from airfc_lightning.sweeps.duration import estimated_seconds

MAX_STACK = 32

_ELEMENTWISE_OPTIMIZERS = ("torch.optim.Adam", "torch.optim.AdamW", "torch.optim.SGD")
_NOT_IN_THE_GRAPH = (
    "seed",
    "link.P_max_db",
    "link.noise_db",
    "channel.",
    "impairments.",
    "ris.L",
    "ris.M",
    "ris.power_db",
    "ris.noise_db",
    "logger.",
)
_AT_THE_ENDS = tuple(
    f"impairments.{own}." for own in ("amplifier", "dac", "adc", "sync", "silence")
)


def plan_batches(jobs: Sequence[Job], workers: int, max_stack: int = MAX_STACK) -> list[list[Job]]:
    """Every job once: likely stacks, costliest first, then the short single jobs.

    It goes by the settings alone. The worker that builds a batch splits it if graphs differ.
    """
    groups = defaultdict(list)
    for job in jobs:
        if _can_stack(job.settings):
            groups[_graph_key(job.settings)].append(job)
    total = sum(map(len, groups.values()))
    size = min(max_stack, max(math.ceil(total / workers), 2))
    stacks = []
    for group in groups.values():
        # Neighbours in M waste the least on padding.
        group.sort(key=lambda job: (job.settings.ris.M or 0, job.settings.seed))
        count = math.ceil(len(group) / size)
        stacks += [
            group[len(group) * n // count : len(group) * (n + 1) // count] for n in range(count)
        ]
    stacks.sort(key=lambda stack: len(stack) * estimated_seconds(stack[-1].settings), reverse=True)
    return stacks + [[job] for job in jobs if not _can_stack(job.settings)]


def _can_stack(settings: RunSettings) -> bool:
    """A user's classes and Trainer options may not survive vmap, or may mix the jobs."""
    targets = [
        target
        for key, target in targets_in(settings.model_dump())
        if not key.startswith(("optimizer", "channel", "logger"))
    ]
    trainer = settings.trainer
    return (
        settings.traits.has_link
        and settings.traits.schedule == "redraw"
        and all(target.startswith("airfc_lightning.") for target in targets)
        and settings.optimizer.target in _ELEMENTWISE_OPTIMIZERS
        and device_count(trainer) == 1
        and trainer.max_epochs > 0
        and trainer.precision in ("32-true", "64-true", 32, 64)
        and not (settings.own_model or settings.data.target or any(settings.callbacks.values()))
        and not (trainer.model_extra or settings.resume or settings.checkpoint)
    )


def _graph_key(settings: RunSettings) -> str:
    keys = flatten(telling(settings))
    shared = {key: value for key, value in keys.items() if not key.startswith(_NOT_IN_THE_GRAPH)}
    chain = {key: value for key, value in keys.items() if key.startswith(_AT_THE_ENDS)}
    return digest([shared, chain, settings.channel.coherence])
