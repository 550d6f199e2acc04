"""Links whose ends do little or no arithmetic, trained and converted."""

import math

import numpy as np
import pytest
import torch
from support import QUICK, close, signal
from torch import nn

from airfc_lightning import (
    AirLinear,
    ParallelMedium,
    RicianChannel,
    UnitSurface,
    convert,
    link_report,
    retune,
    runs,
)

CHANNEL = RicianChannel(5, 6, 120, k_db=-math.inf)
KINDS = ["diagonal", "scalar"]


def assert_of_kind(matrices, kind):
    for matrix in matrices.detach().numpy().reshape(-1, *matrices.shape[-2:]):
        entries = np.diagonal(matrix)
        assert np.count_nonzero(matrix) == np.count_nonzero(entries) > 0
        assert np.allclose(entries, entries[0], atol=0) == (kind == "scalar")


@pytest.mark.parametrize("kind", KINDS)
def test_the_surface_learns_the_layer_while_the_ends_keep_their_form(kind):
    layer = AirLinear(3, 4, ParallelMedium(CHANNEL), budget="per_sample", transceiver=kind)
    target, inputs = signal(4, 3) / 2, signal(64, 3)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(150):
        loss = (layer(inputs) - inputs @ target.T).abs().square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert loss < 0.02 * target.abs().square().sum(1).mean()
    precoder, combiner = layer.eval().precoder_matrix(), layer.combiner_matrix()
    assert_of_kind(combiner, kind)
    expected = inputs @ (combiner @ layer.medium.matrix() @ precoder).T
    close(layer(inputs, torch.zeros(())), expected + torch.view_as_complex(layer.combiner.bias))


@pytest.mark.parametrize("kind", KINDS)
def test_noiseless_feedback_gives_the_autograd_gradient(kind):
    gradients = []
    for distributed in (False, True):
        medium, inputs = ParallelMedium(CHANNEL, UnitSurface(False)), signal(7, 3).requires_grad_()
        options = {"noise_db": -math.inf, "distributed": distributed, "transceiver": kind}
        (AirLinear(3, 4, medium, **options)(inputs) - 1).abs().square().sum().backward()
        gradients.append(inputs.grad)
    close(*gradients)


@pytest.mark.parametrize(
    ("sizes", "options", "said"),
    [((6, 4), {}, "antenna for each"), ((3, 4), {"whiten": True}, "Whitening")],
)
def test_what_needs_a_full_matrix_is_refused(sizes, options, said):
    with pytest.raises(ValueError, match=said):
        AirLinear(*sizes, ParallelMedium(CHANNEL), transceiver="scalar", **options)


@pytest.mark.parametrize(("kind", "macs"), [("diagonal", 4 * 4 * (3 + 4)), ("scalar", 0)])
def test_each_tile_of_a_converted_layer_gets_its_own_surface(kind, macs):
    layer, inputs = nn.Linear(12, 8), torch.randn(256, 12)
    air = convert(layer, CHANNEL, inputs, transceiver=kind, power_db=20)
    (row,) = link_report(air, inputs).values()
    assert air.medium.setting.shape == (4, 120) and row.relative_error < 0.01
    assert (row.digital_macs, row.replaced_macs) == (macs, 12 * 8)
    air.train()(inputs).square().mean().backward()
    torch.optim.Adam(air.parameters(), 0.01).step()
    loaded = convert(layer, CHANNEL, inputs[:4])
    loaded.load_state_dict(air.state_dict())
    for own in (air, retune(loaded, power_db=10)):
        assert_of_kind(own.eval().precoder_matrices(), kind)
        assert_of_kind(own.combiner_matrices(), kind)


@pytest.mark.parametrize(
    ("overrides", "macs"),
    [
        ("mode=centralized", 2 * 4 * 49**2),
        ("mode=distributed link.transceiver=diagonal", 2 * 4 * 49),
        ("mode=emulation solver=joint solver.max_iterations=3 link.transceiver=scalar", 0),
    ],
)
def test_a_run_counts_its_arithmetic(overrides, macs):
    metrics = runs.run(*QUICK, *overrides.split()).metrics
    assert (metrics["cost/digital_macs"], metrics["cost/replaced_macs"]) == (macs, 4 * 49**2)
