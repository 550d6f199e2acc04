"""``airfc-train``: train or emulate, then test."""

from argparse import Namespace
from contextlib import chdir
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from airfc_lightning.cli.app import run_command
from airfc_lightning.config.composing import as_current_job, compose
from airfc_lightning.config.saved import settings_of
from airfc_lightning.console import quieten


def main() -> None:
    """The command."""
    run_command("train", run_task, show_saved_settings)


def run_task(config: DictConfig) -> float | None:
    """Run one job. A sweeper that optimises gets its result on validation."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        return _run_in_sweep(config, hydra)
    settings = settings_of(config, hydra)
    # PyTorch and Lightning take seconds to import; a refusal should not wait for them.
    from airfc_lightning.cli.outcome import print_outcome
    from airfc_lightning.runs.folder import RunFolder
    from airfc_lightning.runs.job import Job, job_name
    from airfc_lightning.runs.unread import unread_warning

    quieten()
    folder, name = (
        RunFolder(Path(hydra.runtime.output_dir)),
        job_name(settings, hydra.overrides.task),
    )
    warning = unread_warning([(settings, hydra)])
    outcome = Job(settings, folder, name, shows_progress=True, warning=warning).run()
    if outcome is None:
        return None
    with chdir(hydra.runtime.cwd):
        print_outcome(settings, outcome, folder.path)
    return outcome.metrics.get("val/accuracy")


def _run_in_sweep(config: DictConfig, hydra: Any) -> float | None:
    from airfc_lightning.cli.outcome import print_outcome
    from airfc_lightning.sweeps import hydra_jobs

    job, outcome = hydra_jobs.run_task(config, hydra)
    if outcome is not None and not hydra_jobs.is_grid(hydra):
        print_outcome(job.settings, outcome, job.folder.path)
    if job.is_trial:
        return hydra_jobs.trial_result(job, outcome, hydra)
    return outcome.metrics.get("val/accuracy") if outcome else None


def show_saved_settings(config_name: str, options: Namespace) -> bool:
    """``--cfg job`` for a job that starts from a checkpoint, whose settings Hydra cannot know."""
    config = compose(config_name, options.overrides, options.config_dir)
    if not any(OmegaConf.select(config, key) for key in ("checkpoint", "resume")):
        return False
    with as_current_job(config, Path()):
        shown = settings_of(config, config.hydra).model_dump()
    for key in options.package.split(".") if options.package not in (None, "_global_") else ():
        shown = shown.get(key, {})
    print(yaml.safe_dump(shown, sort_keys=False, allow_unicode=True), end="")
    return True
