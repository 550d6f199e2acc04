"""The noise in a report is the noise that the layer's outputs have."""

import pytest
import torch
from torch import nn

from airfc_lightning import JointSolver, RicianChannel, convert, link_report


@torch.no_grad()
def test_outputs_that_only_pad_a_tile_add_no_noise():
    torch.manual_seed(0)
    layer, inputs = nn.Linear(4, 3, bias=False), torch.randn(20_000, 4)
    layer.weight[-1] *= 10  # The padded tile then has most of the noise.
    solver = JointSolver(max_iterations=3)
    air = convert(layer, RicianChannel(2, 2, 8), inputs, solver=solver, transceiver="scalar").eval()
    first, second = air(inputs), air(inputs)
    noise, signal = (first - second).square().sum() / 2, (first * second).sum()
    (report,) = link_report(air, inputs).values()
    assert report.snr_db == pytest.approx(10 * float((signal / noise).log10()), abs=0.2)
