"""Which keys a user changed, as opposed to those that ``conf/`` or a saved run set."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from airfc_lightning.compat.settings import with_added_impairments
from airfc_lightning.config.composing import compose, conf_folder
from airfc_lightning.config.flat import Flat, flatten
from airfc_lightning.config.saved import FRESH_IN_TEST
from airfc_lightning.config.schema import LinkSettings, RunSettings, parse

Choices = tuple[tuple[str, str], ...]


def changed_keys(settings: LinkSettings, hydra: Any) -> Flat:
    """The keys that differ from their defaults, or from the saved run that the job starts from.

    What the file of one of our groups sets is a default. A group that the user chose is listed
    under its own name, such as ``solver``.

    Args:
        hydra: Hydra's own part of the job's config.
    """
    name = "train" if isinstance(settings, RunSettings) else "solve"
    choices = _our_choices(hydra)
    if isinstance(settings, RunSettings):
        choices.setdefault("mode", settings.mode)  # A saved config.yaml names no groups.
    now = flatten(settings.model_dump())
    (bare, usual), (defaults, _) = _composed(name, ()), _composed(name, tuple(choices.items()))
    groups = {
        group: choice
        for group, choice in choices.items()
        if choice != usual.get(group) and not _is_implied(group, choice, choices)
    }
    changed = {key: value for key, value in now.items() if value != defaults.get(key)}
    if isinstance(settings, RunSettings) and (source := settings.checkpoint or settings.resume):
        saved = with_added_impairments(_saved_keys(Path(source)), bare)
        changed = {
            key: value
            for key, value in now.items()
            if value != saved.get(key)
            # Going back to a default is a change too, unless a group or a new test brings it.
            and (key in changed or (value == bare.get(key) and not key.startswith(FRESH_IN_TEST)))
        }
        differing = {key.partition(".")[0] for key in now if now[key] != saved.get(key)}
        groups = {group: choice for group, choice in groups.items() if group in differing}
    return groups | changed


def _our_choices(hydra: Any) -> dict[str, str]:
    return {
        group: choice
        for group, choice in hydra.runtime.choices.items()
        if "/" not in group and _file_of(group, choice).is_file()
    }


def _file_of(group: str, choice: str) -> Path:
    return conf_folder() / group / f"{choice}.yaml"


def _is_implied(group: str, choice: str, choices: dict[str, str]) -> bool:
    """Whether another group's file makes this choice, as ``mode=coded`` chooses its solver."""
    files = (yaml.safe_load(_file_of(*other).read_bytes()) for other in choices.items())
    return any({f"override /{group}": choice} in file.get("defaults", ()) for file in files)


@cache
def _composed(name: str, choices: Choices) -> tuple[Flat, dict[str, str]]:
    """The keys under these choices, and the choice of every group."""
    config = compose(name, [f"{group}={choice}" for group, choice in choices])
    keys: Any = OmegaConf.to_container(config)
    del keys["hydra"]
    return flatten(keys), _our_choices(config.hydra)


def _saved_keys(path: Path) -> Flat:
    from airfc_lightning.training.checkpoints import read_checkpoint

    return flatten(parse(RunSettings, read_checkpoint(path)["config"]).model_dump())
