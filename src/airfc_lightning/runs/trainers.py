"""From settings to a Lightning ``Trainer``."""

import inspect
import multiprocessing
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.multiprocessing import ProcessRaisedException

from airfc_lightning.config.plugins import instantiated
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.console import silence_libraries
from airfc_lightning.errors import Diverged, InputError, first_line, require
from airfc_lightning.physical.medium import Medium
from airfc_lightning.runs.gpus import accelerator_of, device_count, one_device
from airfc_lightning.runs.parts import Parts
from airfc_lightning.runs.process import ProcessSetUp, seed_globals
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.coding import Coding
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.training.progress_callback import Progress

_OURS: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "use_distributed_sampler": False,
    "num_sanity_val_steps": 0,
}
_SCHEDULES = {
    "redraw": ChannelSchedule,
    "solve": Emulation,
    "code": Coding,
    "adapt": ChannelSchedule,
}
ALSO_IN_TEST = (
    "accelerator",
    "precision",
    "limit_val_batches",
    "limit_test_batches",
    "fast_dev_run",
    "inference_mode",
    "deterministic",
)


class _NoProfiler(PassThroughProfiler):
    """Lightning's own idle profiler starts a generator round each of a step's fifty hooks."""

    def profile(self, action_name: str) -> Any:
        return nullcontext(action_name)


def link_callbacks(parts: Parts) -> list[ChannelSchedule]:
    """What moves the channel on; nothing for a digital model."""
    kind = _SCHEDULES[parts.settings.traits.schedule]
    return [kind(parts.settings.channel.coherence)] if parts_of(parts.module, Medium) else []


def build_fit_trainer(parts: Parts, callbacks: Sequence[Callback], saver: Callback) -> Trainer:
    """A trainer for one device, or with DDP for several."""
    settings = parts.settings
    options = _options(settings)
    own = options.pop("callbacks", None) or []
    everything = [*(own if isinstance(own, list) else [own]), *callbacks]
    for callback in everything:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(parts.files.path.parent)
    if not (parts.data.has("val") and is_overridden("validation_step", parts.module)):
        options["limit_val_batches"] = 0
    plugins: list[Any] = [parts.files]
    if options.get("num_nodes", 1) == 1:
        # Inside a Slurm job Lightning would expect one task a device, and take over its signals.
        plugins.append(LightningEnvironment())
        strategy = options.get("strategy", "ddp")
        if device_count(settings.trainer) > 1 and strategy in ("auto", "ddp", "ddp_spawn"):
            # Spawned ranks only fit. Plain "ddp" would run the whole command, or sweep, again.
            options["strategy"] = DDPStrategy(start_method="spawn")
            # In a joblib worker the ranks would inherit a start method that they do not know.
            if multiprocessing.get_start_method(allow_none=True) == "loky":
                multiprocessing.set_start_method("spawn", force=True)
    # Our own batches are shared out by the data module.
    defaults = {"enable_checkpointing": True, "use_distributed_sampler": bool(settings.data.target)}
    return _trainer(settings, defaults | options | _place(parts), [*everything, saver], plugins)


def build_stack_trainer(
    settings: RunSettings, callbacks: Sequence[Callback], files: CheckpointIO
) -> Trainer:
    """A trainer for many jobs at once, which report through their own files and loggers."""
    options = _options(settings) | {"enable_checkpointing": True}
    return _trainer(settings, options, callbacks, [files, LightningEnvironment()])


def build_test_trainer(parts: Parts, callbacks: Sequence[Callback], **changes: Any) -> Trainer:
    """A trainer on one device, so that each test sample counts once."""
    options = _options(parts.settings, ALSO_IN_TEST)
    options["devices"] = one_device(parts.settings.trainer)
    plugins = [parts.files, LightningEnvironment()]
    return _trainer(parts.settings, options | _place(parts) | changes, callbacks, plugins)


@contextmanager
def running(settings: RunSettings) -> Iterator[None]:
    """Round a Trainer's call: an error or a Ctrl-C comes out as what it was."""
    if settings.own_model or settings.data.target:
        seed_globals("data")
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses this run: {' '.join(str(error).split())}") from error
    except ProcessRaisedException as error:
        # A rank's error arrives as the text of its traceback.
        for kind in (Diverged, InputError):
            _, is_ours, cause = str(error).rpartition(f"{kind.__name__}: ")
            if is_ours:
                raise kind(cause.strip()) from error
        raise


def _place(parts: Parts) -> dict[str, Any]:
    root = (parts.settings.trainer.model_extra or {}).get("default_root_dir") or parts.folder.path
    return {"logger": parts.dashboards.loggers or False, "default_root_dir": root}


def _options(settings: RunSettings, only: Sequence[str] | None = None) -> dict[str, Any]:
    for key in settings.trainer.model_extra or {}:
        require(
            key in inspect.signature(Trainer).parameters and key != "plugins",
            f"trainer.{key} is not an argument of Lightning's Trainer that can be set here.",
        )
    # trainer.logger is among the run's dashboards.
    options = settings.trainer.model_dump(include=only and set(only), exclude={"logger"})  # type: ignore[arg-type]
    options = instantiated(options, "trainer.") if settings.trainer.model_extra else options
    options["accelerator"] = accelerator_of(settings.trainer)
    if settings.trainer.devices == 1:
        options["devices"] = one_device(settings.trainer)
    if options["accelerator"] == "cpu":
        # Lightning turns this on; the optimiser then tries to load NVIDIA's library at each step.
        os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "0"
    return options


def _trainer(
    settings: RunSettings,
    options: dict[str, Any],
    callbacks: Sequence[Callback],
    plugins: list[Any],
) -> Trainer:
    silence_libraries()
    options = _OURS | options
    options["profiler"] = options.get("profiler") or _NoProfiler()
    switches = {"enable_progress_bar": ProgressBar, "enable_model_summary": ModelSummary}
    for switch, kind in switches.items():
        options[switch] |= any(isinstance(callback, kind) for callback in callbacks)
    if options["enable_progress_bar"]:
        callbacks = [callback for callback in callbacks if not isinstance(callback, Progress)]
    try:
        return Trainer(**options, callbacks=[ProcessSetUp(settings), *callbacks], plugins=plugins)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {first_line(error)}") from error
