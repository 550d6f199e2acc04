import json
import math
import sys
from pathlib import Path

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper
from support import QUICK, rows_of, wandb_runs

from airfc_lightning.reports.dashboards import Dashboards
from airfc_lightning.runs import link_building as link
from airfc_lightning.training.checkpoints import RunCheckpoints

STACKED = ("hydra/launcher=stacked", "hydra.launcher.n_jobs=1")


def sweep_arguments(*overrides):
    return ("train", "-m", *QUICK, "hydra.sweep.dir=sweep", *overrides)


COUNTED = """
import weakref
from torch import nn

alive, seen = weakref.WeakSet(), []

def network():
    seen.append(len(alive))
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 10))
    alive.add(model)
    return model
"""


@pytest.mark.slow
@pytest.mark.parametrize("launcher", [(), STACKED], ids=["basic", "stacked"])
def test_a_job_frees_the_users_model_before_the_next_builds_one(command, request, launcher):
    request.addfinalizer(lambda: sys.modules.pop("counted", None))
    Path("counted.py").write_text(COUNTED)
    own = "mode=digital", "network._target_=counted.network"
    command(*sweep_arguments(*launcher, *own, "seed=0,1,2"))
    assert sys.modules["counted"].seen == [0, 0, 0]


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


@pytest.mark.slow
@pytest.mark.parametrize("launcher", [(), STACKED], ids=["basic", "stacked"])
@pytest.mark.parametrize(
    ("swept", "cause"), [("optimizer.lr=1e30,0.003", "diverged"), ("ris.L=0,1", "ris.L=0")]
)
def test_a_failed_job_is_named_and_the_others_are_kept(refusal, launcher, swept, cause):
    assert cause in refusal(*sweep_arguments(*launcher, swept))
    failed, finished = rows_of("sweep/summary.csv")
    assert failed["status"] == "failed" and cause in failed["error"]
    assert finished["status"] == "finished" and float(finished["test/accuracy"]) > 0.15


@pytest.mark.slow
@pytest.mark.draws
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


def spy_on(monkeypatch, owner, name, note=lambda *arguments: None):
    """A list that gets ``note(*arguments)`` at each call."""
    notes, original = [], getattr(owner, name)

    def noting(*arguments, **options):
        notes.append(note(*arguments))
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, noting)
    return notes


@pytest.mark.slow
@pytest.mark.parametrize("launcher", [(), STACKED], ids=["basic", "stacked"])
def test_a_job_is_composed_once_built_once_and_saved_once_an_epoch(command, monkeypatch, launcher):
    composed = spy_on(monkeypatch, ConfigLoaderImpl, "_load_configuration_impl")
    built = spy_on(monkeypatch, link, "build_medium")
    saved = spy_on(monkeypatch, RunCheckpoints, "write")
    arguments = sweep_arguments(*launcher, "seed=0,1,2", "trainer.max_epochs=2")
    command(*arguments)
    # Hydra composes twice for itself: to learn the mode, and for the sweeper.
    assert (len(composed), len(built), len(saved)) == (2 + 3, 3, 3 * 2)
    Path("sweep/1/metrics.json").unlink(), Path("sweep/2/metrics.json").unlink()
    command(*arguments)
    assert len(saved) == 3 * 2 and Path("sweep/2/metrics.json").exists()


def test_a_stack_sends_each_epoch_as_it_ends(command, monkeypatch):
    def progress(dashboards, row, step):
        return row["epoch"], len(rows_of("sweep/0/curves.csv"))

    sent = spy_on(monkeypatch, Dashboards, "log_epoch", progress)
    command(*sweep_arguments(*STACKED, "seed=0,1", "trainer.max_epochs=2"))
    assert sent == [(1, 1), (1, 1), (2, 2), (2, 2)]


class Optimiser(Sweeper):
    """Asks of the launcher what Optuna's sweeper does: a number for each trial."""

    __module__ = "hydra_plugins.trials"

    def __init__(self, direction, params):
        self.rates = params["rates"]

    def setup(self, **given):
        self.launcher = Plugins.instance().instantiate_launcher(**given)

    def sweep(self, arguments):
        trials = [[*arguments, f"optimizer.lr={rate}"] for rate in self.rates]
        returns = self.launcher.launch(trials, initial_job_idx=0)
        Path("values.json").write_text(json.dumps([float(own.return_value) for own in returns]))


@pytest.fixture
def optimise(command, monkeypatch):
    """Runs a trial for each learning rate, and returns what the sweeper was told."""
    name = "hydra_plugins.trials.Optimiser"
    monkeypatch.setitem(Plugins.instance().class_name_to_class, name, Optimiser)
    monkeypatch.setitem(sys.modules, "hydra_plugins.trials", sys.modules[__name__])

    def run(direction, rates, *overrides):
        sweeper = f"hydra.sweeper._target_={name}", f"+hydra.sweeper.direction={direction}"
        command(*sweep_arguments(*sweeper, f"+hydra.sweeper.params={{rates:{rates}}}", *overrides))
        return json.loads(Path("values.json").read_text())

    return run


def metrics_of(job):
    return json.loads(Path(f"sweep/{job}/metrics.json").read_text())


@pytest.mark.parametrize("launcher", [(), STACKED], ids=["basic", "stacked"])
def test_a_diverged_trial_is_the_worst_and_the_study_goes_on(optimise, launcher):
    values = optimise("minimize", [1e30, 0.003], "monitor=test/loss", *launcher)
    assert values == [math.inf, metrics_of(1)["val/loss"]]


def test_stacked_trials_train_once(optimise, monkeypatch):
    saved = spy_on(monkeypatch, RunCheckpoints, "write")
    sent = spy_on(monkeypatch, Dashboards, "log_epoch")
    values = optimise("maximize", [0.003, 0.003], *STACKED)
    assert values == [metrics_of(0)["val/accuracy"]] * 2 and len(saved) == len(sent) == 2


def test_an_emulated_trial_is_judged_on_validation(optimise, warnings_logged):
    (value,) = optimise("minimize", [0.003], "mode=emulation", "solver=joint")
    assert value == metrics_of(0)["val/accuracy"] != metrics_of(0)["test/accuracy"]
    assert any("hydra.sweeper.direction=maximize" in text for text in warnings_logged)
