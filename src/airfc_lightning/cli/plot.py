"""``airfc-plot``: a figure and its points, from finished runs."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig

from airfc_lightning.cli.app import run_command
from airfc_lightning.config.composing import plain
from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.errors import require
from airfc_lightning.plotting.finished_runs import find_runs
from airfc_lightning.plotting.plot_files import describe_intervals, table_beside, write_plot
from airfc_lightning.plotting.plot_series import arrange


def main() -> None:
    """The command."""
    sys.argv[1:] = map(_as_list, sys.argv[1:])
    run_command("plot", _task)


def _task(config: DictConfig) -> None:
    given, start = plain(config), Path(HydraConfig.get().runtime.cwd)
    folders, xs, ys, lines = (_listed(given[key]) for key in ("sweep", "x", "y", "lines"))
    require(bool(folders), "sweep is empty. Give the folder of a sweep or of a run.")
    require(len(xs) <= 1, f"x takes one key, not {len(xs)}. Give the others as lines=.")
    output = start / str(given["output"])
    table = table_beside(output)
    runs = find_runs([start / Path(folder).expanduser() for folder in folders])
    plot = arrange(runs, xs[0] if xs else None, ys, lines)
    write_plot(plot, [output], table)
    keys = dict.fromkeys(key for series in plot.series for key in series.name)
    summary = {
        "runs": f"{len(runs)} finished",
        "drawn": f"x={plot.x} y={','.join(plot.ys)}" + f" lines={','.join(keys)}" * bool(keys),
        "intervals": describe_intervals(plot),
    }
    if levels := sum(series.is_reference for series in plot.series):
        summary["levels"] = f"{levels} drawn across the plot, for the runs without {plot.x}"
    print_summary(summary | {"plot": pasteable(output), "points": pasteable(table)})


def _as_list(argument: str) -> str:
    """``a,b`` and ``[a,b]`` as a list for Hydra, which rejects spaces and accents unquoted."""
    key, _, value = argument.partition("=")
    if key not in ("sweep", "x", "y", "lines") or value in ("", "null") or {*"'\""} & {*value[:2]}:
        return argument
    is_folder = key == "sweep" and Path(value).is_dir()
    items = [value] if is_folder else map(str.strip, value.strip("[]").split(","))
    quoted = (QuotedString(item, Quote.single).with_quotes() for item in items if item)
    return f"{key}=[{','.join(quoted)}]"


def _listed(value: Any) -> list[str]:
    items = value if isinstance(value, list) else [value]
    return list(dict.fromkeys(str(item) for item in items if item not in (None, "")))
