"""``mode=adaptive`` from the commands, and under a stock Trainer."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from support import QUICK, gaussian, rows_of, weights
from torch import nn

from airfc_lightning import AdaptiveLinear, RicianChannel, runs
from airfc_lightning.training import ChannelSchedule, Classifier, LinkMonitor

SMALL = (
    *("link.N_tx=8", "link.N_rx=8", "ris.M=16", "channel.K_db=-inf", "link.P_max_db=-10"),
    *("mode=adaptive", "adaptive.pool=4", "solver.max_iterations=3"),
)
OWN = """
import torch
from torch import nn

class Plain(nn.Sequential):
    def __init__(self):
        super().__init__(nn.AvgPool2d(4), nn.Flatten(), nn.Linear(49, 10))

class Linked(nn.Module):
    def __init__(self, link):
        super().__init__()
        self.air = link(49, 10)

    def forward(self, images):
        return self.air(nn.functional.avg_pool2d(images, 4).flatten(1)).real
"""


def test_it_keeps_its_accuracy_where_a_link_trained_on_one_channel_loses_it(train):
    test = "trainer.limit_train_batches=200", "test.draws=3", "test.redraw=[fading]"
    adaptive = train("adaptive", *SMALL, *test)
    fixed = train("fixed", *SMALL[:5], "link.budget=per_sample", *test)
    assert adaptive["test/accuracy_min"] > 0.65 > 0.3 > fixed["test/accuracy_max"]
    powers = [float(row["link/radiated_power"]) for row in rows_of("adaptive/draws.csv")]
    assert powers == pytest.approx([0.1] * 3, rel=0.2)
    assert adaptive["link/power_db"] == -10 and adaptive["adaptive/seconds"] > 0


@pytest.mark.slow
def test_a_saved_run_is_tested_under_other_links_and_warns_outside_its_range(
    train, evaluate, capsys
):
    first = train(
        "run", *SMALL, "adaptive.power_range_db=[-20,0]", "trainer.limit_train_batches=150"
    )
    assert evaluate("run")["test/loss"] == first["test/loss"]
    for change in (
        "link.P_max_db=0",
        "ris.M=40",
        "channel.K_db=0",
        "ris=connected",
        "ris=quantized",
    ):
        other = evaluate("run", change)
        assert other["test/loss"] != first["test/loss"] and other["test/accuracy"] > 0.5
    assert "outside" not in capsys.readouterr().err
    evaluate("run", "link.noise_db=20")
    assert capsys.readouterr().err.count("outside that range") == 1


def test_pilots_are_counted_for_each_channel_and_for_the_pool(train):
    metrics = train(
        "run", *SMALL, "impairments.pilots.repeats=2", "impairments.ageing.doppler_hz=5"
    )
    assert metrics["cost/pilot_uses"] == 2 * 8 * 16
    assert metrics["cost/training_uses"] == 4 * 2 * 8 * 16


def test_a_file_is_split_and_one_realisation_is_refused(train, evaluate, refusal, capsys):
    np.savez("many.npz", H1=gaussian(8, 6, 4), H2=gaussian(8, 3, 6))
    np.savez("one.npz", H1=gaussian(6, 4), H2=gaussian(3, 6))
    file = *SMALL[5:], "channel=file"
    train("run", *file, "channel.path=many.npz")
    evaluate("run")
    assert capsys.readouterr().out.count("the first 2 of the 8 recorded") == 2
    assert "test/accuracy" in evaluate("run", "channel.path=one.npz")
    assert "only one realisation" in refusal("train", *QUICK, *file, "channel.path=one.npz")
    draws = "channel.path=many.npz", "test.draws=3", "test.redraw=[fading]"
    assert "channel has 2" in refusal("train", *QUICK, *file, *draws)


@pytest.mark.slow
@pytest.mark.parametrize("network", [None, "own.Linked", "own.Plain"])
def test_every_kind_of_network_resumes_exactly_and_loads(train, command, network):
    Path("own.py").write_text(OWN)
    named = [f"network._target_={network}"] * bool(network)
    keys = *SMALL, *named, "optimizer.schedule=constant"
    first = train("first", *keys)
    assert ("teacher/accuracy" in first) == (network == "own.Plain")
    teacher = ["teacher=teacher"] * (network == "own.Plain")
    if teacher:
        train("teacher", "mode=digital", *named)
        train("first", *keys, *teacher)
    train("whole", *keys, *teacher, "trainer.max_epochs=2")
    command("train", "resume=first", *named, "trainer.max_epochs=2", "hydra.run.dir=resumed")
    whole, resumed = weights("whole"), weights("resumed")
    assert all(torch.equal(whole[key], resumed[key]) for key in whole)
    assert (
        runs.load("resumed", *[network] * bool(network))
        .network(torch.ones(2, 1, 28, 28))
        .isfinite()
        .all()
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("ris=active", "ActiveSurface"),
        ("link.transceiver=scalar", "link.transceiver"),
        ("link.whiten=true", "link.whiten"),
        ("channel.K_db=inf", "only one realisation"),
        ("adaptive.power_range_db=[0,-5]", "adaptive.power_range_db"),
    ],
)
def test_what_it_cannot_follow_is_refused_first(refusal, change, cause):
    assert cause in refusal("train", *QUICK, *SMALL, change, "hydra.run.dir=run")
    assert not list(Path().rglob("*.ckpt"))


def test_a_stock_trainer_tests_it_on_new_channels_however_long_they_last():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.air = AdaptiveLinear(4, 4, RicianChannel(4, 4, 8, k_db=-math.inf), pool=3)

        def forward(self, points):
            return self.air(points).real

    points = torch.randn(64, 4)
    batches = torch.utils.data.DataLoader(list(zip(points, points.argmax(1), strict=True)), 8)
    network, callbacks = Network(), [ChannelSchedule(coherence=1000), LinkMonitor()]
    start, met = network.air.medium.truth.hops[0].clone(), []
    trainer = Trainer(max_epochs=2, callbacks=callbacks, logger=False, enable_checkpointing=False)
    trainer.fit(classifier := Classifier(network), batches)
    assert trainer.callback_metrics["train/link/radiated_power"] == pytest.approx(
        10 * 7 / 8, rel=1e-3
    )
    network.air.register_forward_hook(lambda own, *_: met.append(own.medium.truth.hops[0].clone()))
    trainer.test(classifier, batches, verbose=False)
    assert not torch.equal(met[0], start)
