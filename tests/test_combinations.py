"""Any parts together either run within every budget, or are refused before training."""

import math
import random
import re
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, gaussian

from airfc_lightning import runs
from airfc_lightning.errors import Diverged, InputError

TINY = """
import torch
from lightning.pytorch import LightningDataModule
from torch import nn


class Points(LightningDataModule):
    def train_dataloader(self):
        x = torch.randn(256, 4, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        return torch.utils.data.DataLoader([(x, (x[:, 0].real > 0).long())] * 2, None)

    test_dataloader = train_dataloader


class Network(nn.Module):
    def __init__(self, link):
        super().__init__()
        self.link = link(4, 2)

    def forward(self, x):
        return self.link(x).real
"""
COMMON = (
    "data._target_=tiny_parts.Points network._target_=tiny_parts.Network trainer.max_epochs=1 "
    "optimizer.lr=1e-4 solver.max_iterations=3 link.P_max_db=10 ris.L=2 ris.M=8"
)
PARTS = [
    [f"mode={name}" for name in ("centralized", "distributed", "emulation", "coded")],
    ["", "ris=unit", "ris=fixed", "ris=relaxed", "ris=quantized ris.bits=2", "ris=coupled"]
    + ["ris=connected ris.group=2", "ris=active"] * 2,
    ["", "", "medium=cascade", "medium=direct"],
    ["", "channel.direct_db=-5", "channel.K_db=-inf", "channel=indoor", "channel=sim"],
    ["", "", "link.transceiver=diagonal", "link.transceiver=scalar"],
    ["link.budget=per_batch", "link.budget=per_sample"],
    ["solver=joint solver.objective=activations"] * 2 + ["solver=joint solver.objective=task", ""],
    [
        "",
        "channel.coherence=1",
        "impairments.estimation.error_db=-15",
        "impairments.ageing.doppler_hz=5",
        "impairments.phase_error.std_deg=9 impairments.dead_elements.fraction=0.2",
        "impairments.mismatch.std_deg=9",
        "impairments.pilots.repeats=1",
    ],
]


SOLVED = "mode=emulation mode=coded"
SMALL = "link.transceiver=diagonal link.transceiver=scalar"
STAGES = "medium=cascade channel=sim"
PILOTS = "impairments.pilots.repeats=1"
# What must be refused. A rule holds if the case has one of the words of each entry, or none of
# them after "not". The refusal must then match the last entry.
RULES = [
    ("not mode=distributed", "impairments.mismatch.std_deg=9", "mismatch"),
    ("mode=distributed", PILOTS, "pilots"),
    ("mode=distributed", "ris=active", "channel.direct_db=-5", "direct"),
    ("mode=coded", SMALL, "transceiver"),
    ("mode=coded", "ris=active", r"\bris\b|surface"),
    ("mode=emulation", "not solver=joint", SMALL, "solver"),
    ("mode=emulation", "not solver=joint", STAGES, "not ris=fixed", "solver"),
    ("mode=emulation", "not solver=joint", "ris=connected ris=active", "solver"),
    (PILOTS, "ris=active", "pilots"),
    (PILOTS, "ris=connected", "not medium=direct", "pilots"),
    (PILOTS, STAGES, "not ris=fixed", "pilots"),
    ("medium=direct", "ris=active", r"\bris\b|surface"),
    ("medium=direct", "impairments.phase_error.std_deg=9", "phase_?error"),
    ("medium=direct", "channel=sim", "cascade"),
    ("channel=sim", "impairments.ageing.doppler_hz=5", "fading|doppler"),
]


def broken_rules(case):
    words = set(case.split())
    return [
        rule
        for rule in RULES
        if all(bool(words & set(one.split())) != one.startswith("not ") for one in rule[:-1])
    ]


def cases():
    """Random cases that break no rule, and for each rule one that breaks it alone."""
    generator = random.Random(0)

    def breaking(*rules):
        drawn = (" ".join(filter(None, map(generator.choice, PARTS))) for _ in range(20000))
        return (case for case in drawn if broken_rules(case) == list(rules))

    return [*islice(breaking(), 36), *(next(breaking(rule)) for rule in RULES)]


@pytest.mark.slow
@pytest.mark.parametrize("case", cases())
def test_a_combination_runs_within_its_budgets_or_is_refused_first(case):
    Path("tiny_parts.py").write_text(TINY)
    arguments, choices = [*COMMON.split(), *case.split(), "hydra.run.dir=run"], case.split()
    if broken := broken_rules(case):
        with pytest.raises(InputError, match=f"(?i){broken[0][-1]}") as refusal:
            runs.run(*arguments)
        assert refusal.type is not Diverged and len(str(refusal.value).splitlines()) <= 2
        assert not list(Path().rglob("*.ckpt"))
        return
    run = runs.run(*arguments)
    numbers = {name: value for name, value in run.metrics.items() if name != "data"}
    assert all(map(math.isfinite, numbers.values()))
    per_batch = "link.budget=per_batch" in choices and "teacher/accuracy" not in numbers
    powers = [value for name, value in numbers.items() if "radiated" in name or "stage_" in name]
    # The inputs are white, so even the paper's objective keeps to P, up to the sample's spread.
    assert powers and max(powers) <= (10 / 256 * 1.001 if per_batch else 10 * 1.2)


COLUMNS = (
    "mode=centralized",
    "mode=distributed",
    "mode=emulation solver=alternating",
    "mode=emulation solver=joint",
    "mode=adaptive adaptive.pool=2",
)
# Values for what the table leaves open.
EXAMPLES = dict.fromkeys(("=b", "=g", "=F", "=T", "=K", "=…"), "=2") | {
    "=file": "=file channel.path=c.npz",
    "=sim": "=sim channel.fading=true",
    "=table": "=table ris.path=cell.csv",
    "=touchstone": "=touchstone channel.path=c.s6p channel.tx_ports=[1,2] channel.rx_ports=[3,4]",
}


def table_of_parts():
    page = (ROOT / "docs/physical-layer.md").read_text(encoding="utf-8")
    for line in page[page.index("| part |") :].partition("\n\n")[0].splitlines()[2:]:
        _, named, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        for config in re.findall(r"`([^.].*?)`", named):
            config = re.sub(
                "|".join(f"{key}$" for key in EXAMPLES), lambda m: EXAMPLES[m[0]], config
            )
            yield (config if "=" in config else f"{config}=1"), cells


@pytest.mark.slow
@pytest.mark.parametrize(("config", "cells"), list(table_of_parts()), ids=lambda own: str(own)[:30])
def test_the_table_of_parts_says_what_is_refused(config, cells):
    Path("tiny_parts.py").write_text(TINY)
    np.savez("c.npz", H1=gaussian(5, 8, 4), H2=gaussian(5, 3, 8))
    Path("cell.csv").write_text("Volts,Magnitude (dB),Phase (deg)\n0,-1,35\n1,-7,95\n2,-6,-85")
    scattering = " ".join(map(str, 0.1 * gaussian(6, 6).view(float).ravel()))
    Path("c.s6p").write_text(f"# GHz S RI R 50\n3.5 {scattering}\n")
    for column, cell in zip(COLUMNS, cells, strict=True):
        try:
            runs.run(*COMMON.split(), *column.split(), *config.split())
        except InputError as error:
            assert cell.startswith("refused"), f"{column}: {error}"
        else:
            assert not cell.startswith("refused"), column
