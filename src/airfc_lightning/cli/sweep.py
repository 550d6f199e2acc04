"""``-m``: what a grid sweep prints before and after its jobs."""

from collections.abc import Sequence

from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig

from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.errors import require
from airfc_lightning.sweeps.grid import Grid
from airfc_lightning.sweeps.summary import summarise


def run_sweep(
    context: HydraContext,
    config: DictConfig,
    launcher: Launcher,
    all_overrides: Sequence[Sequence[str]],
) -> Sequence[JobReturn]:
    """Run the jobs that have not finished in the sweep's folder, then summarise all of them."""
    grid = Grid(context, config, all_overrides)
    done = len(grid.sound) - len(grid.pending)
    print(
        f"{len(grid.points)} jobs in {pasteable(grid.root)}; {done} already finished.", flush=True
    )
    returns = grid.launch(launcher)
    summary = summarise(grid)
    failed = [row for row in summary.rows if row["status"] != "finished"]
    lines = {"finished": f"{len(summary.rows) - len(failed)} of {len(summary.rows)} jobs"}
    lines |= dict(zip(("table", "plot"), map(pasteable, summary.written), strict=False))
    print_summary(lines | summary.whereabouts)
    causes = []
    for row in failed[:10]:
        overrides = " ".join(f"{key}={row[key]}" for key in summary.swept)
        causes.append(f"job {row['job']} ({overrides or 'the only one'}) failed: {row['error']}")
    require(not failed, "\n".join(causes))
    return returns
