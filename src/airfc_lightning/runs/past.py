"""What a test must know of the training before it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.runs.parts import Parts
from airfc_lightning.runs.restoring import validates_alike
from airfc_lightning.runs.trainers import link_callbacks
from airfc_lightning.training.channel_schedule import ChannelSchedule
from airfc_lightning.training.checkpoints import read_checkpoint


@dataclass(frozen=True)
class Past:
    """A link's training.

    Attributes:
        batches: how long it was; 0 where that does not matter.
        realisations: how many channels it met.
        validated_alike: whether its validation figures hold for the present settings.
    """

    batches: int = 0
    realisations: int = 1
    validated_alike: bool = True

    @classmethod
    def of(cls, parts: Parts) -> Self:
        """From the checkpoint that is being tested."""
        settings, coherence = parts.settings, parts.settings.channel.coherence
        if settings.is_solved:
            return cls(realisations=0)
        path = Path(settings.checkpoint or parts.files.path)
        if not (path.is_file() and (settings.checkpoint or coherence)):
            return cls()
        saved = read_checkpoint(path)
        try:
            batches = saved["loops"]["fit_loop"]["epoch_loop.batch_progress"]["total"]["processed"]
        except KeyError:
            batches = saved.get("global_step", 0)
        trained = parse(RunSettings, saved["config"])
        met = math.ceil(batches / (trained.channel.coherence or math.inf))
        # Releases without the section `test` validated on new channels, however long one lasted.
        strayed = "test" not in saved["config"] and 0 < batches <= (coherence or 0)
        is_alike = validates_alike(settings, trained) and not strayed
        met = 0 if settings.traits.adapts else max(met, 1)  # A pool is apart from the rest.
        return cls(batches, met, is_alike or not settings.checkpoint)

    def schedules(self, parts: Parts) -> list[ChannelSchedule]:
        """What moves the channel on after this training; nothing for a digital model."""
        schedules = link_callbacks(parts)
        for schedule in schedules:
            schedule.training_batches = self.batches
        return schedules
