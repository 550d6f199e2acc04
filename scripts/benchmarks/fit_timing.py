"""Times the fits of an ``airfc-train`` command, in whichever checkout Python imports.

python scripts/benchmarks/fit_timing.py [ARGUMENTS OF airfc-train]
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any
from unittest.mock import patch

from lightning.pytorch import Trainer

import airfc_lightning
from airfc_lightning.cli.train import main


@contextmanager
def timing_fits() -> Iterator[list[float]]:
    """The seconds of each ``Trainer.fit`` inside the block."""
    fit, seconds = Trainer.fit, []

    def timed(*arguments: Any, **named: Any) -> None:
        started = time.perf_counter()
        fit(*arguments, **named)
        seconds.append(time.perf_counter() - started)

    with patch.object(Trainer, "fit", timed):
        yield seconds


def fit_seconds(*arguments: str) -> float:
    """Run the command in this process and a temporary folder. It must make exactly one fit."""
    key = "hydra.sweep.dir" if "-m" in arguments else "hydra.run.dir"
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(sys, "argv", ["airfc-train", *arguments, f"{key}={folder}"]),
        redirect_stdout(sys.stderr),
        timing_fits() as seconds,
    ):
        main()
    if len(seconds) != 1:
        raise RuntimeError(f"Expected one fit in this process, and saw {len(seconds)}.")
    return seconds[0]


def as_one_stack(jobs: int) -> list[str]:
    """The arguments that make a sweep of ``jobs`` jobs one fit in this process."""
    options = "hydra.launcher.n_jobs=1", f"hydra.launcher.max_stack={jobs}"
    return ["-m", "hydra/launcher=stacked", *options]


if __name__ == "__main__":
    print(fit_seconds(*sys.argv[1:]), airfc_lightning.__file__)
