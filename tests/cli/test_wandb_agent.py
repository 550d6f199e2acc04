"""The command line and the environment that `wandb agent` gives a run."""

import re
from pathlib import Path

import pytest
import wandb
import yaml
from support import ROOT, wandb_runs

from airfc_lightning.config.overrides import without_dashes

FLAGS = ("config_name", "cfg", "experimental_rerun")


@pytest.mark.parametrize(
    ("argument", "overrides"),
    [
        ("--optimizer.lr=1e-05", ["optimizer.lr=1e-05"]),
        ("--experiment=autoencoder", ["experiment=autoencoder"]),
        ("--channel.coherence=None", ["channel.coherence=null"]),
        ("--link={'whiten': True, 'a': {'b': [1, 2]}}", ["link.whiten=True", "link.a.b=[1, 2]"]),
        ("--power={fc: 3}", ["power={fc: 3}"]),
    ],
)
def test_the_agents_arguments_become_overrides(argument, overrides):
    assert without_dashes([argument], FLAGS) == overrides


def test_hydras_own_options_stay():
    arguments = ["--config-name=a", "--config-n=a", "--cfg=job", "--multirun", "-m", "name=--a=b"]
    assert without_dashes(arguments, FLAGS) == arguments


def test_the_manuals_sweep_file_trains_under_the_agents_run(train, monkeypatch):
    page = (ROOT / "docs/sweeps.md").read_text(encoding="utf-8")
    sweep = yaml.safe_load(re.search(r"```yaml\n(program:.*?)```", page, re.S)[1])
    chosen = dict(zip(sweep["parameters"], (0.003, 2), strict=True))
    fixed = [word for word in sweep["command"] if not word.startswith("$")]
    monkeypatch.setenv("WANDB_RUN_ID", "fromagent")
    wandb.teardown()
    metrics = train("run", *fixed, *(f"--{key}={value}" for key, value in chosen.items()))
    wandb.teardown()
    (run,) = wandb_runs(Path("run"))
    assert run["id"] == "fromagent"
    assert (run["config"]["optimizer"]["lr"], run["config"]["ris"]["L"]) == (0.003, 2)
    goal = sweep["metric"]["name"]
    assert [row[goal] for row in run["history"] if goal in row][-1] == pytest.approx(metrics[goal])
