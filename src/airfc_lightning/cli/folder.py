"""A run's folder, and whether the run in it is the one that is asked for."""

import hashlib
import json
import traceback
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from airfc_lightning.cli.datasets import load_images
from airfc_lightning.cli.schema import RunSettings
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.reports.records import write_csv


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. ``metrics.json`` is written last, so it marks a finished run."""

    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.json"

    @property
    def curves(self) -> Path:
        return self.path / "curves.csv"

    @property
    def overview(self) -> Path:
        return self.path / "overview.png"

    @property
    def layers(self) -> Path:
        return self.path / "layers.csv"

    @property
    def error(self) -> Path:
        return self.path / "error.txt"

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
        return self.metrics.is_file() and self.owner == fingerprint(settings)

    def claim(self, settings: RunSettings) -> None:
        """Make this the folder of a run: no result of another may stand beside its config."""
        for stale in (self.metrics, self.error, self.overview, self.layers):
            stale.unlink(missing_ok=True)
        if self.owner != fingerprint(settings):
            self.curves.unlink(missing_ok=True)
        text = yaml.safe_dump(recorded(settings), sort_keys=False, allow_unicode=True)
        write_atomically(self.path / "config.yaml", text)
        write_atomically(self.path / ".fingerprint", fingerprint(settings))

    def write_curves(self, curves: list[dict[str, float]]) -> None:
        """Write ``curves.csv``, one row an epoch."""
        if curves:
            write_csv(self.curves, curves)


def recorded(settings: RunSettings) -> dict[str, Any]:
    """The settings as they are saved: plain types, with the data set that was really used."""
    config = settings.model_dump(exclude=set() if settings.checkpoint else {"checkpoint"})
    config["data"]["name"] = load_images(settings.data).name
    return config


def fingerprint(settings: RunSettings) -> str:
    """Changes with any setting, and with the content of any input file."""
    config = recorded(settings)
    del config["threads"], config["data"]["root"], config["data"]["mirror"]
    inputs = [settings.teacher, settings.checkpoint, settings.channel.options.get("path")]
    contents = [_file_digest(Path(path)) for path in inputs if path and Path(path).is_file()]
    return digest([config, load_images(settings.data).digest, contents])


def digest(value: Any) -> str:
    """A short hash of plain data, in which 10 and 10.0 are the same."""
    text = json.dumps(json.loads(json.dumps(value), parse_float=_whole_if_possible), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _whole_if_possible(text: str) -> float:
    return int(float(text)) if float(text).is_integer() else float(text)


def _file_digest(path: Path) -> str:
    return _dated_digest(path, path.stat().st_mtime_ns)


@cache
def _dated_digest(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
