"""``fine_tune="weights"``."""

import copy

import numpy as np
import pytest
import torch
from support import close, signal
from torch import nn
from torch.utils.checkpoint import checkpoint

from airfc_lightning import (
    ComplexLinear,
    RicianChannel,
    adapt,
    convert,
    export_links,
    link_report,
    retune,
)

CHANNEL = RicianChannel(4, 4, 12, 2, k_db=0)
CASES = {
    "real": lambda: (nn.Linear(19, 7), torch.randn(64, 19) + 1),
    "complex": lambda: (ComplexLinear(11, 5), signal(64, 11) + 1),
    "convolution": lambda: (nn.Conv2d(3, 5, 2, padding=(1, 0)), torch.rand(64, 3, 2, 2)),
    "depthwise": lambda: (nn.Conv2d(5, 5, (1, 3), groups=5), torch.rand(64, 5, 1, 4)),
    "transposed": lambda: (nn.ConvTranspose1d(4, 6, 2, groups=2), torch.rand(64, 4, 3)),
}


@pytest.fixture(autouse=True)
def frequent_solves(monkeypatch):
    monkeypatch.setattr("airfc_lightning.conversion.learnt_weight.CALLS_PER_SOLVE", 10)


def converted(case="real", **options):
    layer, inputs = CASES[case]()
    return layer, convert(layer, CHANNEL, inputs, fine_tune="weights", **options), inputs


def descend(air, inputs, steps, call=lambda air, inputs: air(inputs)):
    for _ in range(steps):
        air.zero_grad()
        (call(air, inputs) - 1).square().mean().backward()
        torch.optim.SGD(air.parameters(), 0.02).step()


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_noiseless_link_has_the_digital_layers_gradient(case, training):
    layer, air, inputs = converted(case, noise_db=-np.inf)
    for own in (layer, air):
        own.train(training)(inputs).abs().square().sum().backward()
    learnt = [name for name, own in air.named_parameters() if own.requires_grad]
    assert sorted(learnt) == ["bias", "learnt_weight"]
    expected = layer.weight.grad
    close(air.learnt_weight.grad, expected.view_as(air.learnt_weight), 1e-3)


@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_training_starts_with_the_links_own_distortion_and_noise(case):
    layer, air, inputs = converted(case, power_db=-10)
    close(air.train()(inputs), convert(layer, CHANNEL, inputs, power_db=-10).eval()(inputs), 1e-4)


def test_growing_the_weight_or_the_inputs_gains_nothing_on_the_noise():
    inputs = torch.randn(64, 8)
    inputs = (inputs - inputs.mean(0)).requires_grad_()
    air = convert(nn.Linear(8, 4, bias=False), CHANNEL, inputs.detach(), fine_tune="weights")
    noise = air._fold_for(inputs).colour.square().sum()
    noise.backward()
    for own in (air.learnt_weight, inputs):  # Euler's theorem, for a function of degree 2.
        assert (own.grad * own).sum().item() == pytest.approx(2 * noise.item(), rel=1e-4)


def test_evaluation_meets_a_link_for_the_learnt_weight_within_the_power():
    inputs, target = torch.randn(512, 16), torch.randn(8, 16) / 4
    layer = nn.Linear(16, 8)
    nn.init.zeros_(layer.weight)
    air = convert(layer, CHANNEL, inputs, power_db=20, fine_tune="weights")
    inputs, optimizer = 3 * inputs + 1, torch.optim.Adam(air.parameters(), 0.03)
    for _ in range(155):
        optimizer.zero_grad()
        (air(inputs) - inputs @ target.T).square().mean().backward()
        optimizer.step()
    report = link_report(air, inputs)[""]
    assert report.energy / report.channel_uses == pytest.approx(100, rel=0.03)
    sent = copy.deepcopy(air).eval()
    sent.folds = False  # Symbol by symbol, through F1, H and F2.
    for own in (sent, retune(air, realisation=2).eval()):
        assert (own(inputs) - inputs @ target.T).square().mean() < 0.02 * 10
    assert retune(air, medium=RicianChannel(5, 5, 12)).precoders.requires_grad is False


@torch.no_grad()
def test_a_weight_changed_in_evaluation_is_solved_for():
    _, air, inputs = converted(noise_db=-np.inf)
    air.eval()(inputs)
    air.learnt_weight.mul_(-2)
    close(air(inputs), nn.functional.linear(inputs, air.learnt_weight, air.bias), 1e-3)
    air.learnt_weight.neg_()
    export_links(air, "links.npz")
    file = np.load("links.npz")
    close(file["/F2"] @ file["/H"] @ file["/F1"], air.tiling.cut_matrix(air.learnt_weight), 1e-3)
    air.learnt_weight[0, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        air(inputs)


def test_resuming_and_activation_checkpointing_change_nothing():
    layer, air, inputs = converted(power_db=0)
    inputs, replayed = 2 * inputs, copy.deepcopy(air)
    descend(air, inputs, 13)
    resumed = convert(layer, CHANNEL, inputs[:32], fine_tune="weights")
    resumed.load_state_dict(air.state_dict())
    for own in (air, resumed):
        descend(own, inputs, 9)
    descend(replayed, inputs, 22, lambda *call: checkpoint(*call, use_reentrant=False))
    for own in (resumed, replayed):
        for key, value in own.state_dict().items():
            assert torch.equal(value, air.state_dict()[key]), key


def test_a_frozen_weight_stays():
    layer, inputs = CASES["real"]()
    layer.weight.requires_grad_(False)
    air = convert(layer, CHANNEL, inputs, fine_tune="weights")
    descend(air, inputs, 11)
    assert torch.equal(air.eval().digital_weight, layer.weight)
    assert not torch.equal(air.bias, layer.bias)


def test_what_it_cannot_do_is_refused():
    for options in ({"transceiver": "scalar"}, {"share_surface": False}, {"fold": False}):
        with pytest.raises(ValueError, match="Fine-tuning the weights"):
            converted(**options)
    layer, air, inputs = converted()
    with pytest.raises(ValueError, match="fine_tune='weight'"):
        convert(layer, CHANNEL, inputs, fine_tune="weight")
    with pytest.raises(ValueError, match="fine_tune='link'"):
        adapt(air)
