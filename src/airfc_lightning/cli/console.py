"""What the commands print."""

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
)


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
    """Show our own notes, once each, and none of the libraries' banners."""
    ours = logging.getLogger("airfc_lightning")
    if not ours.handlers:
        handler = logging.StreamHandler()
        handler.addFilter(_Once())
        handler.setFormatter(logging.Formatter("warning: %(message)s"))
        ours.addHandler(handler)
        ours.propagate = False
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Hydra logs a failed import before it raises the error that we report.
    logging.getLogger("hydra.utils").setLevel(logging.CRITICAL)
    for message in _IRRELEVANT_WARNINGS:
        warnings.filterwarnings("ignore", message)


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
