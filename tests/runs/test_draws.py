"""Repeated tests, and which channels a test meets."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import QUICK, gaussian, rows_of, weights

from airfc_lightning import runs
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.reports.intervals import half_width
from airfc_lightning.runs.draws import over_draws
from airfc_lightning.runs.monitor import headline

FAULTY = "impairments.phase_error.std_deg=20"
SOLVED = ("mode=emulation", "solver.max_iterations=2", "ris.M=16")
SPY = """
import torch
from lightning.pytorch import LightningModule

SEEN = []


class Spy(LightningModule):
    def __init__(self, link):
        super().__init__()
        self.air = link(4, 4)

    def training_step(self, batch, index):
        return self.air(batch[0].flatten(1)[:, 400:404] + 1j).abs().mean()

    def validation_step(self, batch, index):
        self.log("val/size", self.training_step(batch, index))

    def test_step(self, batch, index):
        air, medium = self.air, self.air.medium
        self.log("test/size", self.training_step(batch, index))
        if index == 1:
            seen = {
                "noise": air.noise.draw(4),
                "fading": medium.truth.hops[0],
                "faults": medium.hardware.read()[0],
                "weights": torch.cat([own.flatten() for own in self.parameters()]),
            }
            SEEN.append({name: value.numpy().tobytes() for name, value in seen.items()})

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())
"""


@pytest.fixture
def spy():
    Path("spying.py").write_text(SPY)
    yield ("module._target_=spying.Spy", FAULTY)
    sys.modules.pop("spying", None)


def column(folder, name="test/loss"):
    return [float(row[name]) for row in rows_of(Path(folder, "draws.csv"))]


def record(count):
    np.savez("h.npz", H1=gaussian(count, 6, 4), H2=gaussian(count, 4, 6, seed=1))
    return "channel=file", "channel.path=h.npz"


@pytest.mark.parametrize("count", [2, 5, 20])
def test_the_interval_covers_the_true_mean_95_times_in_100(count):
    trials = np.random.default_rng(count).normal(0.9, 0.02, (3000, count))
    covered = [abs(own.mean() - 0.9) <= half_width(own.tolist()) for own in trials]
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / 3000))


def test_each_figure_is_combined_in_its_own_way():
    names = ("test/loss", "link/snr_db", "link/peak_power", "emulation/realisations")
    figures = over_draws([dict.fromkeys(names, value) for value in (1, 2, 6)])
    half = stats.t.ppf(0.975, 2) * stats.sem([1, 2, 6])
    spread = {"test/loss_ci": pytest.approx(half), "test/loss_min": 1, "test/loss_max": 6}
    assert figures == dict(zip(names, (3, 3, 6, 9), strict=True)) | spread
    assert headline(None, sorted(figures, reverse=True)) == "test/loss"


@pytest.mark.parametrize("kind", ["noise", "fading", "faults"])
def test_only_what_is_listed_differs_in_a_users_module(kind, spy, train):
    train("once", *spy)
    train("run", *spy, "test.draws=3", f"test.redraw=[{kind}]")
    once, *draws = sys.modules["spying"].SEEN
    for name in once:
        assert len({draw[name] for draw in draws}) == (3 if name == kind else 1)
        assert (draws[0][name] == once[name]) == (name != "fading" or kind != "fading")
    assert len(set(column("run", "test/size"))) == 3


def test_the_first_draw_is_the_single_test_and_loggers_get_the_mean(train, evaluate, capsys):
    once, metrics = train("once"), train("run", "test.draws=3", "logger=csv")
    losses = column("run")
    assert losses[0] == once["test/loss"] and len(set(losses)) == 3
    assert metrics["test/loss"] == pytest.approx(np.mean(losses))
    assert metrics["test/samples"] == once["test/samples"] and "test/samples_ci" not in metrics
    assert "not over seeds or test samples" in capsys.readouterr().out
    (log,) = Path("run/logs").rglob("metrics.csv")
    logged = [float(row["test/loss"]) for row in rows_of(log) if row["test/loss"]]
    assert logged == [pytest.approx(metrics["test/loss"])]
    assert evaluate("once", "test.draws=3") == metrics
    assert evaluate("run") == once and not Path("evaluated/draws.csv").exists()
    assert train("on", "resume=once/checkpoints/last.ckpt", "test.draws=3") == metrics


def test_a_trained_link_is_not_solved_again_and_keeps_its_channel(train, capsys):
    train("once", FAULTY)
    train("said", "test.redraw=fading")
    assert "stays as trained" in capsys.readouterr().out
    run = runs.run(*QUICK, FAULTY, "test.draws=2", "test.redraw=[fading,faults]")
    held = run.network.state_dict()
    for name, value in weights("once").items():
        assert torch.equal(weights(run.folder)[name], value)
        assert torch.equal(held[name.removeprefix("network.")], value)


def test_emulation_solves_again_for_fading_and_not_for_noise(train, monkeypatch):
    solves, refit = [], ConvertedLayer.refit
    monkeypatch.setattr(ConvertedLayer, "refit", lambda own: solves.append(1) or refit(own))
    short = (*SOLVED, "channel.coherence=3")
    once = train("once", *short)
    train("noise", *short, "test.draws=3")
    assert len(solves) == 2 + 2 and column("noise")[0] == once["test/loss"]
    train("solved", *short, "test.draws=3", "test.redraw=[noise,faults]")
    assert column("noise") == column("solved") and len(set(column("noise"))) == 3
    faded = train("faded", *SOLVED, "channel.coherence=null", "test.draws=2", "test.redraw=fading")
    assert len(set(column("faded", "emulation/sum_error"))) == faded["emulation/realisations"] == 2
    train("still", *SOLVED, "channel.coherence=null")
    for drawn, single in (("noise", "once"), ("faded", "still")):
        torch.testing.assert_close(weights(drawn), weights(single), rtol=0, atol=0)


def test_a_users_converted_network_has_draws(train):
    Path("plain_net.py").write_text(
        "from torch import nn\n\n\ndef net():\n"
        "    return nn.Sequential(nn.Flatten(), nn.Linear(784, 8), nn.ReLU(), nn.Linear(8, 10))\n"
    )
    own = (*SOLVED, "network._target_=plain_net.net", "network.layers='3'")
    once = train("once", *own)
    train("run", *own, "test.draws=3")
    assert column("run")[0] == once["test/loss"] and len(set(column("run"))) == 3


def test_noiseless_pilots_see_the_faults_of_each_draw(train):
    exact = ("impairments.pilots.repeats=1", "impairments.pilots.power_db=100")
    faults = ("impairments.phase_error.std_deg=90", "test.draws=3", "test.redraw=faults")
    for folder, pilots in (("seen", exact), ("unseen", ())):
        train(folder, *SOLVED, "channel.coherence=null", *faults, *pilots)
    seen, unseen = (column(own, "emulation/weight_error") for own in ("seen", "unseen"))
    assert len(set(seen)) == 3 and max(seen) < min(unseen)


def test_a_recorded_channel_steps_past_the_one_trained_on(spy, train, refusal, capsys):
    recorded = (*spy, *record(3), "test.redraw=fading")
    train("run", *recorded, "test.draws=2")
    seen = [draw["fading"] for draw in sys.modules["spying"].SEEN]
    assert seen == [hop.astype(np.complex64).tobytes() for hop in gaussian(3, 6, 4)[1:]]
    assert "new in every draw" in capsys.readouterr().out
    assert "has 2 beside" in refusal("train", *QUICK, *recorded, "test.draws=3")
    train("met", *recorded, "test.draws=2", "channel.coherence=6")
    assert "takes 4 realisations and 3 are recorded" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("link.noise_db=-inf", "the noise is off"),
        ("mode=digital", "has no link"),
        ("test.redraw=fading channel.K_db=inf", "does not fade"),
        ("test.redraw=faults mode=distributed impairments.mismatch.std_db=1", "no random fault"),
    ],
)
def test_draws_that_cannot_differ_are_said(overrides, cause, train, capsys):
    assert train("run", "test.draws=2", *overrides.split())["test/loss_ci"] == 0
    said = capsys.readouterr().out
    assert cause in said and "all alike" in said


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["mode=centralized", "mode=distributed"])
def test_a_channel_that_outlasts_training_is_the_tests_too(mode, train, evaluate, capsys):
    still = train("still", mode)
    assert train("long", mode, "channel.coherence=1000000") == still == evaluate("long")
    assert "new ones" not in capsys.readouterr().out
    assert train("short", mode, "channel.coherence=11")["test/loss"] != still["test/loss"]
    assert "new ones" in capsys.readouterr().out


def test_stacked_jobs_draw_as_single_ones_do(command, train):
    drawn = ("test.draws=2", "test.redraw=[noise,fading]", "channel.coherence=1000")
    command("train", "-m", *QUICK, *drawn, "seed=0,1", "hydra.sweep.dir=sweep")
    single = train("single", *drawn[:2], "seed=1")
    assert column("sweep/1") == pytest.approx(column("single"), rel=1e-3)
    swept = rows_of(next(Path("sweep").glob("*.csv")))[1]
    assert float(swept["val/loss"]) == pytest.approx(single["val/loss"], rel=1e-3)


def test_evaluation_under_other_settings_validates_again(spy, train, warnings_logged):
    for own, name in (((), "val/loss"), (spy, "val/size")):
        trained = runs.run(*QUICK, *own)
        saved = (f"checkpoint={trained.folder}/checkpoints/last.ckpt", *QUICK[-2:], *own)
        assert runs.run(*saved).metrics[name] == trained.metrics[name]
        assert runs.run(*saved, "link.noise_db=50").metrics[name] > 2 * trained.metrics[name]
    assert not any("test.draws" in message for message in warnings_logged)
    runs.run(*saved, "seed=1")
    assert any("moves the geometry" in own and "test.draws" in own for own in warnings_logged)
