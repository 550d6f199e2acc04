"""Settings that start from a checkpoint's, for ``airfc-eval`` and ``resume``."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import airfc_lightning
from airfc_lightning.cli.app import compose, plain
from airfc_lightning.cli.plugins import targets_in
from airfc_lightning.cli.schema import RunSettings, parse
from airfc_lightning.errors import require

Flat = dict[str, Any]

_SAFE_TARGETS = {
    *(f"airfc_lightning.{name}" for name in airfc_lightning.__all__ if name[0].isupper()),
    *(f"torch.optim.{name}" for name in ("Adam", "AdamW", "SGD", "RMSprop")),
}
# Keys of a group's section that stay when another choice of the group is made.
_COMMON_KEYS = ("ris.L", "ris.M", "channel.coherence", "data.root", "data.batch_size")
_FREE_ON_RESUME = (
    "trainer.",
    "logger.",
    "threads",
    "resume",
    "data.root",
    "data.mirror",
    "optimizer.lr",
    "optimizer.schedule",
    "optimizer.decay_epochs",
)
_FRESH_IN_TEST = ("trainer.", "logger.", "threads")
_FIXED_IN_EMULATION = ("mode", "network.")
_FIXED_BY_TRAINING = (*_FIXED_IN_EMULATION, "link.budget", "link.whiten", "link.N_")


def settings_of(config: DictConfig, overrides: Sequence[str]) -> RunSettings:
    """A job's settings: its config, or its checkpoint's with what the user asked for on top."""
    given = plain(config)
    source = given.get("checkpoint") or given.get("resume")
    if not source:
        return parse(RunSettings, given)
    from airfc_lightning.training.checkpoints import read_checkpoint

    path, is_test = Path(source).expanduser(), bool(given.get("checkpoint"))
    saved = flatten(parse(RunSettings, read_checkpoint(path)["config"]).model_dump())
    inherited = saved | {"resume": None, "checkpoint": None}
    if is_test:
        # How the run was trained and logged says nothing about how to test it now.
        inherited = {k: v for k, v in inherited.items() if not k.startswith(_FRESH_IN_TEST)}
        inherited |= {k: v for k, v in flatten(given).items() if k.startswith(_FRESH_IN_TEST)}
        inherited["trainer.precision"] = saved["trainer.precision"]
    settings = parse(RunSettings, unflatten(_overlay(inherited, flatten(given), overrides)))
    _require_trusted(path, settings, given)
    _require_unchanged(path, settings, saved, is_test)
    return settings


def _require_trusted(path: Path, settings: RunSettings, given: dict[str, Any]) -> None:
    """A checkpoint may name our own classes; any other code must be named in the command."""
    config = settings.model_dump()
    # We save resolved configs. Hydra could resolve a planted interpolation into a target.
    require("${" not in repr(config), f"{path} holds an interpolation, so it is not ours.")
    trusted = _SAFE_TARGETS | {target for _, target in targets_in(given)}
    for key, target in targets_in(config):
        require(
            target in trusted,
            f"{path} would run the code {target}. If you trust it, add {key}={target}.",
        )


def _require_unchanged(path: Path, settings: RunSettings, saved: Flat, is_test: bool) -> None:
    fixed_in_test = _FIXED_IN_EMULATION if settings.mode == "emulation" else _FIXED_BY_TRAINING
    for key, value in flatten(settings.model_dump()).items():
        is_fixed = key.startswith(fixed_in_test) if is_test else not key.startswith(_FREE_ON_RESUME)
        require(
            value == saved.get(key) or not is_fixed,
            f"{path} was trained with {key}={saved.get(key)}, which cannot become {value}. "
            "Leave that setting out.",
        )


def flatten(config: dict[str, Any], prefix: str = "") -> Flat:
    """Nested sections as dotted keys."""
    flat: Flat = {}
    for key, value in config.items():
        is_section = isinstance(value, dict) and value
        flat |= flatten(value, f"{prefix}{key}.") if is_section else {f"{prefix}{key}": value}
    return flat


def unflatten(flat: Flat) -> dict[str, Any]:
    """The inverse of :func:`flatten`."""
    config: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, leaf = key.split(".")
        section = config
        for parent in parents:
            section = section.setdefault(parent, {})
        section[leaf] = value
    return config


def _overlay(saved: Flat, given: Flat, overrides: Sequence[str]) -> Flat:
    """``saved``, with each key that was typed or that differs from the defaults."""
    typed = {override.partition("=")[0].lstrip("+") for override in overrides}
    defaults = _defaults()

    def was_typed(key: str) -> bool:
        in_typed_group = any(key.startswith(f"{name}.") for name in typed)
        return key in typed or (in_typed_group and key not in _COMMON_KEYS)

    kept = {key: value for key, value in saved.items() if not was_typed(key)}
    changed = {
        k: v for k, v in given.items() if was_typed(k) or k not in defaults or v != defaults[k]
    }
    if "mode" in typed and given["mode"] == saved["mode"]:
        # Repeating the mode must not bring back its defaults over the saved choices.
        implied = {"ris.tunable", "channel.coherence"}
        changed = {k: v for k, v in changed.items() if k not in implied or was_typed(k)}
    return kept | changed


@cache
def _defaults() -> Flat:
    return flatten(plain(compose("train")))
