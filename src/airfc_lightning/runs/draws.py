"""Repeats a test with other noise, fading or faults, and sums up its figures."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

import torch

from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.link.link import Link
from airfc_lightning.link.noise import Noise
from airfc_lightning.physical.medium import Medium
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.runs.monitor import LINK_FIGURES, SPREADS
from airfc_lightning.runs.parts import Parts
from airfc_lightning.training.channel_schedule import ChannelSchedule, Draw, Snapshot
from airfc_lightning.training.classifier import Classifier
from airfc_lightning.training.emulation import Emulation
from airfc_lightning.training.link_callback import parts_of


def each_draw(parts: Parts, schedules: Sequence[ChannelSchedule], trained_on: int) -> Iterator[int]:
    """Set the module up for each draw in turn, and leave it on the run's own channel and hardware.

    Args:
        trained_on: the realisations that training met, which draws of the fading pass over.
    """
    module, count, redraw = parts.module, parts.settings.test.draws, parts.settings.test.redraw
    fades, noises = "fading" in redraw, parts_of(module, Noise)
    if count == 1 and not fades:
        yield 0
        return
    links = [*parts_of(module, Link), *parts_of(module, Medium), *noises]
    start = end = Snapshot(links)
    for number in range(count):
        for noise in noises:
            noise.variant = number * ("noise" in redraw)
        for schedule in schedules:
            first = max(schedule.next_realisation, trained_on, 1)
            schedule.draw = Draw(first if fades else None, number * ("faults" in redraw))
            if isinstance(schedule, Emulation):
                schedule.remembers = redraw == ["noise"]
        yield number
        if number == 0:
            end = start if fades else Snapshot(links)
            verdicts = module.verdicts if isinstance(module, Classifier) else None
        with torch.inference_mode():  # A test may have left tensors that only this mode can write.
            (start if number < count - 1 else end).restore()
    for noise in noises:
        noise.variant = 0
    if verdicts is not None:
        module.verdicts = verdicts
    if fades and any(schedule.solves for schedule in schedules):
        for layer in parts_of(module.eval(), ConvertedLayer):
            layer.refit()


def over_draws(rows: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """One figure for each name that all draws have, and the spread of the module's own."""
    if len(rows) == 1:
        return dict(rows[0])
    names = [name for name in rows[0] if all(name in row for row in rows)]
    columns = {name: [row[name] for row in rows] for name in names}
    figures = {name: _combined(name, values) for name, values in columns.items()}
    for name in filter(is_result, names):
        spreads = half_width(columns[name]), min(columns[name]), max(columns[name])
        for suffix, spread in zip(SPREADS, spreads, strict=True):
            figures.setdefault(f"{name}{suffix}", spread)
    return figures


def is_result(name: str) -> bool:
    """Whether a test's figure scores the model, rather than describing the link."""
    return not name.startswith((*LINK_FIGURES, "teacher/", "test/samples"))


def _combined(name: str, values: list[float]) -> float:
    if name.startswith(("emulation/realisations", "coded/realisations")):
        return sum(values)
    if name.startswith("link/peak_power") or len(set(values)) == 1:
        return max(values)
    return fmean(values)
