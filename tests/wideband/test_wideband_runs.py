"""Every mode and command on subcarriers, and what they cost."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from support import QUICK

from airfc_lightning import AdaptiveLinear, DirectMedium, RicianChannel
from airfc_lightning.training.link_meter import LinkMeter, Reading

BAND = "link.N_tx=1", "link.N_rx=1", "ris.M=8", "channel.subcarriers=8", "link.uses=2"
WIDE = *BAND, "channel.delay_spread_s=3e-7", "link.P_max_db=0"
MODES = {
    "centralized": ["impairments.pilots.repeats=1"],
    "distributed": ["ris=unit"],
    "emulation": ["solver=joint", "solver.max_iterations=3", "solver.objective=activations"],
    "coded": ["solver.max_iterations=3"],
    "adaptive": ["solver.max_iterations=3", "adaptive.pool=2"],
}


@pytest.mark.parametrize("mode", MODES)
def test_each_mode_counts_every_slot(train, mode):
    found = train("run", f"mode={mode}", *WIDE, *MODES[mode])
    assert (found["cost/channel_uses"], found["link/subcarriers"]) == (16, 8)
    assert found["cost/replaced_macs"] == 4 * 49 * 49
    assert found["cost/energy"] == pytest.approx(16 * found["link/radiated_power"])
    # After so few steps the running statistics are still rough.
    assert 0.25 < found["link/radiated_power"] / 10 ** (found["link/power_db"] / 10) < 2
    assert found["cost/conversions"] == pytest.approx(16 * 2 * 2 * 15 / 14)
    assert found["cost/pilot_uses"] == (8 * 8 if mode == "centralized" else 0)
    if mode != "coded":
        assert found["cost/digital_macs"] == 16 * (4 * 2 * 49 + 2 * 2 * math.log2(8))


def test_air_time_has_the_prefix_and_noise_follows_the_spacing(train, evaluate):
    physical = "channel=indoor", "channel.spacing_hz=60e3", "channel.prefix_s=2e-6"
    found = train("run", *BAND, *physical, "energy.element_w=0")
    symbol_s = 1 / 60e3 + 2e-6
    assert found["cost/seconds"] == pytest.approx(2 * symbol_s)
    assert found["link/noise_db"] == pytest.approx(-174 - 30 + 10 * math.log10(60e3) + 7, abs=0.03)
    amplifiers = 16 * found["link/radiated_power"] * symbol_s / 0.5
    others = found["cost/conversions"] * 1.15e-11 + found["cost/digital_macs"] * 4.6e-12
    assert found["cost/joules"] == pytest.approx(amplifiers + others)
    with pytest.raises(SystemExit, match=r"trained with channel\.subcarriers=8"):
        evaluate("run", "channel.subcarriers=4")


def test_a_solution_file_holds_whole_matrices_in_slot_order(command, capsys):
    weight = np.random.default_rng(0).normal(size=(5, 6))
    np.save("w.npy", weight)
    command("solve", "weight=w.npy", "output=out.npz", "solver=joint", *WIDE)
    file = np.load("out.npz")
    assert (file["F1"].shape, file["H1"].shape) == ((1, 16, 6), (1, 8, 8, 1))
    whole = block_diag(*list((file["H2"][0] * file["v"][0]) @ file["H1"][0]) * 2)
    error = np.linalg.norm(file["F2"][0] @ whole @ file["F1"][0] - weight) ** 2
    assert error == pytest.approx(file["weight_error"][0], rel=1e-3)
    assert "8 subcarriers × 2 uses" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["centralized", "distributed"])
def test_stacked_jobs_learn_what_single_ones_do(command, train, mode):
    shared = f"mode={mode}", *QUICK, *WIDE
    command(
        "train",
        "-m",
        *shared,
        "seed=0,1",
        "hydra.sweep.dir=sweep",
        "hydra/launcher=stacked",
        "hydra.launcher.n_jobs=1",
    )
    alone = train("run", *shared[:1], *WIDE, "seed=1")
    stacked = [json.loads(own.read_bytes()) for own in Path("sweep").glob("*/metrics.json")]
    assert any(own["test/loss"] == pytest.approx(alone["test/loss"], 1e-3) for own in stacked)


def test_the_power_over_the_band_is_that_of_the_present_channel():
    medium = DirectMedium(RicianChannel(1, 1, k_db=0, subcarriers=4, delay_spread_s=5e-7))
    layer, reading = AdaptiveLinear(2, 2, medium).eval(), Reading()
    LinkMeter(layer).start(reading)
    inputs = torch.randn(50, 2, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    for index in (1, 2):
        medium.redraw(index)
        layer(inputs)
    expected = (inputs @ layer.precoder_matrix().T).abs().square().mean(0).tolist()
    assert reading.band.powers()[layer] == pytest.approx(expected, rel=1e-4, abs=1e-6)
