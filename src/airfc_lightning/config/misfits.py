"""Names the changed settings under which a checkpoint's weights do not fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from airfc_lightning.config.composing import conf_folder
from airfc_lightning.config.flat import flatten
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.errors import InputError

# What can change the shape or the kind of a weight, likeliest first.
_SHAPING = (
    ("ris._target_", "ris.M", "ris.L", "ris.group", "medium._target_"),
    ("data.image_size", "data.channels", "data.name", "data._target_"),
    ("channel._target_", "channel.path", "channel.subcarriers", "channel.subcarrier"),
    ("ris.", "medium."),
)


@contextmanager
def naming_misfits(path: Path, trained: RunSettings, settings: RunSettings) -> Iterator[None]:
    """Reword a refusal to load the weights, if a changed setting is its likely cause."""
    try:
        yield
    except InputError as error:
        before, now = flatten(trained.model_dump()), flatten(settings.model_dump())
        for own in (before, now):
            own.setdefault("channel.subcarriers", 1)
            own.setdefault("channel.subcarrier", None)
        changed = [key for key in before if key in now and before[key] != now[key]]
        for group in _SHAPING:
            if keys := [key for key in changed if key.startswith(group)]:
                old, new = (" ".join(_as_typed(k, own[k]) for k in keys) for own in (before, now))
                raise InputError(
                    f"{path} was trained with {old}, and what it learnt does not fit {new}. "
                    "Leave that out, or train with it."
                ) from error
        raise


def _as_typed(key: str, value: Any) -> str:
    """``ris=active`` for the target of that choice."""
    if key in ("ris._target_", "medium._target_"):
        group = key.partition(".")[0]
        for file in sorted((conf_folder() / group).glob("*.yaml")):
            is_its_class = Path(str(value)).suffix.lower().startswith(f".{file.stem}")
            if is_its_class and yaml.safe_load(file.read_bytes()).get("_target_") == value:
                return f"{group}={file.stem}"
    return f"{key}={'null' if value is None else value}"
