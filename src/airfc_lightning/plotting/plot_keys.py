"""Which keys tell runs apart, and which of them a plot uses when the user names none."""

import difflib
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from airfc_lightning.errors import InputError
from airfc_lightning.plotting.config_groups import GROUPS
from airfc_lightning.plotting.finished_runs import FinishedRun
from airfc_lightning.reports.result_curves import is_number

Runs = Sequence[FinishedRun]

_CHANGE_NO_RESULT = ("threads", "monitor", "resume", "data.mirror", "trainer.accelerator")
# Each seed, or each point, may have a file of its own.
FILES_OF_RUNS = ("checkpoint", "teacher")


def grouped(runs: Runs, keys: Sequence[str]) -> dict[tuple[Any, ...], list[FinishedRun]]:
    """The runs that share each combination of values."""
    groups = defaultdict(list)
    for run in runs:
        groups[tuple(map(run.get, keys))].append(run)
    return groups


def varies(runs: Runs, key: str) -> bool:
    """Whether ``key`` differs. ``ris.bits`` does not, merely because some surfaces have none."""
    belongs_to_a_choice = any(key in run.preset for run in runs)
    return len({run.get(key) for run in runs if run.has(key) or not belongs_to_a_choice}) > 1


def varied_keys(runs: Runs) -> list[str]:
    """The settings that were varied, groups first: not the seed, nor what follows from a group."""
    keys = dict.fromkeys([*GROUPS, *(key for run in runs for key in run.settings)])
    idle = {"seed", *_CHANGE_NO_RESULT, *FILES_OF_RUNS}
    if not any(run.get("data._target_") for run in runs):
        idle |= {"data.root"}
    varied = [
        key
        for key in keys
        if key not in idle
        and not key.startswith("logger.")
        and varies(runs, key)
        and any(_was_chosen(run, key) for run in runs)
    ]
    for key in FILES_OF_RUNS:
        if any(varies(twins, key) for twins in grouped(runs, [*varied, "seed"]).values()):
            varied.append(key)
    return varied


def require_known(runs: Runs, role: str, key: str) -> None:
    """Refuse a key that no run has, and offer those that vary."""
    if any(run.has(key) for run in runs):
        return
    metrics = list(dict.fromkeys(name for run in runs for name in run.metrics))
    known = {*metrics, *(name for run in runs for name in run.settings)}
    close = [name for name in sorted(known) if name.endswith((f".{key}", f"/{key}"))]
    close = close or difflib.get_close_matches(key, known, n=1)
    hint = f" Did you mean {' or '.join(close)}?" if close else ""
    settings = varied_keys(runs) + ["seed"] * varies(runs, "seed")
    shown = [
        name
        for name in metrics
        if not name.endswith(("_ci", "_min", "_max")) and (varies(runs, name) or not runs[1:])
    ]
    raise InputError(
        f"{role}={key} is no setting, config group or metric of these runs.{hint}\n"
        f"Settings that vary: {', '.join(settings) or 'none'}. Metrics: {', '.join(shown)}."
    )


def default_x(runs: Runs, candidates: Sequence[str]) -> str:
    """The numeric setting with the most values; failing that, any setting."""

    def suitability(key: str) -> tuple[bool, int]:
        return _is_numeric(runs, key), len({run.get(key) for run in runs if run.has(key)})

    return max(candidates, key=suitability, default="mode")


def default_y(runs: Runs) -> str:
    """The runs' ``monitor``, or else their accuracy, or else another result of the test."""
    names = list(dict.fromkeys(name for run in runs for name in run.metrics))
    tested = [name for name in names if name.startswith("test") and name != "test/samples"]
    wanted = [runs[0].get("monitor"), "test/accuracy", *sorted(tested, key=lambda n: "loss" in n)]
    return next((name for name in wanted if name in names), "test/accuracy")


def setting_behind(runs: Runs, metric: str, varied: Sequence[str], lines: Sequence[str]) -> str:
    """The numeric setting that moves ``metric`` most, as P moves the SNR; else the metric."""

    def effect(key: str) -> float:
        spans = [0.0]
        for alike in grouped(runs, [other for other in varied if other != key]).values():
            values = [v for run in alike if is_number(v := run.get(metric)) and math.isfinite(v)]
            spans.append(max(values, default=0) - min(values, default=0))
        return max(spans)

    movers = [key for key in varied if key not in lines and _is_numeric(runs, key) and effect(key)]
    return max(movers, key=effect, default=metric)


def _is_numeric(runs: Runs, key: str) -> bool:
    return all(is_number(run.get(key)) for run in runs if run.has(key))


def _was_chosen(run: FinishedRun, key: str) -> bool:
    if key in ("mode", "data", "channel"):
        return True
    # The data group's value stands for its name.
    return key != "data.name" and run.has(key) and run.get(key) != run.preset.get(key)
