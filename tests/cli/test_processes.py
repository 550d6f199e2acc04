"""The installed commands, with real processes and real signals."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from support import QUICK, ROOT, checkpoint, close, rows_of, wandb_runs, weights

TRAIN = [sys.executable, str(ROOT / "train.py"), *QUICK]


def run(*arguments, **options):
    result = subprocess.run(
        arguments, capture_output=True, text=True, timeout=400, check=False, **options
    )
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow
def test_importing_the_package_loads_neither_lightning_nor_hydra():
    modules = run(
        sys.executable, "-c", "import sys; from airfc_lightning import *; print(*sys.modules)"
    ).stdout.split()
    assert not {"lightning", "hydra", "omegaconf"} & set(modules)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["train", "evaluate", "solve", "reproduce"])
def test_help_and_a_refusal_do_not_import_pytorch(name):
    script = f"""
import sys
from airfc_lightning.cli.{name} import main
for argument in ("--help", "+colour=red"):
    sys.argv[1:] = [argument]
    try:
        main()
    except SystemExit as stop:
        print(stop.code, "torch" in sys.modules)
"""
    *_, helped, refused = run(sys.executable, "-c", script).stdout.splitlines()
    assert helped == "0 False" and refused.startswith("error: ") and refused.endswith("False")


def test_a_refusal_is_one_line_on_stderr():
    result = subprocess.run([*TRAIN, "ris.L=0"], capture_output=True, text=True, check=False)
    assert result.returncode == 1 and not result.stdout
    assert result.stderr.startswith("error: ris.L=0") and result.stderr.count("\n") == 1


@pytest.mark.slow
def test_commands_started_together_get_their_own_folders_and_one_teacher(tmp_path):
    environment = os.environ | {"AIRFC_CACHE": str(tmp_path / "cache")}
    arguments = [*TRAIN, "mode=emulation", "solver=joint"]
    started = [
        subprocess.Popen(arguments, env=environment, stderr=subprocess.PIPE, text=True)
        for _ in range(4)
    ]
    logs = [process.communicate(timeout=400)[1] for process in started]
    assert len(list(Path("outputs").glob("*/*/metrics.json"))) == 4
    assert sum("Training the teacher" in log for log in logs) == 1
    assert not any("warning" in log.lower() for log in logs)


@pytest.mark.slow
def test_a_killed_sweep_goes_on_where_it_stopped():
    sweep = [
        *TRAIN,
        "-m",
        "hydra/launcher=stacked",
        "seed=0,1,2,3",
        "trainer.max_epochs=25",
        "hydra.sweep.dir=sweep",
    ]
    with subprocess.Popen(sweep) as process:
        while not Path("sweep/3/curves.csv").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    time.sleep(1.5)
    saved = checkpoint("sweep/3")["curves"]
    assert 1 <= len(saved) < 25
    run(*sweep)
    assert checkpoint("sweep/3")["curves"][: len(saved)] == saved
    assert [row["epoch"] for row in rows_of("sweep/3/curves.csv")] == [str(n) for n in range(1, 26)]
    assert [row["status"] for row in rows_of("sweep/summary.csv")] == ["finished"] * 4


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_other_launchers_give_the_same_results_and_wandb_never_prompts(launcher, train):
    controller, terminal = os.openpty()
    run(
        *TRAIN,
        "-m",
        f"hydra/launcher={launcher}",
        "logger=wandb",
        "seed=0,1",
        "hydra.sweep.dir=sweep",
        stdin=terminal,
    )
    os.close(controller), os.close(terminal)
    assert (
        float(rows_of("sweep/summary.csv")[1]["test/loss"]) == train("alone", "seed=1")["test/loss"]
    )
    *jobs, summary = wandb_runs("sweep")
    assert [(job["config"]["seed"], job["group"]) for job in jobs] == [
        (0, summary["group"]),
        (1, summary["group"]),
    ]


@pytest.mark.slow
def test_two_ranks_average_their_gradients_and_test_each_sample_once(monkeypatch):
    from airfc_lightning.config.schema import RunSettings, parse
    from airfc_lightning.runs.folder import RunFolder
    from airfc_lightning.runs.job import Job

    one_step = [
        "trainer.limit_train_batches=1",
        "optimizer._target_=torch.optim.SGD",
        "optimizer.lr=1",
    ]
    run(
        *TRAIN,
        "-m",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "trainer.devices=2",
        "link.P_max_db=-30",
        "trainer.limit_test_batches=null",
        *one_step,
        "hydra.sweep.dir=ddp",
    )
    assert json.loads(Path("ddp/0/metrics.json").read_text())["test/samples"] == 2000
    assert len(list(Path().rglob("*.ckpt"))) == 1

    settings = parse(RunSettings, checkpoint("ddp/0")["config"])
    parts = Job(settings, RunFolder(Path("alone"))).parts
    alone, data = parts.module, parts.data.module
    for rank, (images, labels) in zip(range(2), data.train_dataloader(), strict=False):
        monkeypatch.setattr("airfc_lightning.link.noise._rank", lambda rank=rank: rank)
        logits, _ = alone.logits_and_penalty(images, "train", rank, 0, 0)
        (torch.nn.functional.cross_entropy(logits, labels) / 2).backward()
    for name, parameter in alone.named_parameters():
        close(parameter - weights("ddp/0")[name], parameter.grad, 1e-3)


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "docs", "outputs", "multirun", "tests")
    )
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        "site",
        str(source),
    )
    shutil.rmtree(source)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    where = "from airfc_lightning.config.composing import conf_folder; print(conf_folder())"
    assert str(tmp_path) in run(sys.executable, "-c", where, env=environment).stdout
    run(
        sys.executable,
        "site/bin/airfc-train",
        *QUICK,
        "mode=distributed",
        "hydra.run.dir=run",
        env=environment,
    )
    assert Path("run/metrics.json").exists()
