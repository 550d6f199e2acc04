"""Writes that either finish or leave the earlier file whole."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# Windows' "access denied" and "sharing violation", from a rename over a file that is open.
_IN_USE = (5, 32)
_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)


class FileInUseError(PermissionError):
    """Windows will not replace a file that another program keeps open."""


def write_atomically(path: Path, content: bytes | str) -> None:
    """Make ``content`` the file at ``path``."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A temporary file beside ``path``, which is flushed to disk and renamed once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _rename(temporary, path)
    except OSError as error:
        if _is_in_use(error):
            advice = "Read-only, or open in another program, which must close it"
            raise FileInUseError(error.errno, advice, str(path)) from error
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def _rename(source: Path, target: Path) -> None:
    """Wait out a brief reader, such as a sweep's progress bar or a virus scanner."""
    for pause in _PAUSES_S:
        try:
            source.replace(target)
            return
        except OSError as error:
            if not _is_in_use(error):
                raise
        time.sleep(pause)
    source.replace(target)


def _is_in_use(error: OSError) -> bool:
    return getattr(error, "winerror", None) in _IN_USE
