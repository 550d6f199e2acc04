"""Reads the settings and results of the runs in some folders."""

import csv
import logging
import statistics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from airfc_lightning.compat.settings import ADDED_KEYS
from airfc_lightning.config.flat import Flat, flatten
from airfc_lightning.console import pasteable
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.modes import MODES, READ_BY, is_under
from airfc_lightning.plotting.config_groups import choices_of, preset_of
from airfc_lightning.plotting.power_axis import levels_from_settings
from airfc_lightning.reports.records import read_metrics

_MARKS_OF_A_RUN = ("metrics.json", "error.txt", ".fingerprint", ".hydra")
_OF_MODES = (key for mode in MODES.values() for key in mode.own_keys)
_LINK_SECTIONS = (*READ_BY["link"], *READ_BY["solving"], *_OF_MODES)

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """One run's folder, read.

    Attributes:
        settings: dotted keys and config groups. A run without a link has none of a link's.
        preset: what its config groups alone would have set.
        draws: each metric's value in each repeat of the test.
    """

    folder: Path
    settings: Flat
    preset: Flat
    metrics: Flat
    draws: dict[str, list[float]]

    def has(self, key: str) -> bool:
        """Whether ``key`` is one of its settings, groups or metrics."""
        return key in self.settings or key in self.metrics

    def get(self, key: str) -> Any:
        """The value of a setting, a group or a metric; None if it has none."""
        return self.settings.get(key, self.metrics.get(key))


def find_runs(folders: Sequence[Path]) -> list[FinishedRun]:
    """The finished runs in or below ``folders``. A warning names the others."""
    found: dict[Path, Path] = {}
    for folder in folders:
        require(folder.is_dir(), f"{folder} is not a folder. Give that of a sweep or of a run.")
        inside = {path.resolve(): path for path in _run_folders(folder)}
        require(bool(inside), f"{folder} holds no run. Give the folder of a sweep or of a run.")
        found |= inside
    runs, left_out = [], []
    for path in found.values():
        try:
            runs.append(read_run(path))
        except InputError as error:
            left_out.append(f"{pasteable(path)} ({error})")
    listed = "; ".join(left_out[:10]) + ("; and more" if left_out[10:] else "")
    require(bool(runs), f"No run has finished: {listed}.")
    if left_out:
        logger.warning("Left out %d of %d runs: %s.", len(left_out), len(found), listed)
    return runs


def read_run(folder: Path) -> FinishedRun:
    """The run in ``folder``, or a refusal that says why it has no result."""
    if (failure := folder / "error.txt").is_file():
        cause = failure.read_text(encoding="utf-8", errors="replace").partition("\n")[0]
        raise InputError(f"failed: {cause[:100]}")
    require((folder / "metrics.json").is_file(), "unfinished")
    metrics = {name: _number(own) for name, own in read_metrics(folder / "metrics.json").items()}
    saved = _saved_settings(folder)
    choices = choices_of(saved, folder)
    preset = preset_of(choices)
    settings = ADDED_KEYS | _implied(preset, saved) | saved | choices
    settings = {key: _comparable(value, folder) for key, value in settings.items()}
    if MODES[saved["mode"]].has_link:
        metrics = levels_from_settings(settings, metrics, folder) | metrics
    else:
        settings = {k: v for k, v in settings.items() if not is_under(k, _LINK_SECTIONS)}
    has_draws = any(name.endswith("_ci") for name in metrics)
    draws = _draws(folder / "draws.csv") if has_draws else {}
    metrics = {name: statistics.fmean(own) for name, own in draws.items()} | metrics
    metrics.pop("data", None)  # The config group of that name says the same.
    preset = {key: _comparable(value, folder) for key, value in preset.items()}
    return FinishedRun(folder, settings, preset, metrics, draws)


def _run_folders(folder: Path) -> Iterator[Path]:
    if any((folder / name).exists() for name in _MARKS_OF_A_RUN):
        yield folder
        return
    for child in sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name)):
        if child.is_dir() and not child.name.startswith(".") and not child.is_symlink():
            yield from _run_folders(child)


def _saved_settings(folder: Path) -> Flat:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        config = yaml.load((folder / "config.yaml").read_bytes(), loader)
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"its config.yaml cannot be read: {first_line(error)}") from error
    is_ours = isinstance(config, dict) and str(config.get("mode")) in MODES
    require(is_ours, "its config.yaml names no known mode")
    return flatten(config)


def _implied(preset: Flat, saved: Flat) -> Flat:
    """Defaults, for the keys that an earlier release did not save. A user's own part has none."""
    targets = {key: f"{key.rpartition('.')[0]}._target_" for key in preset}
    return {k: v for k, v in preset.items() if saved.get(targets[k]) == preset.get(targets[k])}


def _comparable(value: Any, folder: Path) -> Any:
    """Hashable, and the same for two runs that each name their own folder."""
    if isinstance(value, list):
        return f"[{','.join(str(_comparable(item, folder)) for item in value)}]"
    if isinstance(value, dict):
        return str(value) if value else None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, str) and Path(value).is_relative_to(folder.absolute()):
        return str(Path(value).relative_to(folder.absolute()))
    return value


def _number(value: Any) -> Any:
    """JSON holds infinities as text."""
    with suppress(TypeError, ValueError):
        return float(value)
    return str(value)


def _draws(path: Path) -> dict[str, list[float]]:
    if not path.is_file():
        return {}
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    names = [name for name in rows[0] if name != "draw"] if rows else []
    columns = {name: [_number(row[name]) for row in rows] for name in names}
    return {name: own for name, own in columns.items() if all(isinstance(v, float) for v in own)}
