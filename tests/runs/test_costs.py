"""Depth, controls and physical costs, against counts made by hand."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, close, gaussian, weights
from torch import nn

from airfc_lightning import NoSurface, ParallelMedium, RandomSurface, RicianChannel, runs
from airfc_lightning.conversion.coverage import RealMultiplications

CONV, HEAD, LAYER = 2 * 49 * 9, 98 * 10, 4 * 49 * 49
SOLVED = "mode=emulation solver=joint solver.max_iterations=1 ris.M=8"


@pytest.mark.parametrize(
    ("overrides", "layers", "depth"),
    [
        ("mode=digital", 1, "lacks"),
        ("mode=digital network.mixer=true", 2, None),
        ("mode=digital network.middle=false", 0, "lacks"),
        ("mode=centralized", 3, "has"),
        ("mode=centralized link.transceiver=scalar", 1, "has"),
        ("mode=distributed network.mixer=false", 2, None),
        (SOLVED, 2, "lacks"),
        (f"{SOLVED} network.mixer=true", 3, None),
    ],
)
def test_every_digital_layer_is_counted_and_unequal_depth_is_said(
    train, capsys, overrides, layers, depth
):
    metrics = train("run", *overrides.split())
    assert metrics["cost/network_macs"] == CONV + HEAD + layers * LAYER
    said = [line for line in capsys.readouterr().out.splitlines() if "network.mixer" in line]
    assert [f"network {depth}" in line for line in said] == [True] * (depth is not None)
    assert "cost/joules" not in metrics
    assert runs.load("run").network(torch.zeros(32, 1, 28, 28)).shape == (32, 10)


def test_attentions_products_count_too():
    attention = nn.MultiheadAttention(8, 2, batch_first=True).eval()
    counter, tokens = RealMultiplications(attention), torch.ones(1, 5, 8)
    for gives_weights in (True, False):
        counter.count = 0
        with counter.watching(), torch.no_grad():
            attention(tokens, tokens, tokens, need_weights=gives_weights)
        assert counter.count == 4 * 5 * 8 * 8 + 2 * 5 * 5 * 8


def test_the_levels_are_those_of_one_channel_use(train):
    shared = train("shared", "link.P_max_db=0", "link.noise_db=-3")
    assert shared["link/power_db"] == pytest.approx(-10 * math.log10(32), abs=1e-3)
    assert shared["link/noise_db"] == -3
    assert train("own", "link.budget=per_sample")["link/power_db"] == 10


def test_joules_are_the_sum_of_the_stated_parts(train, capsys):
    levels = "link.P_max_db=-10", "link.budget=per_sample", "link.N_tx=4", "link.N_rx=9"
    metrics = train("run", "channel=indoor", "energy.amplifier_efficiency=0.25", *levels)
    seconds, floor_dbw = 1 / 20e6, 10 * math.log10(1.380649e-23 * 290 * 20e6) + 7
    expected = metrics["link/radiated_power"] * seconds / 0.25 + 2 * (4 + 9) * 11.5e-12
    expected += 4 * 49 * (4 + 9) * 4.6e-12 + 100 * 5e-3 * seconds
    assert metrics["cost/seconds"] == seconds
    assert metrics["cost/joules"] == pytest.approx(expected, rel=1e-9, abs=0)
    assert metrics["cost/digital_joules"] == pytest.approx(LAYER * 4.6e-12, rel=1e-9, abs=0)
    assert metrics["link/noise_db"] == pytest.approx(floor_dbw, abs=1e-3)
    said = capsys.readouterr().out
    assert all(text in said for text in ("P is 20.0 dBm", "-94.0 dBm", "50 ns", "surface 25 nJ"))


def test_a_file_has_joules_only_once_it_has_a_bandwidth(train, capsys):
    np.savez("c.npz", H1=gaussian(8, 4), H2=gaussian(3, 8))
    file = "channel=file", "channel.path=c.npz"
    assert "cost/joules" not in train("plain", *file)
    assert "no joules, as this channel is normalised" in capsys.readouterr().out
    assert train("timed", *file, "channel.bandwidth_hz=1e6")["cost/seconds"] == 1e-6


def test_the_controls_meet_the_same_channel_as_the_tuned_surface():
    channel = RicianChannel(4, 3, 8, direct_db=-5, seed=2)
    tuned, random, none = (
        ParallelMedium(channel, own) for own in (None, RandomSurface(), NoSurface())
    )
    close(random.matrix(), tuned.matrix(), 0)
    close(none.matrix(), tuned.truth.direct, 0)
    assert not (random.tunable or none.tunable)


@pytest.mark.parametrize("control", ["optimizer.surface_lr=0", "ris=random"])
def test_phases_that_do_not_learn_stay_as_they_began(train, control):
    train("run", control)
    began = ParallelMedium(RicianChannel(49, 49)).setting
    assert torch.equal(weights("run")["network.link.medium.setting"], began)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["centralized", "distributed", "emulation", "coded"])
def test_no_surface_works_in_every_mode_beside_a_direct_path(train, mode):
    metrics = train(
        "run",
        f"mode={mode}",
        "ris=none",
        "channel=indoor",
        "channel.direct_db=0",
        "energy.element_w=1e9",
    )
    assert metrics["cost/joules"] < 1e-3


def test_what_is_no_fair_control_is_said_or_refused(train, refusal, capsys):
    said = refusal("train", *QUICK, "ris=none")
    assert "channel.direct_db" in said and "ris=random" in said
    assert "mode=digital" in refusal("train", *QUICK, "network.middle=false")
    train("run", "medium=direct")
    assert "ris=none" in capsys.readouterr().out
    train("teacher", "mode=digital", "network.mixer=true")
    teacher = f"teacher={Path('teacher/checkpoints/last.ckpt')}"
    assert "network.mixer=true" in refusal("train", *QUICK, "mode=emulation", teacher)
