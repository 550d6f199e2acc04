"""``airfc-train``: train or emulate, then test."""

from pathlib import Path
from typing import TYPE_CHECKING

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from airfc_lightning.cli.app import refusing, run_command
from airfc_lightning.cli.console import pasteable, print_summary, quieten
from airfc_lightning.cli.saved import settings_of
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.errors import InputError
from airfc_lightning.units import to_db

if TYPE_CHECKING:
    from airfc_lightning.cli.testing import Outcome

# Each line's name, the metric that it needs, and its text.
_SUMMARY_LINES = {
    "accuracy": ("test/accuracy", "{test/accuracy:.2%} on {test/samples:,} test images of {data}"),
    "teacher": ("teacher/accuracy", "{teacher/accuracy:.2%} when computed digitally"),
    "sum error": (
        "emulation/sum_error",
        "{emulation/sum_error:.4g} = weight {emulation/weight_error:.4g} + noise "
        "{emulation/noise_error:.4g}, mean of {emulation/realisations} realisations",
    ),
    "relative error": (
        "emulation/relative_error",
        "{emulation/relative_error:.2%} of ‖W‖² = {teacher/weight_energy:.4g}",
    ),
}


def main() -> None:
    """The command."""
    run_command("train", run_task)


def run_task(config: DictConfig) -> float | None:
    """Run one job. The validation accuracy is returned for sweepers that optimise it."""
    quieten()
    hydra = HydraConfig.get()
    overrides, folder = list(hydra.overrides.task), Path(hydra.runtime.output_dir)
    if (
        hydra.mode is not None
        and hydra.mode.name == "MULTIRUN"
        and "hydra_plugins.airfc" in hydra.sweeper._target_
    ):
        _run_in_sweep(config, overrides, folder)
        return None
    with refusing():
        settings = settings_of(config, overrides)
        # Lightning takes seconds to import; a refusal should not wait for it.
        from airfc_lightning.cli.folder import RunFolder
        from airfc_lightning.cli.job import Job

        outcome = Job(
            settings, RunFolder(folder), _name(settings, overrides), shows_progress=True
        ).run()
    if outcome is None:
        return None
    _print_outcome(settings, outcome, folder)
    return outcome.metrics.get("val/accuracy")


def _run_in_sweep(config: DictConfig, overrides: list[str], path: Path) -> None:
    from airfc_lightning.cli.folder import RunFolder
    from airfc_lightning.cli.job import Job

    hydra, folder = HydraConfig.get(), RunFolder(path)
    try:
        settings = settings_of(config, overrides)
    except InputError as error:
        folder.record_failure(error)
        return
    name, group = _name(settings, overrides), sweep_name(Path(hydra.sweep.dir))
    Job(settings, folder, name, group, continues=True).run_guarded()


def sweep_name(folder: Path) -> str:
    """A sweep's name in W&B: the end of its folder's path."""
    return "-".join(folder.absolute().parts[-2:]).strip("/-")[-120:]


def _name(settings: RunSettings, overrides: list[str]) -> str:
    # Paths and logging say nothing about the experiment, and would crowd a legend.
    telling = [
        text.lstrip("+")
        for text in overrides
        if "/" not in text and not text.lstrip("+").startswith("logger")
    ]
    return " ".join(telling) or f"mode={settings.mode}"


def _print_outcome(settings: RunSettings, outcome: "Outcome", folder: Path) -> None:
    metrics = outcome.metrics
    lines = {
        name: template.format_map(metrics)
        for name, (needs, template) in _SUMMARY_LINES.items()
        if needs in metrics
    }
    if (power := metrics.get("link/radiated_power")) is not None:
        per_batch = settings.link.budget == "per_batch" and not settings.converts
        lines["radiated power"] = (
            f"{power:.4g} ({to_db(power):.1f} dB) a channel use; "
            f"P is {settings.link.P_max_db:g} dB a {'batch' if per_batch else 'channel use'}"
        )
    if outcome.wandb:
        lines["W&B"] = outcome.wandb
    if outcome.layers:
        print(f"\n{outcome.layers}")
    print_summary(lines | {"folder": pasteable(folder)})
