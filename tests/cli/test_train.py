import json
import math
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from support import QUICK, checkpoint, gaussian, rows_of, weights, write_idx

ONE_EPOCH = ("trainer.limit_train_batches=100", "trainer.limit_test_batches=null")
SMALL_CNN = """
from torch import nn

def network(channels: int = 1, classes: int = 10):
    features = [nn.Conv2d(channels, 4, 7, 7), nn.Tanh(), nn.Flatten(), nn.Dropout(0.1)]
    return nn.Sequential(*features, nn.Linear(64, classes))
"""


@pytest.mark.parametrize("mode", ["digital", "centralized", "distributed"])
@pytest.mark.draws
def test_each_trained_mode_learns_and_leaves_its_files(train, mode, capsys):
    metrics = train("run", f"mode={mode}", "ris.L=5", *ONE_EPOCH)
    assert metrics["test/accuracy"] > 0.7 and metrics["test/samples"] == 2000
    assert metrics["data"] == "mnist_sample"
    if mode != "digital":
        assert 0.5 <= metrics["link/radiated_power"] / (10 * 63 / 2000) <= 1 + 1e-6
    assert f"{metrics['test/accuracy']:.2%}" in capsys.readouterr().out
    assert yaml.safe_load(Path("run/config.yaml").read_text())["ris"]["L"] == 5
    assert Image.open("run/overview.png").width > 500


def test_the_noise_is_real(train):
    assert train("run", "link.P_max_db=-70", *ONE_EPOCH)["test/accuracy"] < 0.2


@pytest.mark.slow
def test_emulation_nears_its_teacher_and_the_task_objective_wins_at_low_power(train, evaluate):
    teacher = train("teacher", "mode=digital", *ONE_EPOCH)
    common = (
        "mode=emulation",
        "teacher=teacher/checkpoints/last.ckpt",
        "channel.coherence=40",
        *ONE_EPOCH,
    )
    strong = train("strong", *common, "solver.max_iterations=20")
    assert strong["teacher/accuracy"] == teacher["test/accuracy"]
    assert strong["test/accuracy"] > teacher["test/accuracy"] - 0.03
    assert strong["emulation/realisations"] == 2
    energy = weights("teacher")["network.middle.weight"].square().sum()
    assert strong["teacher/weight_energy"] == pytest.approx(float(energy))
    weak = train("weak", *common, "link.P_max_db=-20", "solver.max_iterations=20")
    ours = train("ours", *common, "link.P_max_db=-20", "solver=joint", "solver.objective=task")
    assert ours["test/accuracy"] > weak["test/accuracy"] + 0.05
    assert ours["link/radiated_power"] == pytest.approx(0.01, rel=0.05)
    Path("teacher/checkpoints/last.ckpt").unlink()
    assert evaluate("ours", "trainer.limit_test_batches=null") == ours


def test_a_seed_fixes_everything_and_power_leaves_the_channel_alone(train):
    first, again = train("a"), train("b")
    assert first == again and first != train("c", "seed=1")
    train("d", "link.P_max_db=0")
    key = "network.link.medium.true_channel.0"
    assert torch.equal(weights("a")[key], weights("d")[key])
    assert not torch.equal(weights("a")[key], weights("c")[key])


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "channel.K_db=-inf",
        "channel.K_db=inf mode=distributed",
        "channel.K_db='-inf' ris.M=101 ris.L=5 ris=relaxed",
        "ris.M=1 link.noise_db=-inf link.whiten=true",
        "link.P_max_db=-60 mode=distributed link.budget=per_sample",
        "link.P_max_db=60 link.N_tx=8 link.N_rx=20",
        "ris.M=10000",
        "ris.M=10000 mode=emulation solver.max_iterations=2",
        "mode=emulation link.noise_db=-inf channel.K_db=inf link.N_tx=8",
        "mode=emulation ris=coupled solver.max_iterations=3 channel.direct_db=0",
        "mode=emulation medium=direct solver=joint",
        "mode=emulation medium=cascade ris.L=2 solver=joint solver.max_iterations=3",
        "mode=distributed medium=cascade ris.L=3 ris=quantized impairments.mismatch.std_deg=5",
        "medium=direct impairments.ageing.doppler_hz=5",
        "trainer.precision=64-true mode=distributed",
        "trainer.precision=64-true mode=emulation solver=joint solver.objective=task",
        "trainer.precision=bf16-mixed",
        "trainer.precision=16-mixed mode=distributed",
        "trainer.precision=bf16-mixed mode=emulation solver=joint",
        "data.batch_size=1",
    ],
)
def test_edge_settings_give_finite_results(train, overrides):
    metrics = train("run", *overrides.split())
    if "link.noise_db=-inf" in overrides:
        assert metrics.pop("link/noise_db") == "-inf"
    assert all(math.isfinite(value) for name, value in metrics.items() if name != "data")


@pytest.mark.parametrize("scenario", ["indoor", "outdoor"])
def test_the_geometric_scenarios_learn(train, scenario):
    assert train("run", f"channel={scenario}", "ris.L=5", *ONE_EPOCH)["test/accuracy"] > 0.6


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ("ris.L=0", "ris.L=0"),
        ("ris.L=7 ris.M=5", "ris.L=7"),
        ("ris.M=-1", "ris.M=-1"),
        ("ris.M=2.5", "ris.M=2.5"),
        ("ris.M=100000000", "100000"),
        ("link.P_max_db=nan", "link.P_max_db=nan"),
        ("link.noise_db=inf", "link.noise_db"),
        ("channel.K_db=nan", "channel.K_db"),
        ("channel.K_db=high", "channel.K_db=high"),
        ("mode=distribted", "centralized, coded, digital, distributed, emulation"),
        ("ris.l=5", "Did you mean ris.L?"),
        ("ris.bits=2", "ris=quantized"),
        ("+ris.colour=2", "ris.colour"),
        ("ris=quantized ris.bits=0", "ris.bits=0"),
        ("mode=distributed ris=coupled ris.tunable=true", "channel knowledge"),
        ("mode=emulation medium=cascade ris.L=2", "solver=joint"),
        ("mode=emulation solver.objective=best", "'task'"),
        ("impairments.mismatch.std_deg=5", "mode=distributed"),
        ("trainer.precision=bf16-true", "trainer.precision"),
        ("+trainer.max_epoch=2", "trainer.max_epoch"),
        ("channel=file", "channel.path"),
        ("channel=file channel.path=none.npz", "none.npz"),
        ("ris._target_=no.Such", "cannot be imported"),
        ("seed=0,1", "-m"),
    ],
)
def test_bad_settings_are_refused_before_training(refusal, overrides, said):
    assert said in refusal("train", *QUICK, *overrides.split())
    assert not list(Path().rglob("*.ckpt"))


def test_auto_takes_what_is_on_disk_and_says_when_it_falls_back(train, tmp_path, warnings_logged):
    assert train("a", "data=auto", f"data.root={tmp_path}/none")["data"] == "mnist_sample"
    assert "data=mnist downloads" in warnings_logged[0]
    write_idx(tmp_path / "idx")
    assert train("b", "data=auto", "data.root=idx")["data"] == "mnist"


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["centralized", "distributed", "emulation"])
def test_a_channel_file_serves_every_mode_in_any_units(train, mode, warnings_logged):
    results = []
    for name, scale, noise_db in (("plain", 1, 0), ("tiny", 1e-8, -320)):
        np.savez(f"{name}.npz", H1=scale * gaussian(2, 8, 5), H2=scale * gaussian(2, 6, 8))
        overrides = ("channel=file", f"channel.path={name}.npz", f"link.noise_db={noise_db}")
        results.append(train(name, f"mode={mode}", "channel.index=1", *overrides)["test/loss"])
    assert results[1] == pytest.approx(results[0], rel=1e-3)
    assert any("phases at zero" in message for message in warnings_logged) == (
        mode == "distributed"
    )
    (hop,) = (value for key, value in weights("plain").items() if key.endswith("true_channel.0"))
    assert np.allclose(torch.view_as_complex(hop), gaussian(2, 8, 5)[1])


def test_awkward_paths_work_and_can_be_pasted(train, evaluate, capsys, monkeypatch, tmp_path):
    folder = "my runs/é=1 it's"
    metrics = train(folder)
    printed = capsys.readouterr().out.split("folder")[-1]
    assert shlex.split(printed) == [folder]
    monkeypatch.setenv("HOME", str(tmp_path))
    assert evaluate(f"~/{folder}") == metrics


@pytest.mark.slow
def test_a_users_network_and_images_go_over_the_air(train, evaluate):
    Path("small_cnn.py").write_text(SMALL_CNN)
    generator = np.random.default_rng(0)
    for name, level in (("dark", 60), ("light", 190)):
        Path("images", name).mkdir(parents=True)
        for number in range(40):
            pixels = generator.normal(level, 20, (20 + number, 30, 3)).astype(np.uint8)
            Image.fromarray(pixels).convert("L" if number % 2 else "RGB").save(
                f"images/{name}/{number}.png"
            )
    own = ["network._target_=small_cnn.network", "+network.channels=3", "+network.classes=2"]
    own += ["data.batch_size=8"]
    own += [
        "data=image_folder",
        "data.root=images",
        "trainer.max_epochs=12",
        "solver=joint",
        "solver.max_iterations=3",
    ]
    train("teacher", "mode=digital", "optimizer.lr=0.02", *own)
    own += ["teacher=teacher/checkpoints/last.ckpt", "optimizer.lr=1e-4"]
    for mode in ("emulation", "centralized"):
        metrics = train(mode, f"mode={mode}", "link.P_max_db=30", *own)
        assert metrics["teacher/accuracy"] == 1 and metrics["test/accuracy"] > 0.9
        assert [row["layer"] for row in rows_of(f"{mode}/layers.csv")] == ["0", "4"]
        assert evaluate(mode, own[0]) == metrics


def test_a_saved_config_runs_again(train, command, tmp_path):
    metrics = train("first", "mode=distributed", "channel.K_db=-inf")
    command(
        "train",
        "--config-dir",
        tmp_path / "first",
        "--config-name",
        "config",
        "hydra.run.dir=second",
    )
    assert json.loads(Path("second/metrics.json").read_text()) == metrics
    assert checkpoint("second")["config"] == checkpoint("first")["config"]


@pytest.mark.parametrize("name", ["train", "evaluate", "solve", "reproduce"])
def test_help_shows_examples(command, name, capsys):
    with pytest.raises(SystemExit) as stop:
        command(name, "--help")
    assert stop.value.code == 0 and "Examples:" in capsys.readouterr().out
