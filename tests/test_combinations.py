"""Any parts together either run within every budget, or are refused before training."""

import math
import re
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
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


@pytest.mark.slow
def test_a_combination_runs_within_its_budgets_or_is_refused_first():
    ran = []

    @settings(max_examples=60, phases=[Phase.generate])
    @given(st.tuples(*map(st.sampled_from, PARTS)))
    def draw(choices):
        ran.append(runs_soundly(choices))

    draw()
    assert sum(ran) > len(ran) / 3


def runs_soundly(choices):
    Path("tiny_parts.py").write_text(TINY)
    folder = Path(mkdtemp(dir="."))
    try:
        run = runs.run(*COMMON.split(), *" ".join(choices).split(), f"hydra.run.dir={folder}")
    except InputError as error:
        assert not isinstance(error, Diverged) and len(str(error).splitlines()) <= 2
        assert not list(folder.rglob("*.ckpt"))
        return False
    numbers = {name: value for name, value in run.metrics.items() if name != "data"}
    assert all(map(math.isfinite, numbers.values()))
    per_batch = "link.budget=per_batch" in choices and "teacher/accuracy" not in numbers
    powers = [value for name, value in numbers.items() if "radiated" in name or "stage_" in name]
    # The inputs are white, so even the paper's objective keeps to P, up to the sample's spread.
    assert powers and max(powers) <= (10 / 256 * 1.001 if per_batch else 10 * 1.2)
    return True


COLUMNS = (
    "mode=centralized",
    "mode=distributed",
    "mode=emulation solver=alternating",
    "mode=emulation solver=joint",
)
# Values for what the table leaves open.
EXAMPLES = {"=b": "=2", "=g": "=2", "=…": "=2", "=file": "=file channel.path=c.npz"}


def table_of_parts():
    page = (ROOT / "docs/physical-layer.md").read_text(encoding="utf-8")
    for line in page.split("\n\n")[1].splitlines()[2:]:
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
    np.savez("c.npz", H1=gaussian(8, 4), H2=gaussian(3, 8))
    for column, cell in zip(COLUMNS, cells, strict=True):
        try:
            runs.run(*COMMON.split(), *column.split(), *config.split())
        except InputError as error:
            assert cell.startswith("refused"), f"{column}: {error}"
        else:
            assert not cell.startswith("refused"), column
