"""Ends a submitit sweep's jobs with the command. They are made to outlive it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from hydra.plugins.launcher import Launcher


@contextmanager
def cancelling_on_signal(launcher: Launcher) -> Iterator[None]:
    """Cancel what ``launcher`` submits in the block, if Ctrl-C or SIGTERM ends it."""
    if not any("submitit" in kind.__module__ for kind in type(launcher).__mro__):
        yield
        return
    from submitit import AutoExecutor

    jobs: list[Any] = []
    submit = AutoExecutor.map_array

    def submit_and_keep(*arguments: Any) -> list[Any]:
        with _children_hearing_sigint():
            submitted = submit(*arguments)
        jobs.extend(submitted)
        return submitted

    try:
        # Hydra's launcher keeps its jobs to itself.
        with patch.object(AutoExecutor, "map_array", submit_and_keep):
            yield
    except KeyboardInterrupt:
        for job in jobs:
            job.cancel(check=False)
        raise


@contextmanager
def _children_hearing_sigint() -> Iterator[None]:
    """SIGINT cancels a local job, but a script's background command hands it on as ignored."""
    is_main = threading.current_thread() is threading.main_thread()
    is_ignored = is_main and signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    if is_ignored:
        signal.signal(signal.SIGINT, lambda *_: None)  # A handler is not inherited.
    try:
        yield
    finally:
        if is_ignored:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
