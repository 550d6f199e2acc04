"""What makes two runs the same run."""

import hashlib
import json
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

from airfc_lightning.compat.settings import could_be_released, is_as_released
from airfc_lightning.config.flat import flatten, unflatten
from airfc_lightning.config.schema import Plugin, RunSettings
from airfc_lightning.runs.datasets import load_images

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
            if key not in idle and not is_as_released(key, value)
        }
    )


def fingerprint(
    settings: RunSettings, folder: Path | None = None, as_released: bool = False
) -> str:
    """Changes with any setting, and with the content of any input file.

    Args:
        folder: the run's, which a setting may name through ``${hydra:runtime.output_dir}``.
        as_released: leave out the files that a part's options name, as the first release did.
    """
    config = telling(settings)
    if folder is not None:
        config = _without(config, str(folder))
    images = None if settings.data.target else load_images(settings.data).digest
    as_released = as_released and could_be_released(settings)
    files = _input_files(settings) + ([] if as_released else _files_of_parts(settings, folder))
    return digest([config, images, [file_digest(path) for path in files]])


def files_in(*sections: Plugin) -> list[Path]:
    """The files that the sections' options name."""
    named = (value for section in sections for value in flatten(section.options).values())
    listed = (own for value in named for own in (value if isinstance(value, list) else [value]))
    return [Path(name) for name in listed if isinstance(name, str) and os.path.isfile(name)]  # noqa: PTH113


def digest(value: Any) -> str:
    """A short hash of plain data, in which 10 and 10.0 are the same."""
    text = json.dumps(json.loads(json.dumps(value), parse_float=_whole_if_possible), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """A hash of the file's content."""
    return _dated_digest(path.absolute(), path.stat().st_mtime_ns)


def _input_files(settings: RunSettings) -> list[Path]:
    named = [settings.teacher, settings.checkpoint, *settings.channel.files]
    return [Path(name) for name in named if isinstance(name, str) and os.path.isfile(name)]  # noqa: PTH113


def _files_of_parts(settings: RunSettings, folder: Path | None) -> list[Path]:
    sections = ("data", "module", "network", "channel", "medium", "ris", "solver")
    found = files_in(
        *(getattr(settings, name) for name in sections), *settings.impairments.values()
    )
    return [
        path
        for path in found
        # What is in the run's own folder is its output.
        if str(path) not in settings.channel.files and not (folder and path.is_relative_to(folder))
    ]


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
