"""Several transmitters under the commands."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, close, copied_example, gaussian, rows_of
from torch import nn

from airfc_lightning import runs

SMALL = "link.transmitters=7", "link.N_tx=7", "link.N_rx=4", "ris.M=8", "link.P_max_db=0"
SOLVED = "mode=emulation", "solver=joint", "solver.max_iterations=2", "solver.objective=activations"


def powers(metrics):
    return [own for name, own in metrics.items() if name.startswith("link/transmitter_power_")]


@pytest.mark.parametrize("mode", ["centralized", "distributed"])
def test_a_run_reports_each_device_and_that_they_are_no_sensors(train, capsys, mode):
    found = train("run", f"mode={mode}", *SMALL, "channel.subcarriers=2")
    assert len(powers(found)) == 7 and found["cost/channel_uses"] == 2
    assert sum(powers(found)) == pytest.approx(found["link/radiated_power"])
    assert all(0.9 < own * 32 * 7 <= 1.0001 for own in powers(found))
    assert "not a set of separate sensors" in " ".join(capsys.readouterr().out.split())


class Plain(nn.Sequential):
    def __init__(self):
        super().__init__(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(49, 10))


@pytest.mark.slow
def test_a_converted_network_is_tested_again_with_other_transmitters(train, evaluate, monkeypatch):
    monkeypatch.setitem(sys.modules, "separate_parts", sys.modules[__name__])
    own = "network._target_=separate_parts.Plain"
    shared = own, *SOLVED, *SMALL, "link.uses=2", "channel.coherence=100"
    seven, one = train("seven", *shared), train("one", *shared, "link.transmitters=1")
    assert not powers(one) and max(powers(seven)) == pytest.approx(1 / 7, rel=0.25)
    assert evaluate("seven", own)["test/loss"] == pytest.approx(seven["test/loss"])
    for source, count, fresh in (("seven", 1, one), ("one", 7, seven)):
        again = evaluate(source, own, f"link.transmitters={count}")
        assert again["test/loss"] == pytest.approx(fresh["test/loss"], rel=1e-3)


def test_solve_splits_a_files_antennas(command, capsys):
    weight, first, second = gaussian(2, 4), gaussian(8, 4), gaussian(2, 8)
    np.save("w.npy", weight)
    np.savez("c.npz", H1=first, H2=second)
    channel = "channel=file", "channel.path=c.npz"
    command("solve", "weight=w.npy", "output=out.npz", *channel, "link.transmitters=2")
    file = np.load("out.npz")
    (precoder,), (combiner,), (reflection,) = file["F1"], file["F2"], file["v"]
    assert not precoder[:2, 2:].any() and not precoder[2:, :2].any()
    close(file["transmitter_power"][0], [np.linalg.norm(own) ** 2 for own in np.split(precoder, 2)])
    error = np.linalg.norm(combiner @ (second * reflection) @ first @ precoder - weight) ** 2
    assert error == pytest.approx(file["weight_error"][0], rel=1e-3)
    assert "they radiate 7.0 dB, 7.0 dB" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("link.transmitters=4", "link.transmitters=4 cannot share 49 inputs"),
        ("link.transmitters=7 link.N_tx=8", "Use 7 or 14 transmit antennas"),
        ("link.transmitters=7 mode=adaptive", "mode=adaptive needs all of a layer's inputs"),
        ("link.transmitters=7 mode=coded", "cannot have link.transmitters=7"),
        ("link.transmitters=7 mode=emulation", "Use solver=joint"),
    ],
)
def test_a_run_is_refused_before_it_trains(refusal, keys, words):
    assert words in refusal("train", "data=mnist_sample", *keys.split())
    assert not list(Path().rglob("*.ckpt"))


def test_an_older_run_is_tested_under_faults_that_it_never_knew(evaluate):
    shutil.copytree(ROOT / "tests/fixtures/run_v1", "old")
    usual = evaluate("old")
    assert evaluate("old", "impairments.sync.std_deg=0") == usual
    turned = evaluate("old", "impairments.sync.std_deg=90")
    assert turned["test/loss"] > usual["test/loss"]
    assert turned["link/snr_db"] == pytest.approx(usual["link/snr_db"])
    assert evaluate("old", "impairments.silence.transmitters=[1]")["link/radiated_power"] == 0


@pytest.mark.slow
def test_a_fault_in_the_test_leaves_an_aged_channel_as_it_was(train, evaluate):
    usual = train("run", *SMALL, "impairments.ageing.doppler_hz=100", "link.noise_db=-inf")
    again = evaluate("run", "impairments.sync.std_deg=1e-4")
    assert again["test/loss"] == pytest.approx(usual["test/loss"], rel=1e-4)


@pytest.mark.slow
def test_each_draw_has_new_faults_even_without_noise(train, capsys):
    found = train(
        "run", *SMALL, "impairments.sync.std_deg=30", "link.noise_db=-inf", "test.draws=2"
    )
    assert found["test/loss_ci"] > 0 and "the noise is off" not in capsys.readouterr().out


@pytest.fixture
def sensors():
    yield from copied_example("sensors")


@pytest.mark.parametrize("mode", ["centralized", "distributed"])
def test_the_examples_sensors_learn_and_each_sees_only_its_patch(command, sensors, capsys, mode):
    command("train", sensors, f"mode={mode}", "trainer.max_epochs=1", "hydra.run.dir=run")
    found = json.loads(Path("run/metrics.json").read_text())
    assert found["test/accuracy"] > 0.7 and found["cost/channel_uses"] == 1
    assert "not a set" not in capsys.readouterr().out

    def sent(images):
        model, seen = runs.load("run", "sensors.SensorClassifier").network.train(), []
        model.link.listeners = [seen.append]
        model(images)
        return seen[0].radiated

    images = torch.rand(16, 1, 28, 28)
    changed = 9 * torch.rand_like(images)
    changed[..., :14, 14:] = images[..., :14, 14:]
    is_same = (sent(images) == sent(changed)).all(0)
    assert is_same.tolist() == [False] * 4 + [True] * 4 + [False] * 8


@pytest.mark.slow
def test_the_figure_compares_at_equal_energy_and_goes_on_where_it_stopped(monkeypatch):
    for seeds in ("2", "3"):
        options = "out", "--sensors", "2", "--epochs", "2", "--seeds", seeds
        monkeypatch.setattr(sys, "argv", ["sensors.py", *options])
        runpy.run_path(str(ROOT / "scripts/figures/sensors.py"), run_name="__main__")
    points = rows_of("out/points.csv")
    assert len(points) == 3 * 9 and Path("out/sensors.png").is_file()
    for point in points:
        assert float(point["uses"]) == (2 if point["scheme"] == "in turns" else 1)
        energy_db = -18 if point["scheme"] == "one silent" else -15
        assert float(point["energy_db"]) == pytest.approx(energy_db, abs=1)
