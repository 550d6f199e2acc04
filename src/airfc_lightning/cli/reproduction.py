"""Runs the jobs of some figures on every core, and writes the figures."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import yaml
from joblib import Parallel, cpu_count, delayed

from airfc_lightning.cli.console import pasteable, print_summary
from airfc_lightning.cli.datasets import load_images
from airfc_lightning.cli.figure_plan import PlannedFigure, PlannedPart, ReproduceSettings
from airfc_lightning.cli.folder import RunFolder, fingerprint
from airfc_lightning.cli.job import Job
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.cli.stacking import FIXED_COST_ELEMENTS, fit_guarded, plan_stacks
from airfc_lightning.cli.watching import watching
from airfc_lightning.errors import InputError
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.reports.figures.claims import judge_claims
from airfc_lightning.reports.figures.data import FigureData, Point
from airfc_lightning.reports.figures.drawing import draw_figure
from airfc_lightning.reports.figures.page import Section, write_page
from airfc_lightning.reports.figures.rules import Verdict
from airfc_lightning.reports.records import read_metrics, write_csv, write_json

MAX_STACK = 32
# Seconds on one core of the machine in docs/performance.md. They only feed the estimate.
STACKED_STEP_S, TEST_STEP_S, ALTERNATING_SOLVE_S, JOINT_SOLVE_S = 0.0008, 0.003, 0.9, 0.1


def reproduce(settings: ReproduceSettings, figures: Sequence[PlannedFigure]) -> None:
    """Run what is missing from ``output``, then write the figures, claims and report."""
    started, output = time.monotonic(), Path(settings.output)
    runs = [run for figure in figures for part in figure.parts for run in part.runs.values()]
    folders = {_folder(output, run): run for run in runs}
    jobs = [Job(run, folder, continues=True, draws=False) for folder, run in folders.items()]
    pending = [job for job in jobs if not job.folder.is_finished(job.settings)]
    workers = settings.workers or cpu_count()
    costs = [_estimated_seconds(job.settings) for job in pending]
    print(
        f"Budget {settings.budget.name}: {len(jobs)} runs, "
        f"{len(jobs) - len(pending)} already finished. "
        f"Estimated time: {_duration(sum(costs) / workers)} with workers={workers}.",
        flush=True,
    )
    if pending:
        _run_all(pending, costs, workers)

    failed = [job.folder for job in jobs if not job.folder.metrics.exists()]
    complete = [figure for figure in figures if not _needs_any(output, figure, failed)]
    sections = [_write_figure(settings, figure) for figure in complete]
    claims = [claim for section in sections for claim in section.claims]
    write_json(output / "claims.json", claims)
    labels = {name: reading.label for name, reading in settings.readings.items()}
    write_page(output / "report.html", _note(settings), settings.assumptions, labels, sections)
    counts = Counter(claim["verdict"] for claim in claims)
    took = _duration(time.monotonic() - started)
    print_summary(
        {
            "figures": f"{len(sections)} of {len(figures)}, in {took}",
            "claims": ", ".join(f"{name}: {counts[name]}" for name in get_args(Verdict)),
            "report": pasteable(output / "report.html"),
        }
    )
    if failed:
        raise InputError(
            f"{len(failed)} runs failed, and their figures are left out. "
            f"{pasteable(failed[0].path)}: {failed[0].failure}"
        )


def _folder(output: Path, run: RunSettings) -> RunFolder:
    """Named by the settings, so that figures share their points and budgets can share a folder."""
    return RunFolder(output / "runs" / fingerprint(run))


def _needs_any(output: Path, figure: PlannedFigure, folders: Sequence[RunFolder]) -> bool:
    runs = (run for part in figure.parts for run in part.runs.values())
    return bool(folders) and any(_folder(output, run) in folders for run in runs)


def _run_all(jobs: Sequence[Job], costs: Sequence[float], workers: int) -> None:
    for job in jobs:
        job.folder.error.unlink(missing_ok=True)
    stacks = plan_stacks(jobs, workers, MAX_STACK)
    stacked = {job.folder for stack in stacks for job in stack}
    # The short single jobs go last, so that all workers finish together.
    batches = [*stacks, *([job] for job in jobs if job.folder not in stacked)]
    with watching("Reproducing", jobs, costs):
        Parallel(workers, batch_size=1)(delayed(_run_batch)(batch) for batch in batches)


def _run_batch(jobs: Sequence[Job]) -> None:
    if len(jobs) > 1:
        fit_guarded(jobs)
    for job in jobs:
        job.run_guarded()


def _estimated_seconds(run: RunSettings) -> float:
    images, limit = load_images(run.data), run.trainer.limit_train_batches
    tests = math.ceil(len(images.test) / run.data.batch_size)
    if run.mode == "emulation":
        per_solve = JOINT_SOLVE_S if "Joint" in run.solver.target else ALTERNATING_SOLVE_S
        return tests * TEST_STEP_S + math.ceil(tests / (run.channel.coherence or tests)) * per_solve
    steps = len(images.train) / run.data.batch_size
    steps = steps * limit if isinstance(limit, float) else min(steps, limit or steps)
    size = (FIXED_COST_ELEMENTS + (run.ris.M or 0)) / (FIXED_COST_ELEMENTS + 100)
    return tests * TEST_STEP_S + run.trainer.max_epochs * steps * STACKED_STEP_S * size


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _note(settings: ReproduceSettings) -> str:
    budget = settings.budget
    spread = f"± s.d. of {budget.seeds} seeds" if budget.seeds > 1 else "one seed"
    return f"{budget.note}; {spread}."


def _measured(settings: ReproduceSettings, part: PlannedPart) -> FigureData:
    output, points = Path(settings.output), []
    for (reading, curve, x, seed), run in part.runs.items():
        folder = _folder(output, run)
        points.append(
            Point(reading, curve, x, seed, f"runs/{folder.path.name}", read_metrics(folder.metrics))
        )
    return FigureData(part.spec, part.curves, part.readings, points, settings.weight_energy)


def _write_figure(settings: ReproduceSettings, figure: PlannedFigure) -> Section:
    png, pdf, table, config = (
        Path(settings.output, f"{figure.stem}.{end}") for end in ("png", "pdf", "csv", "yaml")
    )
    parts = [_measured(settings, part) for part in figure.parts]
    draw_figure([png, pdf], figure.title, _note(settings), parts)
    write_csv(table, [row for part in parts for row in part.rows()])
    used = settings.model_dump(mode="python", include={"budget", "teacher", "weight_energy"})
    used["panels"] = [
        part.spec.model_dump(exclude={"claims", "own_curves"})
        | {
            kind: {name: variant.model_dump() for name, variant in getattr(part, kind).items()}
            for kind in ("curves", "readings")
        }
        for part in parts
    ]
    write_atomically(config, yaml.safe_dump(used, sort_keys=False, allow_unicode=True))
    return Section(
        figure.title, png, [claim for part in parts for claim in judge_claims(figure.name, part)]
    )
