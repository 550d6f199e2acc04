"""The frozen digital network that emulation starts from."""

from pathlib import Path

from filelock import FileLock
from torch import nn

from airfc_lightning.cli.datasets import cache_folder
from airfc_lightning.cli.fitting import (
    build_classifier,
    build_data,
    checkpoints_of,
    fit,
    load_weights,
    saved_epochs,
)
from airfc_lightning.cli.folder import RunFolder, digest, recorded
from airfc_lightning.cli.networks import build_digital, chosen_layers
from airfc_lightning.cli.schema import RunSettings, parse
from airfc_lightning.data.module import ImageData
from airfc_lightning.errors import require
from airfc_lightning.training.checkpoints import read_checkpoint


def load_teacher(settings: RunSettings, data: ImageData, shows_progress: bool) -> nn.Module:
    """The teacher inside the run's checkpoint, the one that it names, or a cached one."""
    teacher = build_digital(settings, data)
    chosen_layers(settings, teacher)  # A misspelt layer is refused before any training.
    if saved := settings.checkpoint or settings.resume:
        load_weights(teacher, read_checkpoint(Path(saved))["teacher"], Path(saved))
        return teacher.eval()
    path = Path(settings.teacher) if settings.teacher else _cached_teacher(settings, shows_progress)
    checkpoint = read_checkpoint(path)
    mode, trained_on = checkpoint["config"]["mode"], checkpoint["config"]["data"]["name"]
    require(mode == "digital", f"teacher={path} is a run of mode={mode}. Give one of mode=digital.")
    require(
        trained_on.removesuffix("_sample") == data.images.name.removesuffix("_sample"),
        f"teacher={path} was trained on {trained_on}, and this run uses {data.images.name}. "
        f"Set data={trained_on}.",
    )
    state = {key.removeprefix("network."): value for key, value in checkpoint["state_dict"].items()}
    load_weights(teacher, state, path)
    return teacher.eval()


def _cached_teacher(settings: RunSettings, shows_progress: bool) -> Path:
    """Train a teacher with seed 0 and the run's recipe, unless some process already has."""
    config = recorded(settings)
    config.update(mode="digital", seed=0)
    config["trainer"] |= {"devices": 1, "limit_test_batches": None}
    digital = parse(RunSettings, config)
    data = build_data(digital)
    network = build_digital(digital, data)
    # The first weights stand for the network's code, which its name does not pin down.
    first_weights = [
        (name, float(value.double().sum())) for name, value in network.state_dict().items()
    ]
    recipe = [config["optimizer"], config["trainer"], digital.data.batch_size]
    key = digest([data.images.digest, repr(network), first_weights, recipe])
    folder = RunFolder(cache_folder() / "teachers" / key)
    folder.path.mkdir(parents=True, exist_ok=True)
    finished = folder.path / "teacher.ckpt"
    with FileLock(folder.path / ".lock"):
        if not finished.is_file():
            start = folder.checkpoint if saved_epochs(digital, folder) else None
            label = "Training the teacher" if shows_progress else None
            fit(
                digital,
                build_classifier(digital, data, network),
                data,
                checkpoints_of(digital, folder),
                start,
                label,
            )
            folder.checkpoint.replace(finished)
    return finished
