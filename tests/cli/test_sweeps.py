import json
from pathlib import Path

import pytest
from support import QUICK, rows_of, wandb_runs

STACKED = ("hydra/launcher=stacked", "hydra.launcher.n_jobs=1")


def sweep_arguments(*overrides):
    return ("train", "-m", *QUICK, "hydra.sweep.dir=sweep", *overrides)


@pytest.mark.parametrize("launcher", [(), STACKED], ids=["basic", "stacked"])
def test_a_sweep_ends_with_a_summary_and_skips_what_finished(command, evaluate, launcher):
    command(*sweep_arguments(*launcher, "channel.K_db=-inf,10", "seed=0"))
    written = {path: path.stat().st_mtime_ns for path in Path("sweep").glob("*/metrics.json")}
    command(*sweep_arguments(*launcher, "channel.K_db=-inf,10", "seed=0,1"))
    assert len(written) == 2 and all(
        path.stat().st_mtime_ns == time for path, time in written.items()
    )
    rows = rows_of("sweep/summary.csv")
    found = [(row["job"], row["channel.K_db"], row["seed"]) for row in rows]
    assert found == [("0", "-inf", "0"), ("2", "-inf", "1"), ("1", "10", "0"), ("3", "10", "1")]
    assert float(rows[-1]["test/loss"]) == evaluate("sweep/3")["test/loss"]
    assert Path("sweep/summary.png").exists()


@pytest.mark.parametrize("launcher", [(), STACKED], ids=["basic", "stacked"])
@pytest.mark.parametrize(
    ("swept", "cause"), [("optimizer.lr=1e30,0.003", "diverged"), ("ris.L=0,1", "ris.L=0")]
)
def test_a_failed_job_is_named_and_the_others_are_kept(refusal, launcher, swept, cause):
    assert cause in refusal(*sweep_arguments(*launcher, swept))
    failed, finished = rows_of("sweep/summary.csv")
    assert failed["status"] == "failed" and cause in failed["error"]
    assert finished["status"] == "finished" and float(finished["test/accuracy"]) > 0.15


def test_eval_sweeps_too(train, command):
    train("run")
    command(
        "evaluate",
        "-m",
        "checkpoint=run/checkpoints/last.ckpt",
        "link.noise_db=0,60",
        "hydra.sweep.dir=sweep",
    )
    quiet, loud = (float(row["test/loss"]) for row in rows_of("sweep/summary.csv"))
    assert loud > 2 * quiet


def test_wandb_gets_a_run_for_each_job_without_a_login(command, capsys):
    command(*sweep_arguments(*STACKED, "logger=wandb", "ris.L=1,2", "trainer.max_epochs=2"))
    assert "wandb sync" in capsys.readouterr().out
    first, second, summary = wandb_runs("sweep")
    assert first["group"] == second["group"] == summary["group"] != ""
    for number, run in enumerate((first, second)):
        assert run["config"]["ris"]["L"] == number + 1 and f"ris.L={number + 1}" in run["name"]
        assert [row["epoch"] for row in run["history"] if "val/loss" in row and "epoch" in row] == [
            1,
            2,
        ]
        metrics = json.loads(Path(f"sweep/{number}/metrics.json").read_text())
        assert any(row.get("test/accuracy") == metrics["test/accuracy"] for row in run["history"])
        assert {
            "test/confusion_table",
            "link/spectrum_table",
            "link/phases_table",
            "overview",
        } <= run["keys"]
    assert {"sweep", "summary"} <= summary["keys"]


def test_wandb_shows_the_solvers_convergence(train):
    train("run", "logger=wandb", "mode=emulation", "solver=joint")
    (run,) = wandb_runs("run")
    assert {"solver/convergence_table", "emulation/sum_error"} <= run["keys"]
