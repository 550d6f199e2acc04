"""The commands as a Hydra user meets them: overlays, targets, callbacks and the working folder."""

import io
import shlex
import sys
from pathlib import Path

import pytest
import torch
import yaml
from support import QUICK, checkpoint, rows_of, wandb_runs

pytestmark = pytest.mark.slow

SWEEP = ("-m", "hydra.sweep.dir=sweep")
STACKED = (*SWEEP, "hydra/launcher=stacked", "hydra.launcher.n_jobs=1")
RESUME = ("resume=run/checkpoints/last.ckpt", "trainer.max_epochs=2", "hydra.run.dir=resumed")
OWN_CODE = """
import enum
from pathlib import Path

from hydra.experimental.callback import Callback as HydraCallback
from lightning.pytorch import Callback
from torch import nn


class Weights(enum.Enum):
    FIRST = 1
    DEFAULT = 1


def network(weights: Weights | None = None):
    Path("weights.txt").write_text(repr(weights))
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10))


class Diary(Callback):
    def __init__(self, file="diary.txt"):
        self.file = file

    def on_train_epoch_end(self, trainer, module):
        with open(self.file, "a") as diary:
            diary.write(str(trainer.current_epoch))


class Witness(HydraCallback):
    def on_job_end(self, config, job_return, **kwargs):
        with open("statuses.txt", "a") as statuses:
            print(job_return.status.name, file=statuses)
"""


@pytest.fixture(autouse=True)
def own_code():
    Path("mine.py").write_text(OWN_CODE)
    yield
    sys.modules.pop("mine", None)


def write_overlay(name, text):
    path = Path(f"conf/{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"# @package _global_\n{text}\n")


def saved_config(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


def test_an_experiment_in_the_users_conf_is_found_and_the_command_line_wins(train, refusal):
    write_overlay("experiment/mine", "defaults: [{override /ris: relaxed}]\nris: {L: 2, M: 20}")
    train("run", "experiment=mine", "ris.M=30")
    ris = saved_config("run")["ris"]
    assert (ris["_target_"], ris["L"], ris["M"]) == ("airfc_lightning.RelaxedSurface", 2, 30)
    assert "mine, paper, quick" in refusal("train", "experiment=mien")
    write_overlay("experiment/quick", "seed: 1")
    assert "Rename" in refusal("train", "experiment=quick")


@pytest.mark.parametrize("choice", ["experiment=usual", "+overlay=usual"])
def test_eval_uses_an_overlay_that_equals_the_default(train, evaluate, command, capsys, choice):
    train("run", "link.noise_db=20", "ris.L=2")
    write_overlay(choice.lstrip("+").replace("=", "/"), "link: {noise_db: 0}")
    typed = evaluate("run", "link.noise_db=0")
    assert evaluate("run", choice) == typed != evaluate("run")
    evaluate("run", choice)
    capsys.readouterr()
    command("evaluate", "checkpoint=run/checkpoints/last.ckpt", QUICK[-1], choice, "--cfg", "job")
    shown = yaml.safe_load(capsys.readouterr().out)
    assert shown == saved_config("evaluated")
    assert (shown["link"]["noise_db"], shown["ris"]["L"]) == (0, 2)


@pytest.mark.parametrize(
    "callback",
    [
        ["callbacks.diary._target_=mine.Diary", "callbacks.diary.file=kept.txt"],
        ["+trainer.callbacks=[{_target_:mine.Diary,file:kept.txt}]"],
        ["+trainer.callbacks={_target_:mine.Diary,file:kept.txt}"],
        [
            "+trainer.callbacks=[{_target_:lightning.pytorch.callbacks.Timer},"
            "{_target_:mine.Diary,file:kept.txt}]"
        ],
    ],
    ids=["group", "list", "dict", "two"],
)
def test_a_run_with_a_callback_resumes_by_the_refusals_advice(train, command, refusal, callback):
    train("run", *callback)
    advice = refusal("train", *RESUME).partition("If you trust it, add ")[2]
    command("train", *RESUME, *shlex.split(advice))
    assert Path("kept.txt").read_text() == "01"
    command("train", *RESUME, *callback)
    assert Path("kept.txt").read_text() == "011"


def test_a_resumed_run_keeps_lightnings_callbacks_and_its_wandb_run(train, command):
    train("run", "callbacks=[early_stopping,model_checkpoint]", "logger=wandb")
    command("train", *RESUME)
    assert saved_config("resumed")["callbacks"] == saved_config("run")["callbacks"] != {}
    (first,), (second,) = wandb_runs("run"), wandb_runs("resumed")
    assert first["id"] == second["id"]


def test_an_enums_name_and_an_optimisers_option_are_passed_on(train):
    own = "network._target_=mine.network", "+network.weights=DEFAULT"
    train("run", "mode=digital", *own, "+optimizer.foreach=true")
    assert Path("weights.txt").read_text() == "'DEFAULT'"
    assert checkpoint("run")["optimizer_states"][0]["param_groups"][0]["foreach"] is True


def test_torchvision_gets_its_weights_by_name(monkeypatch, refusal):
    models = pytest.importorskip("torchvision.models")
    from airfc_lightning.config.plugins import build
    from airfc_lightning.config.schema import Plugin

    state, target = models.squeezenet1_1().state_dict(), "torchvision.models.squeezenet1_1"
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *args, **kwargs: state)
    section = Plugin.model_validate({"_target_": target, "weights": "DEFAULT"})
    built = build("network", section, torch.nn.Module)
    assert torch.equal(built.features[0].weight, state["features.0.weight"])
    message = refusal("train", *QUICK, f"network._target_={target}", "+network.weights=BEST")
    assert "network.weights=BEST" in message and "DEFAULT" in message and len(message) < 300


@pytest.mark.parametrize("sweep", [SWEEP, STACKED], ids=["basic", "stacked"])
def test_a_setting_may_name_its_jobs_folder(command, capsys, sweep):
    own = "callbacks.d._target_=mine.Diary", "callbacks.d.file=${hydra:runtime.output_dir}/diary"
    command("train", *QUICK, *sweep, *own, "seed=1")
    command("train", *QUICK, *sweep, *own, "seed=0,1")
    assert "1 already finished" in capsys.readouterr().out
    assert [path.read_text() for path in Path("sweep").glob("*/diary")] == ["0", "0"]


@pytest.mark.parametrize("sweep", [SWEEP, STACKED], ids=["basic", "stacked"])
def test_a_job_keeps_its_number_when_earlier_ones_are_skipped(command, sweep):
    for lengths in ("1", "1,2"):
        command("train", *QUICK, *sweep, "seed=${hydra:job.num}", f"ris.L={lengths}")
    assert [saved_config(f"sweep/{number}")["seed"] for number in (0, 1)] == [0, 1]


def test_chdir_moves_neither_paths_nor_modules(train, evaluate, command, capsys):
    moved, own = "hydra.job.chdir=true", ("network._target_=mine.network", "solver=joint")
    trained = train("run", moved, "mode=digital", *own)
    assert Path("run/weights.txt").exists() and not Path("weights.txt").exists()
    assert evaluate("run", moved, own[0])["test/loss"] == trained["test/loss"]
    emulation = "mode=emulation", "teacher=run/checkpoints/last.ckpt", "ris.M=16", "link.N_tx=8"
    small = "link.N_rx=2", "solver.max_iterations=2", "+network.weights=null"
    for sweep in (STACKED, SWEEP):
        command("train", *QUICK, *sweep, moved, *own, *emulation, *small)
    assert "1 already finished" in capsys.readouterr().out
    (row,) = rows_of("sweep/summary.csv")
    assert float(row["teacher/accuracy"]) == pytest.approx(trained["test/accuracy"])


def test_chdir_leaves_a_stacks_files_in_its_jobs_folders(command):
    command("train", *QUICK, *STACKED, "hydra.job.chdir=true", "seed=0,1")
    found = sorted(str(path) for path in Path().rglob("metrics.json"))
    assert found == ["sweep/0/metrics.json", "sweep/1/metrics.json"]


def test_reproduce_finds_its_files_under_chdir(command):
    limits = {text.split("=")[0]: int(text.split("=")[1]) for text in QUICK[1:]}
    figure = {"title": "Mine", "set": limits, "x": "ris.M", "values": [10], "curves": ["L1"]}
    Path("mine.yaml").write_text(yaml.safe_dump(figure))
    chosen = "output=paper", "budget=quick", "budget.seeds=1", "figures=[mine.yaml]", "workers=1"
    command("reproduce", *chosen, "hydra.job.chdir=true", "hydra.run.dir=elsewhere")
    assert Path("paper/figure_mine.png").exists()


@pytest.mark.parametrize("flag", ["--config-dir", "--config-path"])
def test_a_sweep_from_a_saved_config_has_its_summary(train, command, flag):
    trained = train("run", "ris.L=2")
    command("train", flag, Path("run").absolute(), "--config-name", "config", *STACKED, "seed=0")
    (row,) = rows_of("sweep/summary.csv")
    assert float(row["test/loss"]) == trained["test/loss"]


@pytest.mark.parametrize("failure", ["optimizer.lr=1e30", "+optimizer.eps=-1"])
@pytest.mark.parametrize("sweep", [(), SWEEP, STACKED], ids=["single", "basic", "stacked"])
def test_hydras_callbacks_see_a_failure(refusal, capsys, sweep, failure):
    witness = "+hydra.callbacks.witness._target_=mine.Witness"
    refusal("train", *QUICK, *sweep, witness, failure + ",0.003" * bool(sweep))
    expected = ["COMPLETED", "FAILED"] if sweep else ["FAILED"]
    assert sorted(Path("statuses.txt").read_text().split()) == expected
    assert "Error executing job" not in capsys.readouterr().err


def test_output_under_cp1252_spells_out_what_it_lacks(train, monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    train("run", "mode=emulation", "solver=joint", "solver.max_iterations=2")
    assert "||W||²" in sys.stdout.buffer.getvalue().decode("cp1252")


def test_the_settings_of_a_sweep_cannot_be_shown(command):
    with pytest.raises(SystemExit, match="--cfg shows the settings of one run"):
        command("train", "-m", "seed=0,1", "--cfg", "job")
