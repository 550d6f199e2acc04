"""The frozen digital model that emulation starts from."""

import logging
from pathlib import Path

from filelock import FileLock
from torch import nn

from airfc_lightning.compat.settings import shared_arguments
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.errors import require
from airfc_lightning.modes import MODES, TEACHER
from airfc_lightning.runs.datasets import build_data, cache_folder
from airfc_lightning.runs.fingerprint import digest, file_digest, files_in, recorded, telling
from airfc_lightning.runs.fitting import fit
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.own_inputs import folder_digest, named_folders, source_digests
from airfc_lightning.runs.parts import Parts, choose_blueprint
from airfc_lightning.runs.run_data import RunData
from airfc_lightning.training.checkpoints import load_weights, read_checkpoint

logger = logging.getLogger(__name__)


def load_teacher(
    teacher: nn.Module, settings: RunSettings, data: RunData, shows_progress: bool
) -> None:
    """Fill in the weights inside the run's checkpoint, of the run that it names, or cached ones."""
    if saved := settings.checkpoint or settings.resume:
        load_weights(teacher, read_checkpoint(Path(saved))["teacher"], Path(saved))
        return
    path = Path(settings.teacher) if settings.teacher else _cached_teacher(settings, shows_progress)
    checkpoint = read_checkpoint(path)
    mode, its_data = checkpoint["config"]["mode"], checkpoint["config"]["data"]
    is_teacher = MODES.get(str(mode)) is TEACHER
    require(is_teacher, f"teacher={path} is a run of mode={mode}. Give one of mode=digital.")
    key = "data._target_" if its_data.get("_target_") else "data"
    trained_on = its_data.get("_target_") or its_data["name"]
    require(
        trained_on.removesuffix("_sample") == data.name.removesuffix("_sample"),
        f"teacher={path} was trained on {trained_on}, and this run uses {data.name}. "
        f"Set {key}={trained_on}.",
    )
    has_mixer = "network.mixer.weight" in checkpoint["state_dict"]
    require(
        settings.own_model is not None or has_mixer == bool(settings.network.mixer),
        f"teacher={path} has another depth. Set network.mixer={str(has_mixer).lower()}.",
    )
    prefix = "" if settings.module.target else "network."
    state = {name.removeprefix(prefix): value for name, value in checkpoint["state_dict"].items()}
    load_weights(teacher, state, path)


def _cached_teacher(settings: RunSettings, shows_progress: bool) -> Path:
    """Train a teacher with seed 0 and the run's recipe, unless some process already has."""
    config = recorded(settings)
    config.update(mode=TEACHER.name, seed=0, callbacks={})
    named = settings.trainer.devices
    devices = named[:1] if isinstance(named, list) else 1
    config["trainer"] |= {"devices": devices, "limit_test_batches": None}
    config["optimizer"]["surface_lr"] = None
    require(
        settings.trainer.max_epochs > 0 or bool({"max_steps", "max_time"} & set(config["trainer"])),
        "With trainer.max_epochs=-1 the teacher's training would never end. Train it with "
        "mode=digital, and give its checkpoint as teacher=.",
    )
    digital = parse(RunSettings, config)
    data = build_data(digital)
    blueprint = choose_blueprint(digital, lambda: data.task)
    model = blueprint.build(digital=True)
    # The first weights stand for the network's code, which its name does not pin down.
    first_weights = [
        (name, float((value.abs() if value.is_complex() else value).double().sum()))
        for name, value in model.state_dict().items()
    ]
    config = telling(digital)
    # One teacher serves all of a machine's GPUs.
    recipe = [config["optimizer"], config["trainer"] | {"devices": 1}, digital.data.batch_size]
    own = blueprint.identity() + ([config["data"]] if digital.data.target else [])
    # The data's digest covers only its first batches.
    own += map(file_digest, files_in(digital.data, digital.module))
    key = digest([data.digest, repr(model), first_weights, recipe, *own])
    folder = RunFolder(_place_in_cache(key, digital))
    folder.path.mkdir(parents=True, exist_ok=True)
    finished = folder.path / "teacher.ckpt"
    with FileLock(folder.path / ".lock"):
        if not finished.is_file():
            parts = Parts.around(model, blueprint, data, folder)
            start = folder.checkpoint if parts.own_checkpoint() else None
            fit(parts, start, "Training the teacher" if shows_progress else None)
            folder.checkpoint.replace(finished)
    return finished


def _place_in_cache(key: str, digital: RunSettings) -> Path:
    """The teacher's folder, which also depends on the user's code, folders and network."""
    sections = ("data", "module", "network", "optimizer")
    inputs = source_digests(digital, sections)
    inputs |= {name: folder_digest(name) for name in named_folders(digital, sections)}
    inputs |= {str(path): file_digest(path) for path in files_in(digital.network)}
    # An argument may change what the network computes, and leave its layers and weights alone.
    if digital.network.target and (
        given := digital.network.options | shared_arguments(digital.network)
    ):
        inputs["the network's arguments"] = digest(given)
    released = cache_folder() / "teachers" / key
    if not inputs:
        return released
    if not (released / "teacher.ckpt").is_file():
        return released.with_name(digest([key, sorted(inputs.values())]))
    logger.warning(
        "An earlier release cached this teacher, with no record to check %s against. "
        "To train it again, delete %s.",
        ", ".join(inputs),
        released,
    )
    return released
