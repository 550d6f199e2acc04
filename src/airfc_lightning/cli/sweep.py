"""A sweep from start to end, under any launcher: folders, launch, and the summary."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from airfc_lightning.cli.console import pasteable, print_summary
from airfc_lightning.cli.folder import RunFolder, fingerprint
from airfc_lightning.cli.job import Job, destination
from airfc_lightning.cli.saved import settings_of
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.cli.train import sweep_name
from airfc_lightning.cli.watching import watching
from airfc_lightning.errors import InputError, first_line, require
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.reports.records import read_metrics
from airfc_lightning.reports.sweep_summary import Row, write_sweep_summary
from airfc_lightning.reports.wandb_mirror import WandbMirror

logger = logging.getLogger(__name__)


def job_settings(
    loader: ConfigLoader, config: DictConfig, overrides: Sequence[str]
) -> tuple[RunSettings, DictConfig]:
    """One job's settings, and the config that they came from."""
    own = loader.load_sweep_config(config, list(overrides))
    return settings_of(own, own.hydra.overrides.task), own


def run_sweep(
    loader: ConfigLoader,
    config: DictConfig,
    launcher: Launcher,
    all_overrides: Sequence[Sequence[str]],
) -> Sequence[JobReturn]:
    """Run the jobs that have not finished in the sweep's folder, then summarise all of them."""
    root = Path(config.hydra.sweep.dir).absolute()
    plans = [_plan(loader, config, overrides) for overrides in all_overrides]
    sound = [plan for plan in plans if isinstance(plan, RunSettings)]
    for plan in plans:
        if isinstance(plan, InputError):
            require(bool(sound), str(plan))
            logger.warning("A job is refused, and the others go on: %s", plan)

    folders = list(_folders(root, config, loader, all_overrides, plans))
    pending: list[Job] = []
    launched = []
    for plan, folder, overrides in zip(plans, folders, all_overrides, strict=True):
        if isinstance(plan, InputError):
            folder.record_failure(plan)
        elif not folder.is_finished(plan) and all(job.folder != folder for job in pending):
            folder.claim(plan)
            pending.append(Job(plan, folder))
            launched.append([*overrides, f"hydra.sweep.subdir='{folder.path.relative_to(root)}'"])
    write_atomically(root / "multirun.yaml", OmegaConf.to_yaml(config))
    print(
        f"{len(plans)} jobs in {pasteable(root)}; {len(sound) - len(pending)} already finished.",
        flush=True,
    )
    returns: Sequence[JobReturn] = []
    if pending:
        try:
            with watching("Sweep", pending):
                returns = launcher.launch(launched, initial_job_idx=0)
        except Exception as error:  # A dead worker takes the launcher down; the rest is kept.
            logger.warning("The launcher failed: %s", first_line(error))
    _conclude(root, sound[0], all_overrides, folders)
    return returns


def _plan(
    loader: ConfigLoader, config: DictConfig, overrides: Sequence[str]
) -> RunSettings | InputError:
    try:
        settings, _ = job_settings(loader, config, overrides)
        # Reads the data, so that a download happens once and before any worker starts.
        fingerprint(settings)
    except InputError as error:
        return error
    return settings


def _folders(
    root: Path,
    config: DictConfig,
    loader: ConfigLoader,
    all_overrides: Sequence[Sequence[str]],
    plans: Sequence[RunSettings | InputError],
) -> Iterator[RunFolder]:
    """A job keeps the numbered folder that it had; a new job never takes another's."""
    if OmegaConf.to_container(config.hydra.sweep)["subdir"] != "${hydra.job.num}":  # type: ignore[index, call-overload]
        for number, overrides in enumerate(all_overrides):
            own = loader.load_sweep_config(config, [*overrides, f"hydra.job.num={number}"])
            yield RunFolder(root / str(own.hydra.sweep.subdir))
        return
    existing = [RunFolder(path) for path in root.glob("*") if path.name.isdigit()]
    owned = {folder.owner: folder for folder in existing if folder.owner}
    taken = {folder for folder in existing if folder.owner or folder.metrics.exists()}
    numbered = (RunFolder(root / str(number)) for number in itertools.count())
    free = (folder for folder in numbered if folder not in taken)
    for plan in plans:
        if isinstance(plan, InputError):
            yield next(free)
        else:
            key = fingerprint(plan)
            owned[key] = owned.get(key) or next(free)
            yield owned[key]


def _conclude(
    root: Path,
    settings: RunSettings,
    all_overrides: Sequence[Sequence[str]],
    folders: Sequence[RunFolder],
) -> None:
    values = [_values(overrides) for overrides in all_overrides]
    swept = [key for key in values[0] if len({str(own[key]) for own in values}) > 1]
    rows = [
        _row(root, folder, {key: own[key] for key in swept})
        for folder, own in zip(folders, values, strict=True)
    ]
    written = write_sweep_summary(root, rows, swept)
    failed = [row for row in rows if row["status"] != "finished"]
    lines = {"finished": f"{len(rows) - len(failed)} of {len(rows)} jobs"}
    lines |= dict(zip(("table", "plot"), map(pasteable, written), strict=False))
    if settings.logger.name == "wandb":
        with WandbMirror(
            destination(settings, sweep_name(root)), root, "summary", "summary", {"swept": swept}
        ) as mirror:
            mirror.log_table("sweep", rows)
            for picture in written[1:]:
                mirror.log_picture(picture)
            every_run = (
                f"{pasteable(root)}/*/wandb/offline-run-* {pasteable(root)}/wandb/offline-run-*"
            )
            lines["W&B"] = (
                f"offline; upload with: wandb sync {every_run}"
                if mirror.run.offline
                else mirror.whereabouts
            )
    print_summary(lines)
    causes = []
    for row in failed[:10]:
        overrides = " ".join(f"{key}={row[key]}" for key in swept)
        causes.append(f"job {row['job']} ({overrides or 'the only one'}) failed: {row['error']}")
    require(not failed, "\n".join(causes))


def _values(overrides: Sequence[str]) -> dict[str, Any]:
    values = {}
    for override in OverridesParser.create().parse_overrides(list(overrides)):
        value = override.value()
        values[override.key_or_group] = str(value) if isinstance(value, list | dict) else value
    return values


def _row(root: Path, folder: RunFolder, swept: Row) -> Row:
    row = {"job": str(folder.path.relative_to(root)), **swept}
    if folder.metrics.exists() and not folder.error.exists():
        return row | {"status": "finished"} | read_metrics(folder.metrics) | swept
    return row | {"status": "failed", "error": folder.failure}
