"""Says what a test's draws cover, and where an interval would mislead."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from airfc_lightning.compat.subclasses import overrides
from airfc_lightning.errors import require
from airfc_lightning.link.noise import Noise
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.runs.draws import is_result
from airfc_lightning.runs.parts import Parts
from airfc_lightning.runs.past import Past
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.checkpoints import read_checkpoint
from airfc_lightning.training.link_callback import parts_of

_BESIDE = " beside the one that training takes"
_STAYS = "stays as trained, and is not solved again"

logger = logging.getLogger(__name__)


def check_draws(parts: Parts) -> None:
    """Before any training or test: refuse draws that cannot be new, and warn of idle ones."""
    settings, test, recorded = parts.settings, parts.settings.test, _recorded(parts)
    if recorded and "fading" in test.redraw:
        is_taken = not (settings.is_solved or settings.traits.adapts)
        unseen = recorded - is_taken
        require(
            test.draws <= unseen,
            f"test.redraw=[fading] with test.draws={test.draws} needs that many new realisations, "
            f"and the recorded channel has {unseen}{_BESIDE * is_taken}. "
            f"{'Lower test.draws' if unseen else 'Use test.redraw=[noise]'}, or record more.",
        )
    # A digital baseline shares the draws of its sweep, and its summary says that they are alike.
    for kind, cause in _idle(parts).items() if settings.traits.has_link else ():
        logger.warning("test.redraw lists %s, which is the same in every draw: %s.", kind, cause)
    if settings.checkpoint and parts_of(parts.module, SimulatedMedium):
        seed = read_checkpoint(Path(settings.checkpoint))["config"]["seed"]
        if seed != settings.seed:
            logger.warning(
                "The run was made with seed=%s, and another seed %s. For error bars, keep the seed "
                "and set test.draws and test.redraw.",
                seed,
                "changes its hardware faults with its noise"
                if recorded
                else "moves the geometry, so this tests another link",
            )


def draw_notes(
    parts: Parts,
    past: Past,
    schedules: Sequence[ChannelSchedule],
    rows: Sequence[Mapping[str, float]],
) -> dict[str, str]:
    """Lines of the summary, after the test whose draws gave ``rows``."""
    test, idle, notes = parts.settings.test, _idle(parts), {}
    drawn = [kind for kind in test.redraw if kind not in idle]
    if test.draws > 1:
        notes["draws"] = (
            f"{test.draws}, with new {' and '.join(drawn)}; a 95% interval is over these draws "
            "only, not over seeds or test samples"
        )
        if not drawn or len({str([v for k, v in r.items() if is_result(k)]) for r in rows}) == 1:
            notes["draws"] = f"{test.draws}, all alike, so the interval says nothing of the spread"
    if idle:
        notes["not redrawn"] = "; ".join(f"{kind}, as {cause}" for kind, cause in idle.items())
    for schedule in schedules:
        if channels := _test_channels(parts, past, schedule, "fading" in drawn):
            notes["test channels"] = channels
        if "faults" in drawn and test.draws > 1 and not schedule.solves:
            notes["test faults"] = "new after the first draw; the link is not trained again"
    return notes


def _test_channels(parts: Parts, past: Past, schedule: ChannelSchedule, is_drawn: bool) -> str:
    recorded, coherence = _recorded(parts), schedule.coherence
    if is_drawn:
        link = "is solved again for each" if schedule.solves else _STAYS
        needed = schedule.next_realisation - (past.realisations == 0)
        if recorded and needed > recorded:
            shortage = (
                f"not all new, so the interval may mislead: this run takes {needed:,} realisations "
                f"and {recorded:,} are recorded. Raise channel.coherence, or lower test.draws"
            )
            logger.warning("The test's channels are %s.", shortage)
            return f"{shortage}. The link {link}"
        return f"new in every draw; the link {link}"
    if schedule.solves or coherence is None or not _fades(parts):
        return ""
    if schedule.test_coherence is None:
        return f"training's, as channel.coherence={coherence} outlasts its {past.batches:,} batches"
    which = "the recorded ones from the first again" if recorded else "new ones"
    return f"{which}, each for channel.coherence={coherence} batches; the link {_STAYS}"


def _idle(parts: Parts) -> dict[str, str]:
    """What is to be redrawn and cannot differ, with the cause."""
    settings, module = parts.settings, parts.module
    kinds = [kind for kind in settings.test.redraw if settings.test.draws > 1 or kind == "fading"]
    if not parts_of(module, Medium):
        return dict.fromkeys(kinds, "the model has no link")
    media, causes = parts_of(module, SimulatedMedium), {}
    if "fading" in kinds and not _fades(parts):
        causes["fading"] = "this channel does not fade"
    if "faults" in kinds and not any(medium.has_random_faults() for medium in media):
        causes["faults"] = "no random fault is on, such as impairments.phase_error.std_deg"
    if "noise" in kinds:
        is_noisy = any(noise.amplitude > 0 for noise in parts_of(module, Noise))
        if settings.traits.sends_bits:
            causes["noise"] = "a coded link is assumed to arrive without error"
        elif not (is_noisy or any(own.amplifies or own.transmitter_faults for own in media)):
            causes["noise"] = "the noise is off"
    return causes


def _fades(parts: Parts) -> bool:
    return any(
        own.has_fading() if isinstance(own, SimulatedMedium) else overrides(own, "advance")
        for own in parts_of(parts.module, Medium)
    )


def _recorded(parts: Parts) -> int | None:
    """How many recorded realisations a test can meet."""
    media = parts_of(parts.module, SimulatedMedium)
    return next((own.held_out or own.channel.recorded for own in media), None)
