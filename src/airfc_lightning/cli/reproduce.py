"""``airfc-reproduce``: the paper's figures, and a verdict on each of its claims."""

import time
from collections import Counter
from contextlib import chdir

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from airfc_lightning.cli.app import run_command
from airfc_lightning.config.composing import plain
from airfc_lightning.config.schema import parse
from airfc_lightning.console import pasteable, print_summary
from airfc_lightning.errors import InputError
from airfc_lightning.reproduction.planning import ReproduceSettings, plan_figures


def main() -> None:
    """The command."""
    run_command("reproduce", _task)


def _task(config: DictConfig) -> None:
    with chdir(HydraConfig.get().runtime.cwd):
        _reproduce(config)


def _reproduce(config: DictConfig) -> None:
    started, settings = time.monotonic(), parse(ReproduceSettings, plain(config))
    figures = plan_figures(settings)
    # PyTorch and Lightning take seconds to import; a refusal should not wait for them.
    from airfc_lightning.reproduction.running import Reproduction

    work = Reproduction(settings, figures)
    print(
        f"Budget {settings.budget.name}: {len(work.jobs)} runs, "
        f"{len(work.jobs) - len(work.pending)} already finished; workers={work.workers}.",
        flush=True,
    )
    failed = work.run()
    sections = work.write(leaving_out=failed)
    counts = Counter(claim["verdict"] for section in sections for claim in section.claims)
    took = _duration(time.monotonic() - started)
    verdicts = ("holds", "differs", "inconclusive")
    print_summary(
        {
            "figures": f"{len(sections)} of {len(figures)}, in {took}",
            "claims": ", ".join(f"{name}: {counts[name]}" for name in verdicts),
            "report": pasteable(work.report),
        }
    )
    if failed:
        raise InputError(
            f"{len(failed)} runs failed, and their figures are left out. "
            f"{pasteable(failed[0].path)}: {failed[0].failure}"
        )


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
