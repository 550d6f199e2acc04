"""What Windows does differently, imitated here."""

import multiprocessing
import os
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import checkpoint

from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.sweeps.workers import exit_with_parent


@pytest.fixture
def held_open(monkeypatch):
    """How many more renames over each name will fail, as they do over a file that is open."""
    refusals, replace = {}, Path.replace

    def rename(source, target):
        if refusals.get(Path(target).name):
            refusals[Path(target).name] -= 1
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", rename)
    monkeypatch.setattr("airfc_lightning.files.atomic._PAUSES_S", (0, 0, 0))
    return refusals


def test_a_brief_reader_is_waited_for_and_a_lasting_one_named(held_open):
    held_open["result"] = 3
    write_atomically(Path("result"), "old")
    held_open["result"] = 4
    with pytest.raises(PermissionError, match=r"open in another program.*result"):
        write_atomically(Path("result"), "new")
    assert Path("result").read_text() == "old" and len(list(Path().iterdir())) == 1


def test_a_run_outlasts_a_spreadsheet_on_its_curves(held_open, train, capsys):
    held_open["curves.csv"] = 1000
    assert "test/accuracy" in train("run", "mode=digital")
    assert len(checkpoint("run")["curves"]) == 1
    assert "curves.csv is open in another program" in capsys.readouterr().err


def test_a_worker_ends_with_a_parent_whose_id_it_keeps(monkeypatch):
    parent_ended, worker_ended = threading.Event(), threading.Event()
    parent = SimpleNamespace(pid=os.getppid(), sentinel=1, join=parent_ended.wait)
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: parent)
    monkeypatch.setattr(os, "_exit", lambda _: worker_ended.set())
    exit_with_parent.__wrapped__()
    assert not worker_ended.wait(0.05)
    parent_ended.set()
    assert worker_ended.wait(30)
