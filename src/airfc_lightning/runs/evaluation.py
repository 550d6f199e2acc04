"""Tests a run's model, and its teacher if it has one."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor

from airfc_lightning.conversion.batches import in_precision
from airfc_lightning.conversion.link_report import LinkReport, link_report
from airfc_lightning.data.module import ImageData
from airfc_lightning.link.link import Link
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.progress import progress_bar
from airfc_lightning.reports.records import Metrics, write_csv
from airfc_lightning.runs.costs import run_costs
from airfc_lightning.runs.draw_notes import draw_notes
from airfc_lightning.runs.draws import each_draw, over_draws
from airfc_lightning.runs.monitor import LINK_FIGURES
from airfc_lightning.runs.parts import Parts
from airfc_lightning.runs.past import Past
from airfc_lightning.runs.trainers import build_test_trainer, link_callbacks, running
from airfc_lightning.solvers.problem import History
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.training.link_monitor import LinkMonitor
from airfc_lightning.training.progress_callback import Progress

logger = logging.getLogger(__name__)


@dataclass
class Outcome:
    """What a job has to say at its end.

    Attributes:
        logged: the names that the Trainer has sent to the loggers already.
        histories: the solver's progress on each realisation, in emulation.
        subcarrier_powers: what each wideband link radiated on the test's last channel.
        layers: each converted layer's figures, for a user's network.
        channel: what was read, if the channel is a recorded one.
        notes: what a reader of the figures must know, as lines of the summary.
        whereabouts: where to look at its dashboards.
    """

    metrics: Metrics
    is_converted: bool = False
    logged: set[str] = field(default_factory=set)
    histories: list[History] = field(default_factory=list)
    subcarrier_powers: dict[Link, list[float]] = field(default_factory=dict)
    layers: LinkReport | None = None
    whereabouts: dict[str, str] = field(default_factory=dict)
    channel: str = ""
    notes: dict[str, str] = field(default_factory=dict)


def evaluate(parts: Parts, validates: bool, shows_progress: bool) -> Outcome:
    """Test with the noise on. Emulation solves as it goes, and saves its checkpoint afterwards.

    Args:
        validates: whether the metrics need validation's figures on this very link, which in
            emulation cost further solves.
    """
    settings, module, curves = parts.settings, parts.module, parts.files.curves
    is_emulation = settings.is_solved
    outcome = Outcome({"data": parts.data.name}, parts.teacher is not None)
    outcome.channel = next((m.channel.description for m in parts_of(module, SimulatedMedium)), "")
    past = Past.of(parts)
    is_stale = not past.validated_alike
    if settings.module.target and curves.rows:
        stale = {*(curves.validation or ()), *(k for k in curves.rows[-1] if k.startswith("val"))}
        left_out = {"epoch", *(stale if is_stale else ())}
        outcome.metrics |= {k: v for k, v in curves.rows[-1].items() if k not in left_out}
    if is_stale:
        curves.validation = None
    can_test = _can(parts, "test", "test_step")
    is_due = (validates or not can_test) if is_emulation else curves.validation is None
    watched = (settings.monitor or "").removeprefix("val/")
    judges_link = validates and watched.startswith(LINK_FIGURES)
    # A checkpoint's figures are of the link that it was trained on, which may have changed.
    is_due |= judges_link or (validates and settings.checkpoint is not None)
    if is_due and _can(parts, "val", "validation_step"):
        meters = [LinkMonitor()] if judges_link and link_callbacks(parts) else []
        trainer = build_test_trainer(parts, [*past.schedules(parts), *meters], logger=False)
        with running(settings):
            found = trainer.validate(module, parts.data.module, verbose=False)
        # The link's figures have the same names in every stage, and the test's are kept.
        curves.validation = _merged(found)
    outcome.metrics |= curves.validation or {}
    outcome.logged = set(outcome.metrics) if curves.rows and not is_stale else set()
    if judges_link:
        seen = (curves.validation or {}).items()
        outcome.metrics |= {f"val/{k}": v for k, v in seen if k.startswith(LINK_FIGURES)}

    if can_test:
        _test(parts, past, outcome, shows_progress)
    else:
        logger.warning("Nothing is tested: that needs a test_step and a test_dataloader.")
    if is_emulation:
        trainer = build_test_trainer(parts, [])
        trainer.strategy.connect(module)
        trainer.save_checkpoint(parts.files.path, weights_only=True)
    for medium in [own for own in parts_of(module, SimulatedMedium) if own.held_out][:1]:
        outcome.notes["split"] = (
            f"the first {medium.held_out} of the {medium.channel.recorded} recorded realisations "
            "are for the test; the pool and validation take only the others"
        )
    outcome.metrics |= run_costs(parts, outcome.metrics)
    if isinstance(module, Classifier) and can_test:
        outcome.metrics["test/samples"] = module.verdicts.shape[1]
    if parts.teacher is not None and can_test:
        outcome.metrics |= _test_teacher(parts, outcome.metrics)
    if parts.teacher is not None and settings.network.target and parts.data.has("val"):
        outcome.layers = _report_layers(parts)
    return outcome


def _test(parts: Parts, past: Past, outcome: Outcome, shows_progress: bool) -> None:
    settings, schedules = parts.settings, past.schedules(parts)
    count, rows = settings.test.draws, []
    meters = [LinkMonitor()] if schedules else []
    own = [cb for cb in parts.callbacks if not isinstance(cb, Checkpoint | LinkMonitor)]
    callbacks: list[Callback] = [*schedules, *meters, *own]
    callbacks += [Progress("Emulating")] * (settings.is_solved and shows_progress and count == 1)
    # The loggers get the means alone, and a module that writes to its logger still finds one.
    changes = {"logger": DummyLogger()} if count > 1 and parts.dashboards.loggers else {}
    with progress_bar("Testing", count, shown=shows_progress and count > 1) as bar:
        for number in each_draw(parts, schedules, past.realisations):
            trainer = build_test_trainer(parts, callbacks, **changes)
            with running(settings):
                rows.append(_merged(trainer.test(parts.module, parts.data.module, verbose=False)))
            if count == 1:
                outcome.logged |= set(rows[0])
            for callback in (*schedules, *meters):
                if isinstance(callback, Emulation | LinkMonitor):
                    rows[-1] |= callback.metrics()  # Exact, where Lightning keeps float32.
                if isinstance(callback, Emulation) and number == 0:
                    outcome.histories = callback.histories
            bar.update()
    outcome.metrics |= over_draws(rows)
    outcome.subcarrier_powers = meters[0].subcarrier_powers() if meters else {}
    outcome.notes |= draw_notes(parts, past, schedules, rows)
    if count > 1:
        outcome.logged -= set(rows[0])
        write_csv(parts.folder.draws, [{"draw": n} | row for n, row in enumerate(rows)])


def _can(parts: Parts, loader: str, step: str) -> bool:
    return parts.data.has(loader) and is_overridden(step, parts.module)


def _merged(loaders: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {name: value for figures in loaders for name, value in figures.items()}


def _test_teacher(parts: Parts, metrics: Metrics) -> Metrics:
    assert parts.teacher is not None
    digital, data = parts.blueprint.wrap(parts.teacher), parts.data.module
    # Whatever the module draws or saves in a test is the link's result, and must stay so.
    with TemporaryDirectory() as aside, running(parts.settings):
        changes: dict[str, Any] = {"logger": False, "default_root_dir": aside}
        batches: Any = data
        if isinstance(data, ImageData) and "test/samples" in metrics:
            # Without a link the batch size changes nothing, so the images go in large batches.
            batches = data.test_dataloader().first(metrics["test/samples"], batch_size=256)
            changes |= {"limit_test_batches": None, "fast_dev_run": False}
        found = build_test_trainer(parts, [], **changes).test(digital, batches, verbose=False)
    return {f"teacher/{name.removeprefix('test/')}": v for name, v in _merged(found).items()}


def _report_layers(parts: Parts) -> LinkReport:
    dtype = next(parts.module.parameters()).dtype
    loader = parts.data.module.val_dataloader()
    loader = loader[0] if isinstance(loader, list | tuple) else loader
    batches = (batch if isinstance(batch, Tensor | Mapping) else batch[0] for batch in loader)
    return link_report(parts.network, (in_precision(inputs, dtype) for inputs in batches))
