"""What makes two runs the same run."""

import hashlib
import json
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

from airfc_lightning.config.flat import flatten, unflatten
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.runs.datasets import load_images

# Keys that the first release lacked. At these values they are left out, so that its finished sweeps
# and cached teachers keep their fingerprints.
ADDED_KEYS: dict[str, Any] = {
    "callbacks": {},
    "coded.gap_db": 0.0,
    "data._target_": None,
    "impairments.pilots._target_": "airfc_lightning.Pilots",
    "impairments.pilots.power_db": None,
    "impairments.pilots.repeats": 0,
    "link.transceiver": "full",
    "logger._target_": None,
    "module._target_": None,
    "optimizer.surface_lr": None,
}
_CHANGES_NO_RESULT = ("threads", "data.root", "data.mirror", "monitor")


def recorded(settings: RunSettings) -> dict[str, Any]:
    """The settings as they are saved: plain types, with the data set that was really used."""
    config = settings.model_dump(exclude=set() if settings.checkpoint else {"checkpoint"})
    if settings.data.target is None:
        config["data"]["name"] = load_images(settings.data).name
    return config


def telling(settings: RunSettings) -> dict[str, Any]:
    """The recorded settings, less those that tell no run from another."""
    # Only our own sets are known by their content, wherever they are.
    idle = set(_CHANGES_NO_RESULT) - ({"data.root"} if settings.data.target else set())
    return unflatten(
        {
            key: value
            for key, value in flatten(recorded(settings)).items()
            if key not in idle and (key not in ADDED_KEYS or value != ADDED_KEYS[key])
        }
    )


def fingerprint(settings: RunSettings, folder: Path | None = None) -> str:
    """Changes with any setting, and with the content of any input file.

    Args:
        folder: the run's, which a setting may name through ``${hydra:runtime.output_dir}``.
    """
    config = telling(settings)
    if folder is not None:
        config = _without(config, str(folder))
    images = None if settings.data.target else load_images(settings.data).digest
    return digest([config, images, [file_digest(path) for path in _input_files(settings)]])


def digest(value: Any) -> str:
    """A short hash of plain data, in which 10 and 10.0 are the same."""
    text = json.dumps(json.loads(json.dumps(value), parse_float=_whole_if_possible), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """A hash of the file's content."""
    return _dated_digest(path.absolute(), path.stat().st_mtime_ns)


def _input_files(settings: RunSettings) -> list[Path]:
    named = [settings.teacher, settings.checkpoint, *settings.channel.files]
    named += [*settings.data.options.values(), *settings.module.options.values()]
    return [Path(name) for name in named if isinstance(name, str) and os.path.isfile(name)]  # noqa: PTH113


def _without(config: dict[str, Any], folder: str) -> dict[str, Any]:
    """The config with a mark in place of the run's folder, other than in the paths of inputs."""
    inputs = ("teacher", "checkpoint", "resume", "channel")
    inside = re.compile(re.escape(json.dumps(folder)[1:-1]) + r'(?=[/\\"])')
    return {
        key: value if key in inputs else json.loads(inside.sub("<folder>", json.dumps(value)))
        for key, value in config.items()
    }


def _whole_if_possible(text: str) -> float:
    return int(float(text)) if float(text).is_integer() else float(text)


@cache
def _dated_digest(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
