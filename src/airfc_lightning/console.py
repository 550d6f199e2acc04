"""How the commands, and the processes that they start, write to a terminal."""

import codecs
import io
import logging
import shlex
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

_IRRELEVANT_WARNINGS = (
    r".*LeafSpec.*",
    r".*The `srun` command is available.*",
    r".*resuming from a checkpoint that ended before the epoch ended.*",
    r".*It is recommended to use `self.log.*sync_dist.*",
    r".*Glyph \d+ .* missing from.*",
    r".*SWA is currently only supported every epoch.*",
    r".*is smaller than the logging interval.*",
    r".*does not have many workers.*",
    r".*Checkpoint directory .* exists and is not empty.*",
)
_PLAIN_SPELLINGS = str.maketrans(
    {"‖": "||", "²": "^2", "σ": "sigma", "−": "-", "×": "x", "…": "..."}
)

LIBRARY_LEVELS = {
    "lightning": logging.WARNING,
    "lightning.pytorch": logging.WARNING,
    "lightning.fabric": logging.WARNING,
    # Profilers and callbacks speak only if the user asked for them.
    "lightning.pytorch.profilers": logging.INFO,
    "lightning.pytorch.callbacks": logging.INFO,
    # Hydra logs a failed import before it raises the error that we report.
    "hydra.utils": logging.CRITICAL,
}


class _Once(logging.Filter):
    """Each job of a sweep would repeat the same advice."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self.seen
        self.seen.add(record.getMessage())
        return is_new


def quieten() -> None:
    """In a command or its worker: show our own notes, once each, and no library's banner."""
    ours = logging.getLogger("airfc_lightning")
    if not ours.handlers:
        handler = logging.StreamHandler()
        handler.addFilter(_Once())
        handler.setFormatter(logging.Formatter("warning: %(message)s"))
        ours.addHandler(handler)
        ours.propagate = False
    silence_libraries()


def silence_libraries() -> None:
    """Importing Lightning resets its levels, so this comes again after that."""
    for name, level in LIBRARY_LEVELS.items():
        logging.getLogger(name).setLevel(level)
    for message in _IRRELEVANT_WARNINGS:
        warnings.filterwarnings("ignore", message)


def tolerate_narrow_encodings() -> None:
    """Spell out what the output's encoding lacks, as cp1252 lacks ‖ and σ."""
    codecs.register_error("airfc", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="airfc")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_PLAIN_SPELLINGS)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def pasteable(path: Path) -> str:
    """A path that can be pasted into a shell: relative if it is below the working directory."""
    path = path.absolute()
    return shlex.quote(
        str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    )


def print_summary(lines: Mapping[str, str]) -> None:
    """A short, aligned closing summary."""
    width = max(map(len, lines))
    sys.stdout.write("\n" + "".join(f"  {name:<{width}}  {text}\n" for name, text in lines.items()))
    sys.stdout.flush()
