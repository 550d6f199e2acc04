"""Tells which results in a sweep's folder are older than the user's code or folders."""

import logging
from collections import Counter
from collections.abc import Iterable
from functools import cache

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.runs.folder import RunFolder
from airfc_lightning.runs.own_inputs import (
    FOLDERS_FILE,
    SOURCES_FILE,
    changed,
    folder_digest,
    named_folders,
    record,
    source_digests,
)

logger = logging.getLogger(__name__)


def record_folders(settings: RunSettings, folder: RunFolder) -> None:
    """Note the folders that a job read. It has ended, so what it downloaded is among them."""
    digests = {name: folder_digest(name) for name in named_folders(settings)}
    record(folder.path / FOLDERS_FILE, digests)


def warn_of_stale_jobs(jobs: Iterable[tuple[RunSettings, RunFolder]]) -> None:
    """Say which jobs run again, and which are kept although they may be stale.

    A changed folder reruns nothing, because the user's code may itself write into it.
    """
    notes: Counter[str] = Counter()
    digest_once, way_out = cache(folder_digest), "To run them again, use a new hydra.sweep.dir"
    for settings, folder in jobs:
        sources = source_digests(settings)
        if edited := ", ".join(changed(folder.path / SOURCES_FILE, sources)):
            notes[f"start afresh, because the code of {edited} has changed"] += 1
        elif folder.is_finished(settings):
            folders = {name: digest_once(name) for name in named_folders(settings)}
            if names := ", ".join(changed(folder.path / FOLDERS_FILE, folders)):
                notes[f"are kept but may be stale: files in {names} have changed. {way_out}"] += 1
            records = ((SOURCES_FILE, sources), (FOLDERS_FILE, folders))
            unknown = (own for file, own in records if not (folder.path / file).is_file())
            if names := ", ".join(name for own in unknown for name in own):
                notes[f"are kept, but have no record to check {names} against. {way_out}"] += 1
    for note, count in notes.items():
        logger.warning("%d of the jobs %s.", count, note)
