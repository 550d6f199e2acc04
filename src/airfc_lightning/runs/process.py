"""What a run changes in its process, and how a caller gets it back."""

import logging
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.console import LIBRARY_LEVELS, quieten, silence_libraries
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.seeding import derive_seed


@contextmanager
def borrowed_process() -> Iterator[None]:
    """Put back the logging, warnings, threads, generators, environment and import path."""
    with ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings())
        undo.enter_context(cpu_by_default())
        undo.enter_context(torch.random.fork_rng(devices=[]))
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        undo.callback(
            torch.use_deterministic_algorithms,
            torch.are_deterministic_algorithms_enabled(),
            warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
        )
        undo.callback(_restore_environment, dict(os.environ))
        undo.callback(sys.path.__setitem__, slice(None), list(sys.path))
        for library in map(logging.getLogger, LIBRARY_LEVELS):
            undo.callback(library.setLevel, library.level)
        silence_libraries()
        yield


@contextmanager
def borrowed_cuda() -> Iterator[None]:
    """Put back CUDA's generators, which a run seeds, without starting CUDA for that."""
    with ExitStack() as undo:
        if torch.cuda.is_initialized():
            undo.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
        else:  # Nothing has been drawn there since the caller's torch.manual_seed.
            undo.callback(torch.cuda.manual_seed_all, torch.initial_seed())
        yield


def _restore_environment(earlier: dict[str, str]) -> None:
    if "WANDB_SERVICE" in os.environ and "WANDB_SERVICE" not in earlier:
        import wandb

        wandb.teardown()  # The run started W&B's service, so nobody else is using it.
    for name in set(os.environ) - set(earlier):
        del os.environ[name]
    os.environ.update(earlier)


def set_threads(settings: RunSettings) -> None:
    """The paper's network is fastest on one thread; a user's keeps PyTorch's choice."""
    if settings.threads or settings.own_model is None:
        torch.set_num_threads(settings.threads or 1)


def seed_globals(*name: int | str) -> None:
    """Seed the generators that a user's code draws from; ours have their own streams."""
    seed = derive_seed(*name)
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)


class ProcessSetUp(Callback):
    """Does in each rank what the command did in its own process."""

    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings
        self._on_sigterm: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A spawned rank unpickles this just before its data module is set up.
        self.__dict__.update(state)
        quieten()
        seed_globals("data")

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning's handler ends the process with code 0, even a job that submitit would requeue.
        if threading.current_thread() is threading.main_thread() and self._on_sigterm is not None:
            signal.signal(signal.SIGTERM, self._on_sigterm)

    on_validation_start = on_test_start = on_train_start

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        # Lightning would leave spawned ranks training after a signal to the command alone.
        if isinstance(error, KeyboardInterrupt) and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(getattr(signal, "SIGKILL", signal.SIGTERM))

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        settings = self.settings
        set_threads(settings)
        if settings.own_model or settings.data.target:
            # An exact resume must find dropout and shuffling as a longer run would.
            seed_globals(settings.seed, "dropout", trainer.global_rank, trainer.current_epoch)
            if trainer.current_epoch and trainer.fit_loop.is_resuming:
                # On resuming, Lightning has started the loader already, before this seed.
                iter(trainer.fit_loop._data_fetcher)  # type: ignore[arg-type]
