"""SIGTERM, Ctrl-C, and a cluster's requeue."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from support import QUICK, ROOT, checkpoint, rows_of, wandb_runs

from airfc_lightning.training.checkpoints import RunCheckpoints

SWEEP = ("-m", "seed=0,1", "hydra.sweep.dir=sweep")
STACKED = (*SWEEP, "hydra/launcher=stacked", "hydra.launcher.n_jobs=1")


@pytest.fixture
def stopped(command, monkeypatch):
    """Runs airfc-train, which gets a signal once ``folder`` has an epoch; returns the exit code."""

    def run(number, folder, *arguments):
        write = RunCheckpoints.write

        def write_then_signal(self, *arguments):
            write(self, *arguments)
            if self.path.is_relative_to(Path(folder).absolute()):
                signal.raise_signal(number)

        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setattr(RunCheckpoints, "write", write_then_signal)
            command("train", *arguments)
        return stop.value.code

    # A shell starts a background job with SIGINT ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield run
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
@pytest.mark.parametrize(
    ("folder", "arguments"),
    [("run", ["hydra.run.dir=run"]), ("sweep/0", SWEEP), ("sweep/1", STACKED)],
    ids=["single", "basic", "stacked"],
)
def test_a_signal_ends_in_a_line_and_its_exit_code(stopped, capsys, number, folder, arguments):
    handlers = signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    assert stopped(number, folder, *QUICK, "trainer.max_epochs=2", *arguments) == 128 + number
    assert capsys.readouterr().err.count(f"Stopped by {number.name}") == 1
    assert len(checkpoint(folder)["curves"]) == 1 and not list(Path().rglob("metrics.json"))
    assert (signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)) == handlers


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [SWEEP, STACKED], ids=["basic", "stacked"])
def test_each_job_of_a_stopped_sweep_continues_its_own_wandb_run(
    stopped, command, monkeypatch, sweep
):
    monkeypatch.setenv("WANDB_RUN_ID", "shared")
    arguments = [*QUICK, "trainer.max_epochs=2", "logger=wandb", *sweep]
    stopped(signal.SIGTERM, "sweep/1", *arguments)
    command("train", *arguments)
    ids = set()
    for folder in ("sweep/0", "sweep/1"):
        parts = wandb_runs(folder)
        rows = [row for part in parts for row in part["history"] if "val/loss" in row]
        assert len({part["id"] for part in parts}) == 1
        assert len({row["epoch"] for row in rows}) == len(rows) == 2
        ids.add(parts[0]["id"])
    assert len(ids - {"shared"}) == 2


@contextmanager
def started(*arguments):
    """A real airfc-train. Whatever is left of it and its workers ends with the block."""
    line = [sys.executable, str(ROOT / "train.py"), *QUICK, *arguments]
    with Path("stderr").open("w") as stderr:
        process = subprocess.Popen(line, stderr=stderr, start_new_session=True)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def group_of(process):
    """The living processes of a started command: each one's command line, by its id."""
    table = subprocess.check_output(["ps", "-Aww", "-o", "pid=,pgid=,stat=,args="], text=True)
    rows = (line.split(maxsplit=3) for line in table.splitlines())
    return {int(row[0]): row[-1] for row in rows if int(row[1]) == process.pid and row[2][0] != "Z"}


def wait_for_epochs(process, folder, count):
    curves = Path(folder, "curves.csv")
    while not (curves.exists() and len(rows_of(curves)) >= count):
        assert process.poll() is None, Path("stderr").read_text()
        time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "arguments"),
    [
        ("sweep/0", [*STACKED, "hydra.launcher.n_jobs=2"]),
        ("run", ["trainer.devices=2", "hydra.run.dir=run"]),
    ],
    ids=["workers", "ranks"],
)
def test_sigterm_leaves_no_process_behind(folder, arguments):
    with started(*arguments, "trainer.max_epochs=10000") as process:
        wait_for_epochs(process, folder, 1)
        assert len(group_of(process)) >= 3
        process.terminate()
        assert process.wait(timeout=120) == 143
        deadline = time.monotonic() + 30
        while group_of(process) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert not group_of(process)
    log = Path("stderr").read_text()
    assert "Stopped by SIGTERM" in log and "Traceback" not in log


@pytest.mark.slow
def test_sigterm_cancels_the_jobs_of_a_submitit_sweep():
    arguments = "-m", "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"
    earlier = signal.signal(signal.SIGINT, signal.SIG_IGN)  # As for a script's background command.
    with started(*arguments, "trainer.max_epochs=10000") as process:
        signal.signal(signal.SIGINT, earlier)
        wait_for_epochs(process, "sweep/0", 1)
        process.terminate()
        assert process.wait(timeout=120) == 143
        deadline = time.monotonic() + 30
        while group_of(process) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert not group_of(process)


@pytest.mark.slow
def test_under_submitit_a_job_survives_sigterm_and_goes_on_after_a_requeue():
    arguments = "-m", "hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"
    with started(*arguments, "trainer.max_epochs=30") as process:
        wait_for_epochs(process, "sweep/0", 1)
        (job,) = (pid for pid, line in group_of(process).items() if "submitit.core._submit" in line)
        os.kill(job, signal.SIGTERM)
        wait_for_epochs(process, "sweep/0", len(rows_of("sweep/0/curves.csv")) + 3)
        os.kill(job, signal.SIGUSR2)
        while job in group_of(process):
            time.sleep(0.05)
        saved = checkpoint("sweep/0")["curves"]
        assert process.wait(timeout=300) == 0, Path("stderr").read_text()
    curves = checkpoint("sweep/0")["curves"]
    assert len(saved) < len(curves) == 30 and curves[: len(saved)] == saved
    assert [row["status"] for row in rows_of("sweep/summary.csv")] == ["finished"]
