"""Runs a function as a Hydra command that refuses bad input in a line or two."""

import os
import re
import signal
import sys
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TextIO
from unittest.mock import patch

import hydra
from hydra._internal.utils import get_args_parser
from omegaconf import DictConfig

from airfc_lightning.config.composing import conf_folder, new_run_id
from airfc_lightning.config.overrides import (
    explaining,
    prepare_overrides,
    search_path,
    without_dashes,
)
from airfc_lightning.config.plugins import make_importable
from airfc_lightning.console import quieten, tolerate_narrow_encodings
from airfc_lightning.errors import InputError, require

Task = Callable[[DictConfig], Any]

# What conf/ tells Hydra, for a saved config.yaml, which has no defaults list to do so.
_FOR_SAVED_CONFIGS = ("hydra/sweeper=airfc", "hydra/hydra_logging=none", "hydra/job_logging=none")


class Terminated(KeyboardInterrupt):
    """SIGTERM. Libraries clean up after it as they do after Ctrl-C."""


# Python 3.14 checks each help text as it is added, and fails on one that Hydra builds lazily.
@patch.object(ArgumentParser, "_check_help", lambda *_: None, create=True)
def run_command(
    config_name: str, task: Task, preview: Callable[[str, Namespace], bool] | None = None
) -> None:
    """Parse the command line and run ``task``, once or as a sweep.

    Args:
        preview: may answer ``--cfg job`` in Hydra's place, and says whether it has.
    """
    quieten()
    tolerate_narrow_encodings()
    new_run_id()
    make_importable(Path.cwd())  # Hydra builds its own callbacks before any job starts.
    # Makes Hydra raise its errors to us, rather than print them at length.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    for name in ("AIRFC_DATA", "AIRFC_CACHE"):
        if os.environ.get(name):  # hydra.job.chdir must not move them.
            os.environ[name] = str(Path(os.environ[name]).expanduser().absolute())
    parser = get_args_parser()
    sys.argv[1:] = without_dashes(sys.argv[1:], vars(parser.parse_args([])))
    options = parser.parse_intermixed_args()
    typed = options.overrides
    with _ending_in_one_line(), explaining(config_name, typed):
        require(
            not (options.multirun and options.cfg),
            "--cfg shows the settings of one run. Leave out -m, and give each key one value.",
        )
        flags = [argument for argument in sys.argv[1:] if argument not in typed]
        missing = _missing_defaults(options)
        options.overrides = prepare_overrides(typed, options.multirun, bool(missing)) + missing
        sys.argv[1:] = options.overrides + flags
        name = options.config_name or config_name
        if not (options.cfg == "job" and preview and preview(name, options)):
            hydra.main(str(conf_folder()), config_name, version_base="1.3")(task)()


@contextmanager
def _ending_in_one_line() -> Iterator[None]:
    """End the process with one line for a fault that is not the code's, or for a signal."""
    stderr, sys.stderr = sys.stderr, _WithoutHydrasPreamble(sys.stderr)
    is_main = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, _terminate) if is_main else None
    try:
        yield
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt as stop:
        number = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        stderr.write(f"\nStopped by {number.name}. What had finished is saved.\n")
        sys.exit(128 + number)
    finally:
        sys.stderr = stderr
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)


def _terminate(number: int, frame: Any) -> NoReturn:
    raise Terminated


class _WithoutHydrasPreamble:
    """A task must raise for Hydra's callbacks to see it fail, and Hydra then adds a line."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        is_preamble = text.startswith("Error executing job with overrides")
        return len(text) if is_preamble else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _missing_defaults(options: Namespace) -> list[str]:
    folder = options.config_dir or options.config_path
    if not (folder and options.config_name):
        return []
    path = Path(folder, options.config_name.removesuffix(".yaml") + ".yaml")
    if not path.is_file() or re.search(rb"^defaults:", path.read_bytes(), re.M):
        return []
    typed = {override.partition("=")[0] for override in options.overrides}
    # --config-path takes the place of conf/, where our sweeper and launcher are.
    ours = [search_path(conf_folder())] if options.config_path else []
    return [own for own in (*_FOR_SAVED_CONFIGS, *ours) if own.partition("=")[0] not in typed]
