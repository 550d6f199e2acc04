"""A job's settings, which for ``airfc-eval`` and ``resume`` start from a checkpoint's."""

from collections.abc import Collection
from contextlib import chdir
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from airfc_lightning.compat.settings import with_added_impairments
from airfc_lightning.config.composing import chosen_keys, compose, plain, typed_keys
from airfc_lightning.config.dbm import DB_KEY_OF, levels_in_dbm, warn_if_normalised
from airfc_lightning.config.flat import Flat, flatten, unflatten
from airfc_lightning.config.plugins import make_importable, targets_in
from airfc_lightning.config.schema import RunSettings, SolveSettings, parse
from airfc_lightning.config.trust import require_trusted
from airfc_lightning.errors import InputError, require
from airfc_lightning.modes import MODES

# Keys of a group's section that stay when another choice of the group is made.
_COMMON_KEYS = ("ris.L", "ris.M", "channel.coherence", "data.root", "data.batch_size")
FRESH_IN_TEST = ("trainer.", "logger.", "callbacks", "threads", "test.")
_FREE_ON_RESUME = (
    *FRESH_IN_TEST,
    "monitor",
    "resume",
    "data.root",
    "data.mirror",
    "optimizer.lr",
    "optimizer.schedule",
    "optimizer.decay_epochs",
)
_FIXED_IN_EMULATION = ("mode", "network.", "module.")
_FIXED_BY_TRAINING = (
    *_FIXED_IN_EMULATION,
    "link.budget",
    "link.whiten",
    "link.transceiver",
    "link.N_",
    "link.uses",
    "link.transmitters",
)


def settings_of(config: DictConfig, hydra: Any, trusted: Collection[str] = ()) -> RunSettings:
    """A job's settings: its config, or its checkpoint's with what the user asked for on top.

    Args:
        hydra: Hydra's own part of the config.
        trusted: targets that a checkpoint may name, beside ours and those in ``config``.
    """
    # Under hydra.job.chdir too, paths and modules are found from where the command was given.
    make_importable(Path(hydra.runtime.cwd))
    with chdir(hydra.runtime.cwd):
        given, in_dbm = _given(config, hydra)
        given = with_last_checkpoints(given)
        if source := given.get("checkpoint") or given.get("resume"):
            chosen = chosen_keys(hydra) | {DB_KEY_OF[key] for key in in_dbm}
            settings = _from_checkpoint(Path(source).expanduser(), given, chosen, trusted)
        else:
            settings = parse(RunSettings, given)
    warn_if_normalised(settings, in_dbm)
    return settings


def solve_settings_of(config: DictConfig, hydra: Any) -> SolveSettings:
    """The settings of ``airfc-solve``."""
    given, in_dbm = _given(config, hydra)
    settings = parse(SolveSettings, given)
    warn_if_normalised(settings, in_dbm)
    return settings


def with_last_checkpoints(given: dict[str, Any]) -> dict[str, Any]:
    """The config, with a run's last checkpoint wherever it gives the run's folder for one."""
    found = {}
    for key in ("checkpoint", "resume", "teacher"):
        name = given.get(key)
        if name and isinstance(name, str) and (folder := Path(name).expanduser()).is_dir():
            last = folder / ("" if folder.name == "checkpoints" else "checkpoints") / "last.ckpt"
            if not last.is_file():
                job = min(folder.glob("*/checkpoints/last.ckpt"), default=None)
                example = f", such as {job.parents[1]}" if job else ""
                raise InputError(
                    f"{key}={name} holds no checkpoints/last.ckpt. Give a checkpoint, or the "
                    f"folder of one run{example}."
                )
            found[key] = str(last)
    return given | found


def is_default(settings: RunSettings, section: str) -> bool:
    """Whether a section is as ``conf/`` has it."""
    own = flatten(getattr(settings, section).model_dump(), f"{section}.")
    return own.items() <= _defaults().items()


def _given(config: DictConfig, hydra: Any) -> tuple[dict[str, Any], Flat]:
    """The plain config, and the levels that it gave in dBm."""
    typed = typed_keys(hydra)
    given = plain(config, typed)
    for key, value in flatten(given).items():
        if key in typed and not isinstance(value, dict | None):
            inside = [own for own in _defaults() if own.startswith(f"{key}.")]
            inside = [own for own in inside if not own.endswith("._target_")] or inside
            require(
                not inside,
                f"{key} is a section, so it cannot be {value}. Set {' or '.join(inside)}.",
            )
    return given, levels_in_dbm(config, typed)


def _from_checkpoint(
    path: Path, given: dict[str, Any], chosen: set[str], trusted: Collection[str]
) -> RunSettings:
    from airfc_lightning.training.checkpoints import read_checkpoint

    is_test = bool(given.get("checkpoint"))
    earlier = parse(RunSettings, read_checkpoint(path)["config"])
    config = earlier.model_dump()
    saved = with_added_impairments(flatten(config), _defaults())
    # Naming a saved target again only vouches for it, also where it stands in a list.
    vouchers = dict(set(targets_in(config)) & set(targets_in(given)))
    asked = {k: v for k, v in flatten(given).items() if k not in vouchers}
    inherited = saved | {"resume": None, "checkpoint": None}
    if is_test:
        # How the run was trained and logged says nothing about how to test it now.
        inherited = {k: v for k, v in inherited.items() if not k.startswith(FRESH_IN_TEST)}
        inherited |= {k: v for k, v in flatten(given).items() if k.startswith(FRESH_IN_TEST)}
        inherited["trainer.precision"] = saved["trainer.precision"]
    merged = _overlay(inherited, asked, chosen - set(vouchers))
    # A group that is chosen again drops its saved keys, and with them a target that it vouches for.
    merged |= {key: target for key, target in vouchers.items() if key in inherited}
    if earlier.probes and merged.get("ris.tunable") is None:
        merged["ris.tunable"] = True  # Here null is a fixed surface, without the learnt phases.
    settings = parse(RunSettings, unflatten(merged))
    named = {*trusted, *(target for _, target in targets_in(given))}
    require_trusted(path, settings.model_dump(), named)
    _require_unchanged(path, settings, saved, is_test)
    return settings


def _require_unchanged(path: Path, settings: RunSettings, saved: Flat, is_test: bool) -> None:
    fixed_in_test = _FIXED_IN_EMULATION if settings.is_solved else _FIXED_BY_TRAINING
    for key, value in flatten(settings.model_dump()).items():
        is_fixed = key.startswith(fixed_in_test) if is_test else not key.startswith(_FREE_ON_RESUME)
        require(
            value == saved.get(key) or not is_fixed,
            f"{path} was trained with {key}={saved.get(key)}, which cannot become {value}. "
            "Leave that setting out.",
        )


def _overlay(saved: Flat, given: Flat, chosen: set[str]) -> Flat:
    """``saved``, with each key that was chosen or that differs from the defaults."""
    defaults = _defaults()

    def was_chosen(key: str) -> bool:
        in_chosen_group = any(key.startswith(f"{name}.") for name in chosen)
        return key in chosen or (in_chosen_group and key not in _COMMON_KEYS)

    kept = {key: value for key, value in saved.items() if not was_chosen(key)}
    changed = {
        k: v for k, v in given.items() if was_chosen(k) or k not in defaults or v != defaults[k]
    }
    if "mode" in chosen and given["mode"] == saved["mode"]:
        # Repeating the mode must not bring back its defaults over the saved choices.
        preset = MODES[saved["mode"]].preset_keys
        changed = {k: v for k, v in changed.items() if not k.startswith(preset) or was_chosen(k)}
    return kept | changed


@cache
def _defaults() -> Flat:
    return flatten(plain(compose("train")))
