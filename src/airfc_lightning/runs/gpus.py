"""Which GPU a job takes, and how the workers of a sweep share out a machine's GPUs."""

import itertools
import multiprocessing
import os
import platform
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

import torch
from filelock import BaseFileLock, FileLock, Timeout

from airfc_lightning.config.schema import TrainerSection
from airfc_lightning.runs.datasets import cache_folder
from airfc_lightning.runs.fingerprint import digest


def accelerator_of(trainer: TrainerSection) -> str:
    """The one that is named. ``auto`` never takes Apple's MPS, on which no run has been tried."""
    if trainer.accelerator in ("auto", "gpu") and torch.cuda.is_available():
        return "cuda"
    return "cpu" if trainer.accelerator == "auto" else trainer.accelerator


def device_count(trainer: TrainerSection) -> int:
    """How many devices train together."""
    if trainer.devices in ("auto", -1):
        return max(torch.cuda.device_count(), 1) if accelerator_of(trainer) == "cuda" else 1
    return len(trainer.devices) if isinstance(trainer.devices, list) else int(trainer.devices)


def one_device(trainer: TrainerSection) -> int | list[int]:
    """Lightning's ``devices`` for work on one: the first that is named, or a worker's own GPU."""
    if isinstance(trainer.devices, list):
        return trainer.devices[:1]
    is_worker = multiprocessing.parent_process() is not None
    if is_worker and trainer.devices == 1 and accelerator_of(trainer) == "cuda":
        return [_own_place()[0] % max(torch.cuda.device_count(), 1)]
    return 1


def gpu_workers(trainers: Iterable[TrainerSection]) -> int | None:
    """How many of these jobs can run at once, with a GPU each; ``None`` if none takes a GPU."""
    taken: set[int] = set()
    for trainer in trainers:
        if (accelerator := accelerator_of(trainer)) == "cpu":
            continue
        if accelerator != "cuda" or device_count(trainer) > 1:
            return 1
        named = trainer.devices if isinstance(trainer.devices, list) else None
        taken.update(named or range(torch.cuda.device_count()))
    return len(taken) or None


@cache
def _own_place() -> tuple[int, BaseFileLock]:
    """The lowest number that no other live worker holds, as joblib may replace a worker."""
    machine = digest([platform.node(), os.environ.get("CUDA_VISIBLE_DEVICES")])
    folder = cache_folder() / "workers"
    folder.mkdir(parents=True, exist_ok=True)
    for number in itertools.count():
        lock = FileLock(folder / f"{machine}-{number}.lock", timeout=0)
        with suppress(Timeout):
            lock.acquire()
            break
    return number, lock
