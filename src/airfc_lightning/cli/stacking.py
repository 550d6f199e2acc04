"""Which jobs can train as one stack, and how to share them out over workers."""

import math
from collections import defaultdict
from collections.abc import Sequence

from airfc_lightning.cli.console import quieten
from airfc_lightning.cli.fitting import build_data, fit_stack, saved_epochs
from airfc_lightning.cli.folder import digest, recorded
from airfc_lightning.cli.job import Job
from airfc_lightning.cli.networks import build_run_medium
from airfc_lightning.cli.plugins import targets_in
from airfc_lightning.cli.saved import flatten
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.cli.workers import exit_with_parent
from airfc_lightning.errors import InputError
from airfc_lightning.solvers.fit import simulated

# A stack with M elements costs about as much as one with none and this many more.
FIXED_COST_ELEMENTS = 200

_ELEMENTWISE_OPTIMIZERS = ("torch.optim.Adam", "torch.optim.AdamW", "torch.optim.SGD")
_NOT_IN_THE_GRAPH = (
    "seed",
    "link.P_max_db",
    "link.noise_db",
    "channel.",
    "impairments.",
    "ris.L",
    "ris.M",
    "logger.",
)


def plan_stacks(jobs: Sequence[Job], workers: int, max_stack: int) -> list[list[Job]]:
    """The stacks to fit, costliest first. Jobs that are left out run in the ordinary way."""
    groups = defaultdict(list)
    for job in jobs:
        if (key := _graph_key(job)) is not None:
            groups[key].append(job)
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
    return sorted((stack for stack in stacks if len(stack) > 1), key=_cost, reverse=True)


def fit_guarded(stack: Sequence[Job]) -> None:
    """Fit a stack. If it fails as a whole, each job is left to try alone from its checkpoint."""
    exit_with_parent()
    quieten()
    try:
        fit_stack([(job.settings, job.folder) for job in stack])
    except Exception as error:
        for job in stack:
            job.folder.record_failure(error)


def _can_stack(settings: RunSettings) -> bool:
    """A user's classes and Trainer options may not survive vmap, or may mix the jobs."""
    targets = [
        target
        for key, target in targets_in(settings.model_dump())
        if not key.startswith(("optimizer", "channel"))
    ]
    return (
        settings.mode in ("centralized", "distributed")
        and all(target.startswith("airfc_lightning.") for target in targets)
        and settings.optimizer.target in _ELEMENTWISE_OPTIMIZERS
        and settings.trainer.devices == 1
        and settings.trainer.precision in ("32-true", "64-true", 32, 64)
        and not (settings.trainer.model_extra or settings.resume or settings.checkpoint)
    )


def _graph_key(job: Job) -> str | None:
    settings = job.settings
    if not _can_stack(settings) or job.folder.is_finished(settings):
        return None
    epochs = saved_epochs(settings, job.folder)
    if epochs >= settings.trainer.max_epochs:
        return None
    try:
        medium = simulated(build_run_medium(settings, build_data(settings)))
    except InputError:
        return None
    config = {
        k: v for k, v in flatten(recorded(settings)).items() if not k.startswith(_NOT_IN_THE_GRAPH)
    }
    tensors = list(medium.state_dict())
    # Padding suits one reflection; a cascade splits v by the sizes of its hops.
    sizes = medium.channel.surface_sizes if len(medium.route) > 1 else ()
    antennas = medium.n_tx, medium.n_rx
    return digest([config, tensors, sizes, antennas, settings.channel.coherence, epochs])


def _cost(stack: Sequence[Job]) -> float:
    last = stack[-1].settings
    return len(stack) * last.trainer.max_epochs * (FIXED_COST_ELEMENTS + (last.ris.M or 0))
