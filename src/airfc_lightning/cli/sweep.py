"""``-m``: what a grid sweep prints before and after its jobs."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.errors import InputError, require
from airfc_lightning.runs.link_building import describe_channel_file
from airfc_lightning.runs.unread import unread_warning
from airfc_lightning.sweeps.grid import Grid
from airfc_lightning.sweeps.summary import summarise

logger = logging.getLogger(__name__)


def run_sweep(
    context: HydraContext,
    config: DictConfig,
    launcher: Launcher,
    all_overrides: Sequence[Sequence[str]],
) -> Sequence[JobReturn]:
    """Run the jobs that have not finished in the sweep's folder, then summarise all of them."""
    grid = Grid(context, config, all_overrides)
    jobs = [
        (p.settings, p.config.hydra) for p in grid.points if isinstance(p.settings, RunSettings)
    ]
    if warning := unread_warning(jobs):
        logger.warning(warning)
    done = len(grid.sound) - len(grid.pending)
    print(
        f"{len(grid.points)} jobs in {pasteable(grid.root)}; {done} already finished.", flush=True
    )
    returns = grid.launch(launcher)
    summary = summarise(grid)
    failed = [row for row in summary.rows if row["status"] != "finished"]
    lines = {"finished": f"{len(summary.rows) - len(failed)} of {len(summary.rows)} jobs"}
    lines |= _channels_read(grid)
    lines |= dict(zip(("table", "plot"), map(pasteable, summary.written), strict=False))
    print_summary(lines | summary.about_plot | summary.whereabouts)
    causes = []
    for row in failed[:10]:
        overrides = " ".join(f"{key}={row[key]}" for key in summary.swept)
        causes.append(f"job {row['job']} ({overrides or 'the only one'}) failed: {row['error']}")
    require(not failed, "\n".join(causes))
    return returns


def _channels_read(grid: Grid) -> dict[str, str]:
    """A line for each reading of a channel file. The jobs ran elsewhere, or in an earlier call."""
    distinct = {run.channel.model_dump_json(): run for run in grid.sound if run.traits.has_link}
    texts: dict[str, None] = {}
    for settings in distinct.values():
        with suppress(InputError):  # Its jobs have failed, and say why.
            texts[describe_channel_file(settings)] = None
    found = list(filter(None, texts))
    return {f"channel {n}" if found[1:] else "channel": text for n, text in enumerate(found, 1)}
