"""Amplifiers and converters in whole runs, and in runs that are older than they are."""

import re

import pytest
import torch
from support import QUICK, checkpoint

SMALL = "link.N_tx=4", "link.N_rx=4", "ris.M=8", "link.P_max_db=0"


def test_an_older_run_is_tested_as_it_was_or_with_a_new_stage(train, evaluate):
    trained = train("old", *SMALL, "impairments.ageing.doppler_hz=50")
    saved = checkpoint("old")
    for name in ("amplifier", "dac", "adc"):
        del saved["config"]["impairments"][name]
    torch.save(saved, "old/checkpoints/last.ckpt")
    assert evaluate("old")["test/loss"] == trained["test/loss"]
    # The channel keeps its age.
    nearly_ideal = evaluate("old", "impairments.adc.bits=16", "impairments.amplifier.backoff_db=60")
    assert nearly_ideal["test/loss"] == pytest.approx(trained["test/loss"], rel=1e-4)
    # One bit has a constant envelope of 2/π of the budget, which the amplifier then compresses.
    coarse = evaluate("old", "impairments.dac.bits=1", "impairments.amplifier.backoff_db=0")
    share = 2 / torch.pi / (1 + (2 / torch.pi) ** 2) ** 0.5
    budget = 10 ** (coarse["link/power_db"] / 10)
    assert coarse["link/radiated_power"] == pytest.approx(share * budget, rel=1e-4)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("mode=coded impairments.adc.bits=4", "linear, which .* ADC"),
        ("impairments.pilots.repeats=1 impairments.dac.bits=4", "pilots needs linear ends"),
        ("impairments.amplifier.path=a.npz", "impairments.amplifier.backoff_db must be finite"),
        ("impairments.adc.bits=0", "impairments.adc.bits=0"),
    ],
)
def test_a_refusal_comes_before_any_training(refusal, overrides, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFC_CACHE", str(tmp_path / "cache"))
    said = refusal("train", *QUICK, *SMALL, *overrides.split(), "hydra.run.dir=run")
    assert re.search(cause, said) and not list(tmp_path.rglob("*.ckpt"))
