"""The folded layer against the one that sends every symbol, and what is built on both."""

import copy

import numpy as np
import pytest
import scipy.stats
import torch
from support import close, signal
from torch import nn

from airfc_lightning import (
    CascadeMedium,
    ComplexLinear,
    ParallelMedium,
    PhaseError,
    RicianChannel,
    convert,
    export_links,
    link_report,
    penalty,
    retune,
)
from airfc_lightning.conversion.tile_traffic import traffic
from airfc_lightning.link.noise import Noise

CHANNEL = RicianChannel(4, 4, 12, 2, k_db=0)
CASES = {
    "real": lambda: (nn.Linear(19, 7), torch.randn(64, 19) + 1),
    "complex": lambda: (ComplexLinear(11, 5), signal(64, 11) + 1),
    "convolution": lambda: (nn.Conv2d(3, 5, 2, padding=(1, 0)), torch.rand(64, 3, 1, 2)),
    "depthwise": lambda: (nn.Conv2d(5, 5, (1, 3), groups=5), torch.rand(64, 5, 1, 4)),
}


def both_ways(case, **options):
    layer, inputs = CASES[case]()
    medium = ParallelMedium(CHANNEL, impairments=[PhaseError(10)])
    folded = convert(layer, medium, inputs, power_db=-5, **options).eval()
    sent = copy.deepcopy(folded)
    sent.folds = False
    return folded, sent, inputs


def real_rows(outputs):
    return (torch.view_as_real(outputs) if outputs.is_complex() else outputs).flatten(1)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("training", "shared"), [(False, True), (False, False), (True, True)])
@torch.no_grad()
def test_the_fold_has_the_mean_and_covariance_of_what_is_sent(case, training, shared):
    folded, sent, inputs = both_ways(case, share_surface=shared)
    copies = inputs[:1].repeat_interleave(20_000, 0)
    found, expected = (real_rows(own.train(training)(copies)) for own in (folded, sent))
    close(found.T.cov(), expected.T.cov(), 0.06)
    for own in (folded, sent):
        own.noise.amplitude.zero_()
    close(folded(inputs), sent(inputs), 1e-4)


@pytest.mark.parametrize("case", ["real", "complex"])
def test_the_folds_gradient_is_that_of_what_is_sent_on_average(case):
    *layers, inputs = both_ways(case)
    for layer in layers:
        layer.train()(inputs.repeat(800, 1)).abs().square().mean().backward()
    for found, expected in zip(*(layer.parameters() for layer in layers), strict=True):
        close(found.grad, expected.grad, 0.1)


def optimiser_step(layer):
    for parameter in layer.parameters():
        parameter.grad = torch.ones_like(parameter)
    torch.optim.Adam(layer.parameters(), 0.1, fused=True).step()


CHANGES = {
    "a fused step": optimiser_step,
    "through .data": lambda layer: layer.precoders.data.mul_(2),
    "one phase": lambda layer: layer.medium.setting.data[3].add_(1),
    "a new channel": lambda layer: layer.medium.advance(1, coherence=1),
    "a new solve": lambda layer: (layer.medium.redraw(2), layer.refit()),
    "the noise": lambda layer: layer.noise.amplitude.mul_(5),
    "the power": lambda layer: layer.power.max_power.mul_(0.1),
    "a state dict": lambda layer: layer.load_state_dict(retune(layer, power_db=9).state_dict()),
    "the precision": lambda layer: layer.double(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("watched", [2**15, 100])
def test_the_fold_is_never_stale(change, watched, monkeypatch):
    monkeypatch.setattr("airfc_lightning.conversion.fold_cache.WATCHED_ENTRIES", watched)
    layer, _, inputs = both_ways("real")
    with torch.inference_mode():
        layer(inputs)
    with torch.no_grad():
        CHANGES[change](layer)
        fresh = copy.deepcopy(layer)
        assert torch.equal(layer(inputs), fresh(inputs))


def test_the_peak_is_that_of_the_strongest_channel_use():
    layer, _, inputs = both_ways("real")
    blocks = (layer.symbols(inputs) - layer.centre)[:, layer.tiling.blocks()[1]]
    powers = torch.einsum("tai,uti->uta", layer.precoder_matrices(), blocks).abs().square().sum(-1)
    found = traffic(layer, layer.symbols(inputs), finds_peak=True)
    close([found.peak, found.radiated], [powers.max().item(), powers.sum().item()])


def test_a_depthwise_layer_stays_small():
    inputs = torch.randn(4, 256, 3, 3)
    air = convert(nn.Conv2d(256, 256, 3, groups=256), RicianChannel(18, 18, 20), inputs)
    assert air.fold().matrix.numel() == 4 * 256 * 9


def test_retuning_equals_converting_there_and_leaves_the_model_alone():
    model, inputs = nn.Sequential(nn.Linear(16, 8)), torch.randn(512, 16)
    air = convert(model, CHANNEL, inputs, power_db=0).eval()
    before, other = copy.deepcopy(air.state_dict()), CascadeMedium(RicianChannel(5, 6, 12, 2))
    redrawn = ParallelMedium(CHANNEL)
    redrawn.redraw(3)
    for change, medium, levels in (
        ({"power_db": {"0": -10}}, CHANNEL, {"power_db": -10}),
        ({"noise_db": -8}, CHANNEL, {"power_db": 0, "noise_db": -8}),
        ({"medium": other}, other, {"power_db": 0}),
        ({"realisation": 3}, redrawn, {"power_db": 0}),
    ):
        found = link_report(retune(air, **change), inputs)["0"]
        expected = link_report(convert(model, medium, inputs, tile=(4, 4), **levels), inputs)["0"]
        assert found.relative_error == pytest.approx(expected.relative_error, rel=0.1)
        assert found.energy == pytest.approx(expected.energy, rel=0.02)
    assert all(torch.equal(value, before[key]) for key, value in air.state_dict().items())
    for change, said in (({"power_db": {"fc": 0}}, "'fc'"), ({"realisation": -1}, "realisation")):
        with pytest.raises(ValueError, match=said):
            retune(air, **change)


def test_a_new_solve_keeps_what_fine_tuning_learnt():
    inputs, target = torch.randn(512, 16), torch.randn(8, 16) / 4
    air = convert(nn.Linear(16, 8), CHANNEL, inputs, power_db=10)
    optimizer = torch.optim.Adam(air.parameters(), 0.03)

    def error(layer):
        return (layer(inputs) - inputs @ target.T).square().mean()

    untrained = error(air).item()
    for _ in range(150):
        optimizer.zero_grad()
        (error(air) + penalty(air)).backward()
        optimizer.step()
    tuned = error(air.eval()).item()
    assert tuned < 0.05 * untrained
    moved = copy.deepcopy(air)
    for index in (1, 2):
        moved.medium.redraw(index)
        moved.refit()
    loaded = convert(nn.Linear(16, 8), CHANNEL, inputs, objective="weights").eval()
    loaded.load_state_dict(moved.state_dict())
    for layer in (retune(air), retune(air, power_db=20), moved, retune(loaded, realisation=5)):
        assert error(layer).item() < 2 * tuned
    assert error(retune(air)).item() < 1.05 * tuned


def rebuilt(file, name, rows):
    """One layer from the file, in NumPy alone."""
    own = {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}
    rows = np.pad(rows, ((0, 0), (0, 1)))
    outputs, noise = np.zeros((len(rows), len(own["output_offset"]) + 1), complex), 0
    for t, (real, imaginary) in enumerate(own["inputs"].transpose(0, 2, 1)):
        channel = own["H2"] @ np.diag(own["v"][t]) @ own["H1"]
        sent = (rows[:, real] + 1j * rows[:, imaginary] - own["input_mean"][t]) @ own["F1"][t].T
        outputs[:, own["outputs"][t]] += sent @ channel.T @ own["F2"][t].T
        noise += own["noise_power"] * (abs(own["F2"][t][own["outputs"][t] >= 0]) ** 2).sum()
        assert (abs(sent) ** 2).sum(1).mean() == pytest.approx(10, rel=0.35)
    outputs = outputs[:, :-1] + own["output_offset"]
    if own["real"]:
        return outputs.real + own["bias"], noise / 2
    return outputs + own["bias"], noise


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("case", ["real", "complex", "grouped"])
@torch.no_grad()
def test_numpy_rebuilds_the_output_from_the_exported_file(case, shared):
    grouped = nn.Conv2d(9, 6, 1, groups=3), torch.randn(64, 9, 1, 1)
    layer, inputs = grouped if case == "grouped" else CASES[case]()
    air = convert(nn.Sequential(layer), CHANNEL, inputs, share_surface=shared).eval()
    export_links(air, "links.npz")
    file = np.load("links.npz")
    outputs, noise = rebuilt(file, *file["layers"], inputs.flatten(1).numpy())
    many = inputs[:1].repeat_interleave(20_000, 0)
    assert air(many).var(0).sum() == pytest.approx(noise, rel=0.03)
    air[0].noise.amplitude.zero_()
    close(air(inputs).flatten(1), outputs, 1e-4)


@pytest.mark.parametrize("count", [9_999, 200_001])
def test_real_noise_is_standard_normal(count):
    values = Noise(0).draw_real(count).numpy()
    assert scipy.stats.kstest(values, "norm").pvalue > 0.01
    assert abs(np.corrcoef(values[:-1], values[1:])[0, 1]) < 4 / count**0.5
