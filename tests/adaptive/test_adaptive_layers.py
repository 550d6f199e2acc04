"""Layers that follow their channel, against NumPy and the equations."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import close, gaussian, signal
from torch import nn
from torch.utils.checkpoint import checkpoint

import airfc_lightning as air
from airfc_lightning import AdaptiveLinear, ParallelMedium, RicianChannel, adapt, convert
from airfc_lightning.adaptive.channel_modes import mode_gains
from airfc_lightning.errors import InputError
from airfc_lightning.physical.impairments import ChainStage

CHANNEL = RicianChannel(5, 4, 12, surfaces=2, k_db=-math.inf)
QUICK = air.JointSolver(max_iterations=3)
MIXING = signal(6, 6, seed=5)


def inputs_of(rows, seed=0):
    """Correlated, and with a mean."""
    return signal(rows, 6, seed=seed) @ MIXING + 1


def layer_over(medium=CHANNEL, **options):
    return AdaptiveLinear(6, 3, medium, **{"power_db": 0, "pool": 6, "solver": QUICK} | options)


def trained(layer, steps=3, target=None):
    optimizer = torch.optim.Adam([own for own in layer.parameters() if own.requires_grad], 0.05)
    for step in range(steps):
        inputs = inputs_of(64, step)
        outputs = layer.train()(inputs)
        optimizer.zero_grad()
        (
            outputs if target is None else outputs - inputs @ target.T
        ).abs().square().mean().backward()
        optimizer.step()
    return layer.eval()


def passed_by(layer, inputs):
    seen = []
    layer.listeners = [seen.append]
    layer(inputs)
    del layer.listeners
    return seen[0]


@given(st.integers(0, 99), st.floats(-30, 30))
def test_the_power_minimises_the_sum_of_errors_and_the_receiver_is_mmse(seed, power_db):
    s, power = np.sort(abs(gaussian(4, seed=seed)))[::-1].copy(), 10 ** (power_db / 10)
    sending, receiving = mode_gains(*map(torch.tensor, (s, np.float64(power), 0.5, np.zeros(4))))
    p = sending.square().numpy()

    def errors(shares):
        return np.sum(1 / (1 + s**2 * power * shares / 0.25))

    whole = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
    best = minimize(errors, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=whole, tol=1e-12)
    assert p.sum() == pytest.approx(power) and errors(p / power) <= best.fun * (1 + 1e-6)
    close(receiving, s * np.sqrt(p) / (s**2 * p + 0.25))


@pytest.mark.parametrize("noise", [0.0, 1e-30, 1e30])
@pytest.mark.parametrize("amplitudes", [[1e-8, 1e-9, 0.0], [0.0, 0.0, 0.0]])
def test_extreme_levels_leave_the_gains_and_their_gradient_finite(noise, amplitudes):
    weights = torch.zeros(3, requires_grad=True)
    gains = mode_gains(torch.tensor(amplitudes), torch.tensor(2.0), torch.tensor(noise), weights)
    sum(own.sum() for own in gains).backward()
    assert all(own.isfinite().all() for own in (*gains, weights.grad))
    assert gains[0].square().sum().item() == pytest.approx(2)


def test_one_training_serves_channels_that_it_never_saw_and_each_radiates_the_budget():
    target, inputs = signal(3, 6), inputs_of(4000, seed=999)
    layer = trained(layer_over(power_db=10), 250, target)
    for number in range(5):
        layer.medium.redraw(number, "test")
        error = (layer(inputs) - inputs @ target.T).abs().square().mean()
        assert error < 0.05 * (inputs @ target.T).abs().square().mean()
        power = passed_by(layer, inputs).radiated.abs().square().sum(1).mean()
        assert power.item() == pytest.approx(10, rel=0.1)
    assert len(layer.adaptation.seconds) == 5


def test_the_ends_come_from_the_estimate_and_the_signal_crosses_the_truth():
    faults = [air.EstimationError(-10), air.PhaseError(20), air.Ageing(50)]
    layer = trained(layer_over(ParallelMedium(CHANNEL, impairments=faults), noise_db=-math.inf))
    f1, f2, medium = layer.precoder_matrix(), layer.combiner_matrix(), layer.medium
    centred = inputs_of(9) - torch.view_as_complex(layer.input_mean)
    bias = torch.view_as_complex(layer.combiner.bias)
    scaled = layer.precoder.matrix / layer.adaptation.mode_power.sqrt()[:, None]
    close(f2 @ medium.matrix() @ f1, layer.combiner.matrix @ scaled, 1e-4)
    medium.advance(1)
    close(layer(inputs_of(9)), centred @ (f2 @ medium.true_matrix() @ f1).T + bias, 1e-4)
    assert len(layer.adaptation.seconds) == 1


@pytest.mark.parametrize(
    "fault", [air.EstimationError(-10), air.Ageing(30), air.PhaseError(25), air.Pilots(1, -10, 0)]
)
def test_training_meets_the_mismatch_that_the_test_does(fault):
    medium, inputs = ParallelMedium(CHANNEL, impairments=[fault]), inputs_of(6000)
    layer = layer_over(medium, noise_db=-math.inf, pool=120, coherence=3)
    in_training = layer(inputs)
    ideal = layer.combiner(layer.eval()._normalised(inputs))
    errors = []
    for batch in range(360):
        medium.advance(batch, 3, "test")
        errors.append((layer(inputs[:200]) - ideal[:200]).abs().square().mean().item())
    in_test, met = np.mean(errors), (in_training - ideal).abs().square().mean().item()
    assert in_test > 0.01 * ideal.abs().square().mean() and met == pytest.approx(in_test, rel=0.3)


def test_the_shortcut_for_perfect_knowledge_is_the_way_through_the_antennas():
    inputs = inputs_of(40_000)
    media = CHANNEL, ParallelMedium(CHANNEL, impairments=[ChainStage()])
    short, long = (layer_over(medium, power_db=-12)(inputs) for medium in media)
    close(*((inputs - 1).mH @ own for own in (short, long)), 0.03)
    close(short.abs().square().mean(0), long.abs().square().mean(0), 0.03)


def test_training_draws_powers_evenly_from_the_range_and_says_when_it_is_left(warnings_logged):
    layer = layer_over(power_range_db=(-20, 10))
    levels = 10 * layer.adaptation.draw(layer, 20_000)[2].log10()
    close(levels.quantile(torch.linspace(0, 1, 7)), torch.linspace(-20, 10, 7), 0.03)
    for inside in ({"power_db": -20}, {"power_db": 15, "noise_db": 5}):
        air.retune(layer, **inside)
    assert not warnings_logged
    for outside in ({"power_db": 11}, {"noise_db": 25}):
        air.retune(layer, **outside)
    assert ["P = -20 to 10 dB" in said for said in warnings_logged] == [True, True]


@pytest.mark.parametrize("index", [0, 5])
def test_a_files_test_channels_are_never_in_the_pool(index):
    direct = gaussian(7, 4, 5)

    def over_the_file():
        return layer_over(
            air.DirectMedium(air.ArrayChannel(hd=direct, hd_axes="srt", index=index)), pool=12
        )

    def numbers(matrices):
        return {int(abs(direct - own.numpy()).sum((1, 2)).argmin()) for own in matrices}

    layer, loaded = trained(over_the_file()), over_the_file()
    loaded.load_state_dict(layer.state_dict())
    assert numbers(layer.adaptation.draw(layer, 1)[0].truth) == {2, 3, 4, 5, 6}
    for medium in (layer.medium, loaded.medium):
        met = [medium.true_matrix().clone()]
        met += [medium.true_matrix().clone() for n in range(9) if medium.advance(n, 1, "test")]
        assert numbers(met) == {0, 1}


def converted(**options):
    model = nn.Sequential(nn.Conv1d(2, 6, 3), nn.Flatten(), nn.Linear(24, 3))
    inputs = torch.randn(300, 2, 6) + 1
    return model, convert(model, CHANNEL, inputs, solver=QUICK, **options), inputs


@pytest.mark.parametrize("objective", ["weights", "activations", "task"])
def test_an_adapted_model_starts_as_the_digital_one_on_every_channel(objective):
    model, fixed, inputs = converted(noise_db=-math.inf, objective=objective)
    adaptive = adapt(fixed, pool=3, solver=QUICK)
    close(adaptive.train()(inputs), model(inputs), 1e-3)
    for number in (1, 2):
        for layer in (adaptive[0], adaptive[2]):
            layer.medium.redraw(number)
        with torch.no_grad():
            close(adaptive.eval()(inputs), model(inputs), 1e-3)
        for report in air.link_report(adaptive, inputs).values():
            assert report.energy / report.channel_uses == pytest.approx(10, rel=0.1)


def test_fine_tuning_over_the_pool_helps_on_a_new_channel():
    model, fixed, inputs = converted(power_db=-18)
    adaptive, wanted = adapt(fixed, pool=8, solver=QUICK), model(inputs).detach()

    def error_on_new_channels():
        tuned = (air.retune(adaptive, realisation=n).eval() for n in range(1, 5))
        return np.mean([(own(inputs) - wanted).square().mean().item() for own in tuned])

    before, optimizer = error_on_new_channels(), torch.optim.Adam(adaptive.parameters(), 0.02)
    for _ in range(80):
        optimizer.zero_grad()
        (adaptive.train()(inputs) - wanted).square().mean().backward()
        optimizer.step()
    assert error_on_new_channels() < 0.9 * before


@pytest.mark.parametrize("kind", ["linear", "converted"])
def test_numpy_reproduces_the_layer_from_the_settings_for_a_given_channel(kind):
    layer, inputs = trained(layer_over()), inputs_of(50)
    if kind == "converted":
        layer = convert(air.ComplexLinear(6, 3), CHANNEL, inputs, solver=QUICK)
        layer = trained(adapt(layer, pool=3, solver=QUICK))
    h1, h2 = gaussian(9, 5), gaussian(4, 9)
    layer = air.retune(layer, medium=air.ArrayChannel(h1, h2), noise_db=-5)
    air.export_links(layer, "links.npz")
    with np.load("links.npz") as file:
        link = {key.removeprefix("/"): file[key] for key in file}
    expected = link["output_offset"] + link["bias"] + np.zeros((50, 3))
    for tile, f1 in enumerate(link["F1"]):
        symbols = inputs.numpy()[:, link["inputs"][tile, :, 0]] - link["input_mean"][tile]
        expected += symbols @ (link["F2"][tile] @ (h2 * link["v"][tile]) @ h1 @ f1).T
    with torch.no_grad():
        outputs = layer(inputs.expand(4000, -1, -1))
    close(outputs.mean(0), expected, 0.01)
    noise = link["noise_power"] * (abs(link["F2"]) ** 2).sum()
    assert outputs.var(0).sum(1).mean().item() == pytest.approx(noise, rel=0.03)


@pytest.mark.parametrize(
    "medium",
    [
        air.CascadeMedium(CHANNEL),
        air.DirectMedium(CHANNEL),
        air.CascadeMedium(air.StackedChannel(4, 4, 18, 2, fading=True)),
        *(
            ParallelMedium(CHANNEL, surface)
            for surface in (
                air.RelaxedSurface(),
                air.QuantizedSurface(),
                air.CoupledSurface(),
                air.ConnectedSurface(2),
                air.UnitSurface(tunable=False),
            )
        ),
    ],
)
def test_every_passive_medium_carries_the_modes(medium):
    layer, inputs = trained(layer_over(medium, power_db=90)), inputs_of(20)
    close(layer(inputs), layer.combiner(layer._normalised(inputs)), 0.02)


def test_it_trains_alike_in_any_units():
    def outputs(shift):
        channel = RicianChannel(5, 4, 12, gain_db=-2 * shift)
        return trained(layer_over(channel, power_db=-shift, noise_db=-3 * shift))(inputs_of(9))

    close(outputs(80), outputs(0), 1e-2)


@pytest.mark.parametrize("reentrant", [False, True])
def test_copies_pickles_and_checkpointing_change_nothing(reentrant):
    layer, gradients = trained(layer_over()), []
    loaded = layer_over()
    loaded.load_state_dict(layer.state_dict())
    for own in (pickle.loads(pickle.dumps(copy.deepcopy(layer).half())), loaded, layer):
        inputs = inputs_of(8).requires_grad_()
        for training in (True, False):
            own.train(training)
            outputs = (
                own(inputs) if own is layer else checkpoint(own, inputs, use_reentrant=reentrant)
            )
            outputs.abs().sum().backward()
        gradients.append(inputs.grad)
    close(gradients[0], gradients[2])
    close(gradients[1], gradients[2])


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: layer_over(ParallelMedium(CHANNEL, air.ActiveSurface())), "ActiveSurface"),
        (lambda: trained(layer_over(air.ArrayChannel(gaussian(8, 5), gaussian(4, 8)))), "only one"),
        (lambda: trained(layer_over(RicianChannel(5, 4, 8, k_db=math.inf))), "only one"),
        (lambda: layer_over(power_range_db=(3, 1)), "low, high"),
        (lambda: layer_over(pool=0), "pool=0"),
        (lambda: air.retune(layer_over(), medium=RicianChannel(2, 2)), "3 modes"),
        (lambda: adapt(converted(transceiver="diagonal")[1]), "full transceiver"),
        (lambda: adapt(nn.Linear(2, 2)), "convert"),
    ],
)
def test_what_cannot_work_is_refused_by_name(use, cause):
    with pytest.raises(InputError, match=cause):
        use()
