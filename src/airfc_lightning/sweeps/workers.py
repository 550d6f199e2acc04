"""What a worker process does: jobs, alone or stacked, whose failures stay in their folders."""

import multiprocessing
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

from airfc_lightning.console import quieten, tolerate_narrow_encodings
from airfc_lightning.runs.job import Job
from airfc_lightning.sweeps.stack_fitting import fit_stacks


def run_batch(jobs: Sequence[Job]) -> None:
    """Run jobs of one plan to their ends. One that fails stops no other."""
    prepare_batch(jobs)
    for job in jobs:
        with suppress(Exception), recording_failure(job):
            job.run()
        job.release()


def prepare_batch(jobs: Sequence[Job]) -> None:
    """Make this process a worker, and train the jobs together if there are several."""
    exit_with_parent()
    quieten()
    tolerate_narrow_encodings()
    if len(jobs) > 1:
        fit_stacks(jobs)


@contextmanager
def recording_failure(job: Job) -> Iterator[None]:
    """Leave an error in the job's folder on its way up."""
    try:
        yield
    except Exception as error:
        job.folder.record_failure(error)
        raise


@cache
def exit_with_parent() -> None:
    """In a worker, end the process once the command is gone.

    After a SIGKILL the workers would go on writing into folders that a new command has taken over.
    """
    parent = multiprocessing.parent_process()
    if parent is None:
        return

    def watch() -> None:
        # On Windows an orphan keeps its parent's id, and a fork server's child never had it.
        if parent.sentinel is not None:
            parent.join()
        else:  # Elsewhere joblib's workers have no sentinel.
            while os.getppid() == parent.pid:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
