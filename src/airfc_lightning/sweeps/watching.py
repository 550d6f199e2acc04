"""One progress bar for many jobs, wherever they run."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from airfc_lightning.progress import progress_bar
from airfc_lightning.runs.job import Job

POLL_S = 2.0


@contextmanager
def watching(
    label: str, jobs: Sequence[Job], costs: Sequence[float] | None = None
) -> Iterator[None]:
    """Show the jobs' progress, read from their folders, while the block runs."""
    weights = costs or [1.0] * len(jobs)
    stop = threading.Event()

    def work_done() -> float:
        return sum(weight * _share_done(job) for job, weight in zip(jobs, weights, strict=True))

    def follow() -> None:
        with progress_bar(label, sum(weights), work_done()) as bar:
            while not stop.wait(POLL_S):
                bar.update(max(work_done() - bar.n, 0))
            bar.update(max(work_done() - bar.n, 0))

    watcher = threading.Thread(target=follow, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()


def _share_done(job: Job) -> float:
    if job.folder.metrics.exists() or job.folder.error.exists():
        return 1.0
    try:
        epochs = job.folder.curves.read_bytes().count(b"\n") - 1
    except OSError:
        return 0.0
    planned = job.settings.trainer.max_epochs
    return min(epochs / (planned + 0.5), 1.0) if planned > 0 else 0.0
