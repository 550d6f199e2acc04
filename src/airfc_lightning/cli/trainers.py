"""From settings to a Lightning ``Trainer`` and a recipe."""

import inspect
import multiprocessing
import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from hydra.utils import instantiate
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from airfc_lightning.cli.console import quieten
from airfc_lightning.cli.plugins import arguments_for, locate
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.seeding import derive_seed
from airfc_lightning.training.checkpoints import RunCheckpoints, SaveEachEpoch
from airfc_lightning.training.recipe import Recipe

_OURS: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "use_distributed_sampler": False,
    "num_sanity_val_steps": 0,
}


def build_recipe(settings: RunSettings) -> Recipe:
    """The optimiser and its schedule."""
    section = settings.optimizer
    optimizer = locate("optimizer", section.target)
    # The fused kernel makes one pass over all parameters, where the default makes ten for each.
    fused = {} if "fused" in section.options or settings.trainer.model_extra else {"fused": True}
    arguments = arguments_for("optimizer", optimizer, section.options, {"lr": section.lr, **fused})
    return Recipe(
        optimizer=partial(optimizer, **arguments),
        learning_rate=section.lr,
        cosine=section.schedule == "cosine",
        decay_epochs=section.decay_epochs,
        power_penalty=settings.penalty.power,
        surface_penalty=settings.penalty.surface,
    )


def build_fit_trainer(
    settings: RunSettings, files: RunCheckpoints, callbacks: Sequence[Callback]
) -> Trainer:
    """A trainer that saves after each epoch, on one device or with DDP on several."""
    options = _options(settings)
    callbacks = [
        *callbacks,
        *options.pop("callbacks", []),
        _ProcessSetUp(settings),
        SaveEachEpoch(files.path),
    ]
    plugins: list[Any] = [files]
    if options.get("num_nodes", 1) == 1:
        # Inside a Slurm job Lightning would expect one task a device, and take over its signals.
        plugins.append(LightningEnvironment())
        if is_parallel(settings) and options.get("strategy", "ddp") in ("auto", "ddp", "ddp_spawn"):
            # Spawned ranks only fit. Plain "ddp" would run the whole command, or sweep, again.
            options["strategy"] = DDPStrategy(start_method="spawn")
            # In a joblib worker the ranks would inherit a start method that they do not know.
            if multiprocessing.get_start_method(allow_none=True) == "loky":
                multiprocessing.set_start_method("spawn", force=True)
    return _trainer({"enable_checkpointing": True} | options, callbacks, plugins)


def build_test_trainer(
    settings: RunSettings,
    files: RunCheckpoints,
    callbacks: Sequence[Callback],
    limited: bool = True,
) -> Trainer:
    """A trainer on one device, so that each test sample counts once."""
    options = _options(settings)
    devices = options["devices"]
    kept = {key: options[key] for key in ("accelerator", "precision")}
    kept["limit_test_batches"] = options["limit_test_batches"] if limited else None
    kept["devices"] = devices[:1] if isinstance(devices, list) else 1
    return _trainer(kept, callbacks, [files, LightningEnvironment()])


def is_parallel(settings: RunSettings) -> bool:
    """Whether the run may train on more than one device."""
    devices = settings.trainer.devices
    if devices in ("auto", -1):
        return torch.cuda.device_count() > 1
    return (len(devices) if isinstance(devices, list) else int(devices)) > 1


def set_threads(settings: RunSettings) -> None:
    """The paper's network is fastest on one thread; a user's keeps PyTorch's choice."""
    if settings.threads or settings.network.target is None:
        torch.set_num_threads(settings.threads or 1)


class _ProcessSetUp(Callback):
    """Does in each rank what the command did in its own process."""

    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A spawned rank unpickles this before Lightning prints anything.
        self.__dict__.update(state)
        quieten()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        set_threads(self.settings)
        if self.settings.network.target is not None:
            # Dropout draws from the global generator, which an exact resume must find the same.
            name = (self.settings.seed, "dropout", trainer.global_rank, trainer.current_epoch)
            torch.manual_seed(derive_seed(*name))


def _options(settings: RunSettings) -> dict[str, Any]:
    extras = settings.trainer.model_extra or {}
    for key in extras:
        require(
            key in inspect.signature(Trainer).parameters and key != "plugins",
            f"trainer.{key} is not an argument of Lightning's Trainer that can be set here.",
        )
    options = settings.trainer.model_dump() | instantiate(extras, _convert_="all")
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Apple's MPS lacks the float64 that the link needs.
    if options["accelerator"] == "cpu":
        # Lightning turns this on; the optimiser then tries to load NVIDIA's library at each step.
        os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "0"
    if not isinstance(options.get("callbacks", []), list):
        options["callbacks"] = [options["callbacks"]]
    return options


def _trainer(options: dict[str, Any], callbacks: Sequence[Callback], plugins: list[Any]) -> Trainer:
    quieten()
    try:
        return Trainer(**(_OURS | options), callbacks=list(callbacks), plugins=plugins)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {first_line(error)}") from error
