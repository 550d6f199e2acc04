"""A run's folder, and whether the run in it is the one that is asked for."""

import logging
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.files.atomic import FileInUseError, write_atomically
from airfc_lightning.reports.records import write_csv
from airfc_lightning.runs.fingerprint import fingerprint, recorded
from airfc_lightning.runs.own_inputs import SOURCES_FILE, changed, record, source_digests


def _file(name: str) -> Any:
    return property(lambda folder: folder.path / name)


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. ``metrics.json`` is written last, so it marks a finished run."""

    path: Path
    checkpoint = _file("checkpoints/last.ckpt")
    metrics = _file("metrics.json")
    curves = _file("curves.csv")
    overview = _file("overview.png")
    layers = _file("layers.csv")
    draws = _file("draws.csv")
    error = _file("error.txt")

    @classmethod
    def of_checkpoint(cls, path: Path) -> Self:
        """The folder of the run that wrote a checkpoint; else the checkpoint's own."""
        return cls(path.parents[1] if path.parent.name == "checkpoints" else path.parent)

    @property
    def owner(self) -> str | None:
        """The fingerprint of the run that last started here."""
        marker = self.path / ".fingerprint"
        return marker.read_text() if marker.is_file() else None

    @property
    def failure(self) -> str:
        """Why an unfinished run has no result."""
        if not self.error.is_file():
            return "it was stopped before it finished"
        return self.error.read_text(encoding="utf-8").partition("\n")[0]

    def record_failure(self, error: Exception) -> None:
        """Leave the cause on the first line of ``error.txt``, and the traceback below it."""
        cause = " ".join(str(error).split()) or type(error).__name__
        write_atomically(self.error, f"{cause}\n\n{''.join(traceback.format_exception(error))}")

    def is_finished(self, settings: RunSettings) -> bool:
        """Whether a run with these very settings and input files finished here."""
        keys = [fingerprint(settings, self.path, as_released) for as_released in (False, True)]
        is_stale = changed(self.path / SOURCES_FILE, source_digests(settings))
        return self.metrics.is_file() and self.owner in keys and not is_stale

    def claim(self, settings: RunSettings) -> None:
        """Make this the folder of a run: no result of another may stand beside its config."""
        for stale in (self.metrics, self.error, self.overview, self.layers, self.draws):
            stale.unlink(missing_ok=True)
        key = fingerprint(settings, self.path)
        sources = source_digests(settings)
        is_stale = self.owner == key and changed(self.path / SOURCES_FILE, sources)
        if is_stale and not (
            settings.resume and self.checkpoint.resolve() == Path(settings.resume).resolve()
        ):
            self.checkpoint.unlink(missing_ok=True)  # The job would go on from the old code's.
        record(self.path / SOURCES_FILE, sources)
        if self.owner != key or is_stale:
            self.curves.unlink(missing_ok=True)
        text = yaml.safe_dump(recorded(settings), sort_keys=False, allow_unicode=True)
        write_atomically(self.path / "config.yaml", text)
        write_atomically(self.path / ".fingerprint", key)

    def write_curves(self, checkpoint: dict[str, Any]) -> None:
        """Write a checkpoint's curves as ``curves.csv``, one row an epoch."""
        if checkpoint["curves"]:
            try:
                write_csv(self.curves, checkpoint["curves"])
            except FileInUseError:  # A spreadsheet that shows the curves must not end the run.
                logging.getLogger(__name__).warning(
                    f"{self.curves} is open in another program, and gains no epochs until that "
                    "closes it. The checkpoint has them all."
                )
