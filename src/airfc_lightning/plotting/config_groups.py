"""Which choice of each config group a saved run made, and what those choices bring with them."""

from functools import cache
from pathlib import Path

import yaml

from airfc_lightning.config.as_written import from_yaml, unresolved
from airfc_lightning.config.composing import compose, conf_folder
from airfc_lightning.config.flat import Flat, flatten

# A group may set those after it, as mode=distributed sets ris=fixed.
GROUPS = ("mode", "data", "channel", "medium", "ris", "solver")
_LEADING, _FOLLOWING = ("mode", "channel"), ("medium", "ris", "solver")


def choices_of(settings: Flat, folder: Path) -> Flat:
    """``config.yaml`` holds no choices, so each is the one typed, or else the closest of ours."""
    typed = _typed(folder / ".hydra" / "overrides.yaml")
    data = settings.get("data._target_") or settings.get("data.name")
    choices = {"mode": settings["mode"], "data": str(data).rpartition(".")[2]}
    return choices | {group: _choice(group, settings, typed.get(group)) for group in GROUPS[2:]}


def preset_of(choices: Flat) -> Flat:
    """The settings and the further choices that a run has if nothing but its groups is chosen."""
    implied = _composed(_ours(choices, _LEADING))
    following = {group: _choice(group, implied, None) for group in _FOLLOWING}
    leading = {group: choices[group] for group in _LEADING}
    return _composed(_ours(choices, (*_LEADING, *_FOLLOWING))) | leading | following


def _choice(group: str, settings: Flat, typed: str | None) -> str:
    target, files = f"{group}._target_", _files(group)
    fitting = [name for name, own in files.items() if own.get(target) == settings.get(target)]
    if typed and (typed in fitting or typed not in files):
        return typed

    def differences(name: str) -> int:
        return sum(settings.get(key) != value for key, value in files[name].items())

    return min(fitting, key=differences, default=str(settings.get(target)).rpartition(".")[2])


def _typed(path: Path) -> dict[str, str]:
    try:
        overrides = yaml.safe_load(path.read_bytes()) or []
    except (OSError, yaml.YAMLError):
        return {}
    return dict(str(text).partition("=")[::2] for text in overrides)


def _ours(choices: Flat, groups: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{name}={choices[name]}" for name in groups if choices[name] in _files(name))


@cache
def _composed(overrides: tuple[str, ...]) -> Flat:
    return flatten(unresolved(compose("train", overrides)))


@cache
def _files(group: str) -> dict[str, Flat]:
    """What each of a group's files sets in the group's own section."""
    paths = sorted((conf_folder() / group).glob("*.yaml"))
    return {path.stem: _section(path) for path in paths}


def _section(path: Path) -> Flat:
    group, text = path.parent.name, path.read_text(encoding="utf-8")
    content = from_yaml(text)
    section: Flat = {}
    for base in content.pop("defaults", ()):
        if isinstance(base, str) and base != "_self_":
            section |= _section(path.with_stem(base))
    own = flatten(content, "" if "@package _global_" in text else f"{group}.")
    return section | {key: value for key, value in own.items() if key.startswith(f"{group}.")}
