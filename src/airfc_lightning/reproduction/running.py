"""Runs the jobs of some figures on every core, and writes the figures."""

from collections.abc import Sequence
from operator import call
from pathlib import Path

import yaml
from joblib import Parallel, cpu_count, delayed

from airfc_lightning.config.schema import LinkSettings
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.reports.records import read_metrics, write_csv, write_json
from airfc_lightning.reproduction.claims import judge_claims
from airfc_lightning.reproduction.drawing import draw_figure
from airfc_lightning.reproduction.measurements import FigureData, Point
from airfc_lightning.reproduction.page import Section, write_page
from airfc_lightning.reproduction.planning import PlannedFigure, PlannedPart, ReproduceSettings
from airfc_lightning.reproduction.point_kinds import KINDS, kind_of
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.gpus import gpu_workers
from airfc_lightning.runs.job import Job
from airfc_lightning.sweeps.watching import watching


class Reproduction:
    """The jobs of some figures, and which of them are missing from the output folder."""

    def __init__(self, settings: ReproduceSettings, figures: Sequence[PlannedFigure]) -> None:
        self.settings, self.figures, self.output = settings, figures, Path(settings.output)
        self.report = self.output / "report.html"
        runs = [run for figure in figures for part in figure.parts for run in part.runs.values()]
        folders = {_folder(self.output, run): run for run in runs}
        self.jobs = [kind_of(run).job(run, own) for own, run in folders.items()]
        self.pending = [job for job in self.jobs if not kind_of(job.settings).is_finished(job)]
        self.costs = [kind_of(job.settings).seconds(job) for job in self.pending]
        trainers = (job.settings.trainer for job in self.pending if isinstance(job, Job))
        self.workers = settings.workers or gpu_workers(trainers) or cpu_count()

    def run(self) -> list[RunFolder]:
        """Run the pending jobs, and return the folders of those that failed."""
        for job in self.pending:
            job.folder.error.unlink(missing_ok=True)
        if self.pending:
            tasks = [
                task
                for kind in KINDS.values()
                if (jobs := [job for job in self.pending if kind_of(job.settings) is kind])
                for task in kind.tasks(jobs, self.workers)
            ]
            with watching("Reproducing", self.pending, self.costs):
                Parallel(self.workers, batch_size=1)(delayed(call)(task) for task in tasks)
        return [job.folder for job in self.jobs if not job.folder.metrics.exists()]

    def write(self, leaving_out: Sequence[RunFolder]) -> list[Section]:
        """Write the figures that need none of these runs, their claims, and the report."""
        settings, output = self.settings, self.output
        complete = [own for own in self.figures if not _needs_any(output, own, leaving_out)]
        sections = [_write_figure(settings, figure) for figure in complete]
        write_json(output / "claims.json", [claim for own in sections for claim in own.claims])
        labels = {name: reading.label for name, reading in settings.readings.items()}
        write_page(self.report, _note(settings), settings.assumptions, labels, sections)
        return sections


def _folder(output: Path, run: LinkSettings) -> RunFolder:
    """Named by the settings, so that figures share their points and budgets can share a folder."""
    return RunFolder(output / "runs" / kind_of(run).key(run))


def _needs_any(output: Path, figure: PlannedFigure, folders: Sequence[RunFolder]) -> bool:
    runs = (run for part in figure.parts for run in part.runs.values())
    return bool(folders) and any(_folder(output, run) in folders for run in runs)


def _note(settings: ReproduceSettings, uses_data: bool = True) -> str:
    budget = settings.budget
    spread = f"± s.d. of {budget.seeds} seeds" if budget.seeds > 1 else "one seed"
    return f"{budget.note}; {spread}." if uses_data else f"Each point is a solve; {spread}."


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
    note = _note(settings, uses_data=any(part.spec.weight is None for part in parts))
    draw_figure([png, pdf], figure.title, note, parts)
    # Panels may share their curves and their x, and then nothing else tells their rows apart.
    named = ((part, {"panel": part.spec.title} if len(parts) > 1 else {}) for part in parts)
    write_csv(table, [row | panel for part, panel in named for row in part.rows()])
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
