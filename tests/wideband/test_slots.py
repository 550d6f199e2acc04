"""A link over several slots is the narrowband link on the dense block-diagonal channel."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from torch import nn

from airfc_lightning import (
    ActiveSurface,
    AdaptiveLinear,
    AirLinear,
    AlternatingSolver,
    ArrayChannel,
    CascadeMedium,
    ConnectedSurface,
    DirectMedium,
    EstimationError,
    ParallelMedium,
    Pilots,
    QuantizedSurface,
    RicianChannel,
    adapt,
    convert,
    export_links,
    link_report,
    retune,
    solve,
)
from airfc_lightning.errors import InputError
from airfc_lightning.physical.impairments import ChainStage
from airfc_lightning.solvers.costs.pooled import PooledCost
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import Problem

SLOTS = [(4, 1), (1, 3), (3, 2)]


def channel(subcarriers, n_tx=2, n_rx=3, elements=6, **options):
    options = {"k_db": 0, "spacing_hz": 1e6, "delay_spread_s": 2e-7, "prefix_s": 1e-6} | options
    return RicianChannel(n_tx, n_rx, elements, subcarriers=subcarriers, **options)


def normal(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, dtype=torch.complex128, generator=generator)


def dense(matrix, uses):
    matrix = np.asarray(torch.as_tensor(matrix).detach())
    return block_diag(*list(matrix.reshape(-1, *matrix.shape[-2:])) * uses)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(*[st.integers(1, 3)] * 4, st.integers(1, 7), st.sampled_from([-15, 10]))
def test_solving_equals_the_narrowband_solver_on_the_dense_matrix(f, t, n_tx, n_rx, n_in, power_db):
    medium, weight = DirectMedium(channel(f, n_tx, n_rx)), normal(5, n_in)
    found = solve(weight, medium, power_db=power_db, uses=t)
    whole = dense(medium.matrix(), t)
    total_db = power_db + 10 * math.log10(f * t)
    oracle = solve(weight, DirectMedium(ArrayChannel(hd=whole, hd_axes="rt")), power_db=total_db)
    for name in ("weight_error", "noise_error", "shannon_limit", "modes"):
        torch.testing.assert_close(
            getattr(found, name), getattr(oracle, name), rtol=1e-5, atol=1e-9
        )
    precoder, combiner = found.precoder[0].numpy(), found.combiner[0].numpy()
    error = np.linalg.norm(combiner @ whole @ precoder - weight.numpy()) ** 2
    assert error == pytest.approx(float(found.weight_error), rel=1e-5)
    assert np.linalg.norm(precoder) ** 2 == pytest.approx(10 ** (total_db / 10))


def test_flat_subcarriers_equal_uses_in_time():
    weight = normal(6, 6)
    in_frequency = solve(weight, channel(3, delay_spread_s=0), power_db=0)
    in_time = solve(weight, channel(1), power_db=0, uses=3)
    torch.testing.assert_close(in_frequency.sum_error, in_time.sum_error, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("subcarriers", "uses"), SLOTS)
@pytest.mark.parametrize(("kind", "n_tx"), [(ParallelMedium, 2), (CascadeMedium, 4)])
def test_the_pooled_gradient_matches_finite_differences(kind, n_tx, subcarriers, uses):
    medium = kind(channel(subcarriers, n_tx, surfaces=2, direct_db=0)).double()
    posed = medium, normal(2, 5, 7), 0.3, 1.0, Weighting()
    cost = PooledCost(Problem.on(*posed, uses=uses, starts=[], tunable=True))
    v, step = normal(6, seed=1), 1e-6 * normal(6, seed=2)
    value, gradient = cost.value_and_gradient(v)
    above, below = (cost.value(cost.problem.channel.matrix(v + own)) for own in (step, -step))
    assert value == pytest.approx((above + below) / 2)
    assert float((gradient.conj() * step).real.sum()) == pytest.approx((above - below) / 2, 1e-4)


@pytest.mark.parametrize("surface", [None, QuantizedSurface(2), ConnectedSurface(3)])
def test_searching_the_surface_beats_leaving_it(surface):
    medium, weight = ParallelMedium(channel(6, 1, 1, 12), surface), normal(4, 4)
    left = DirectMedium(ArrayChannel(hd=dense(medium.matrix(), 1), hd_axes="rt"))
    control = solve(weight, left, power_db=10 * math.log10(6) - 10)
    assert solve(weight, medium, power_db=-10).sum_error < 0.8 * control.sum_error


def test_a_null_subcarrier_carries_nothing():
    medium = DirectMedium(channel(4, 1, 1))
    medium.channel.draw = lambda *_: medium.truth.map(
        lambda own: own * (torch.arange(4) != 2)[:, None, None]
    )
    found = solve(normal(4, 4), medium)
    assert found.precoder.isfinite().all() and not found.precoder[0, 2].any()
    assert int(found.modes) == 3


@pytest.mark.parametrize(("subcarriers", "uses"), SLOTS)
def test_a_trained_layer_is_its_matrices_and_radiates_p_in_each_slot(subcarriers, uses):
    layer = AirLinear(5, 4, channel(subcarriers), power_db=3, budget="per_sample", uses=uses)
    layer, inputs, passes = layer.double(), normal(4000, 5), []
    layer.listeners = [passes.append]
    layer(inputs)
    assert float(passes[0].radiated.detach().abs().square().sum(-1).mean()) == pytest.approx(
        10**0.3
    )
    outputs = layer.eval()(inputs).detach().numpy()
    f1, f2 = (own.detach().numpy() for own in (layer.precoder_matrix(), layer.combiner_matrix()))
    noise = outputs - inputs.numpy() @ (f2 @ dense(layer.medium.matrix(), uses) @ f1).T
    assert (abs(noise) ** 2).sum(1).mean() == pytest.approx(np.linalg.norm(f2) ** 2, rel=0.05)


def test_a_batch_budget_is_for_each_slot_too():
    layer, passes = AirLinear(5, 4, channel(3), power_db=0, uses=2), []
    layer.listeners = [passes.append]
    layer(normal(8, 5))
    assert float(passes[0].radiated.detach().abs().square().sum()) == pytest.approx(6, 1e-5)
    assert layer.power.of_one_use() == pytest.approx(1 / 8)


@pytest.mark.parametrize(("subcarriers", "uses"), SLOTS)
def test_noiseless_feedback_and_probes_give_the_centralized_gradient(subcarriers, uses):
    gradients, inputs = [], normal(6000, 3)
    for distributed in (False, True):
        layer = AirLinear(
            3, 2, channel(subcarriers), noise_db=-math.inf, distributed=distributed, uses=uses
        ).double()
        (layer(inputs) - inputs[:, :2]).abs().square().mean().backward()
        gradients.append((layer.precoder.weight.grad, layer.medium.setting.grad))
    (precoder, phases), (fed_back, probed) = gradients
    torch.testing.assert_close(fed_back, precoder)
    assert (probed - phases).norm() < 0.15 * phases.norm()
    assert layer.power.training_uses == 3 * 6000 * subcarriers * uses
    assert layer.power.control_values == 1 + 6000 * uses


@pytest.mark.parametrize("tunable", [True, False])
def test_pilots_estimate_each_subcarrier_and_are_counted(tunable):
    surface = QuantizedSurface(8)
    surface.tunable = tunable
    exact, noisy = (
        ParallelMedium(channel(64, direct_db=0), surface, [Pilots(1, 0, noise_db)])
        for noise_db in (-math.inf, -20)
    )
    torch.testing.assert_close(exact.matrix(), exact.true_matrix(), atol=1e-3, rtol=0)
    assert exact.pilot_uses == 64 * 2 * (7 if tunable else 1)
    error = float((noisy.matrix() - noisy.true_matrix()).detach().abs().square().mean())
    assert 0.005 < error < 0.012


def exported(model, path, inputs, uses):
    export_links(nn.Sequential(model), path)
    file, rows = np.load(path), np.pad(inputs.numpy(), ((0, 0), (0, 1)))
    outputs = np.zeros((len(rows), len(file["0/output_offset"]) + 1), complex)
    for t, pairs in enumerate(file["0/inputs"]):
        matrix = (file["0/H2"] * file["0/v"][t]) @ file["0/H1"]
        symbols = rows[:, pairs[:, 0]] + 1j * rows[:, pairs[:, 1]] - file["0/input_mean"][t]
        tile = file["0/F2"][t] @ dense(matrix, uses) @ file["0/F1"][t]
        outputs[:, file["0/outputs"][t]] += symbols @ tile.T
    outputs = outputs[:, :-1] + file["0/output_offset"]
    return (outputs.real if file["0/real"] else outputs) + file["0/bias"]


@pytest.mark.parametrize(("subcarriers", "uses"), SLOTS)
@pytest.mark.parametrize("share_surface", [True, False])
def test_tiles_span_slots_folded_sent_and_exported(subcarriers, uses, share_surface, tmp_path):
    torch.manual_seed(0)
    model, rows, slots = (
        nn.Linear(4 * subcarriers * uses, 3),
        torch.randn(3000, 4 * subcarriers * uses),
        subcarriers * uses,
    )
    options = {"power_db": 0, "uses": uses, "share_surface": share_surface}
    folded, sent = (
        convert(model, channel(subcarriers, 1, 1), rows, fold=fold, **options).eval()
        for fold in (True, False)
    )
    expected = exported(folded, tmp_path / "links.npz", rows, uses)
    with torch.no_grad():
        noises = [(own(rows).numpy() - expected) for own in (folded, sent)]
    assert noises[0].var() == pytest.approx(noises[1].var(), rel=0.08)
    assert np.corrcoef(noises[1].ravel(), expected.ravel())[0, 1] == pytest.approx(0, abs=0.04)
    (report,) = link_report(folded, rows).values()
    assert (report.channel_uses, report.energy) == (2 * slots, pytest.approx(2 * slots, 0.02))
    moved = retune(folded, medium=channel(8, 1, 1), noise_db=-80)
    torch.testing.assert_close(moved(rows), model(rows), atol=0.02, rtol=0)
    assert link_report(moved, rows)[""].energy == pytest.approx(2 * 8 * uses, 0.02)


def test_chain_stages_act_on_samples_in_time():
    class Clip(ChainStage):
        def transmit(self, signal, power):
            return signal / signal.abs().clamp(min=0.5)

    layer, passes = AirLinear(3, 2, ParallelMedium(channel(8), None, [Clip()])), []
    layer.listeners = [passes.append]
    layer(normal(2, 3))
    in_time = np.fft.ifft(passes[0].radiated.detach().numpy(), axis=-2, norm="ortho")
    assert abs(in_time).max() == pytest.approx(1, 1e-5)


@pytest.mark.parametrize(("subcarriers", "uses"), SLOTS)
@pytest.mark.parametrize("impairments", [[], [EstimationError(-40)]])
def test_an_adaptive_layer_learns_for_new_wide_channels(subcarriers, uses, impairments, tmp_path):
    medium = ParallelMedium(channel(subcarriers, 1, 1, 16), None, impairments)
    layer = AdaptiveLinear(3, 3, medium, power_db=10, pool=3, uses=uses)
    inputs, weight = normal(256, 3).cfloat(), normal(3, 3, seed=1).cfloat()
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(120):
        optimizer.zero_grad()
        (layer(inputs) - inputs @ weight.T).abs().square().mean().backward()
        optimizer.step()
    layer.eval().medium.redraw(7)
    layer.listeners = [(passes := []).append]
    outputs = layer(inputs).detach()
    assert (outputs - inputs @ weight.T).norm() < 0.2 * outputs.norm()
    assert float(passes[0].radiated.detach().abs().square().mean()) == pytest.approx(10, 0.1)
    assert abs(exported(layer, tmp_path / "a.npz", inputs, uses) - outputs.numpy()).mean() < 0.1


def test_a_converted_layer_adapts_over_the_band():
    torch.manual_seed(0)
    model, rows = nn.Linear(8, 4), torch.randn(256, 8)
    adaptive = adapt(convert(model, channel(4, 1, 1, 16), rows, power_db=30, uses=2), pool=2)
    for own in (adaptive.train(), retune(adaptive, realisation=3).eval()):
        assert (own(rows) - model(rows)).norm() < 0.05 * model(rows).norm()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: AirLinear(2, 2, channel(2), whiten=True), "Remove whiten"),
        (lambda: AirLinear(2, 2, channel(1), uses=2, transceiver="scalar"), "transceiver=scalar"),
        (lambda: AirLinear(2, 2, channel(1), uses=0), "uses=0 must be"),
        (lambda: AirLinear(2, 2, channel(64), uses=65), "the limit is 4,096"),
        (lambda: AirLinear(2, 2, channel(1, 64), uses=2000), "limit of 65,536"),
        (lambda: ParallelMedium(channel(2), ActiveSurface()), "amplifying surface"),
        (lambda: solve([[1]], ParallelMedium(channel(1), ActiveSurface()), uses=2), "amplify"),
        (lambda: solve([[1]], channel(2), solver=AlternatingSolver()), "JointSolver"),
    ],
)
def test_what_cannot_span_slots_is_refused_by_name(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
