"""The solver for several transmitters, against a closed form and a general optimiser."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.linalg import block_diag, sqrtm
from scipy.optimize import minimize
from scipy.special import erfc
from support import close, gaussian

import airfc_lightning as air
from airfc_lightning import Transmitter

UNEQUAL = [Transmitter(3, 1, power_share=3), Transmitter(1, 2)]


def direct(matrix, *impairments):
    return air.DirectMedium(air.ArrayChannel(hd=matrix), None, impairments)


def least_error_of_a_sum(amplitudes, noise):
    """Cao, Zhu, Xu and Huang: the n weakest send at full power, and the others invert."""
    weakest = np.sort(amplitudes)
    scales = np.cumsum(weakest) / (np.cumsum(weakest**2) + noise)
    return min((np.maximum(1 - a * weakest, 0) ** 2).sum() + a**2 * noise for a in scales)


@example(16, 10, 20, 27)  # A device starts at its budget, and must back off.
@given(st.integers(2, 12), st.integers(-20, 50), st.sampled_from([0, 40]), st.integers(0, 99))
def test_a_sum_has_the_error_of_the_closed_form(count, power_db, spread_db, seed):
    gains = gaussian(1, count, seed=seed) * np.logspace(0, -spread_db / 20, count)
    found = air.solve(np.ones((1, count)), direct(gains), power_db=power_db, transmitters=count)
    share = 10 ** (power_db / 10) / count
    least = least_error_of_a_sum(abs(gains[0]) * share**0.5, 1.0)
    assert float(found.sum_error) == pytest.approx(least, rel=1e-3)
    assert found.transmitter_power.max() == pytest.approx(share, rel=1e-3)


def least_by_slsqp(weight, matrix_of, elements, blocks, budgets, covariance):
    """The best of several starts on all of F1, F2 and the phases, under explicit constraints."""
    root = sqrtm(covariance)
    shapes = [*blocks, (len(weight), len(matrix_of(np.zeros(elements))))]
    ends = np.cumsum([2 * np.prod(shape) for shape in shapes])

    def parts(point):
        *pieces, phases = np.split(point, ends)
        *own, combiner = (p.view(complex).reshape(s) for p, s in zip(pieces, shapes, strict=True))
        return block_diag(*own), combiner, phases

    def error(point):
        precoder, combiner, phases = parts(point)
        residual = (combiner @ matrix_of(phases) @ precoder - weight) @ root
        return np.linalg.norm(residual) ** 2 + np.linalg.norm(combiner) ** 2

    def unspent(point):
        rows = np.split(parts(point)[0] @ root, np.cumsum([shape[0] for shape in blocks])[:-1])
        return budgets - np.array([np.linalg.norm(own) ** 2 for own in rows])

    limits, options = {"type": "ineq", "fun": unspent}, {"maxiter": 300, "ftol": 1e-8}
    starts = np.random.default_rng(0).normal(size=(3, ends[-1] + elements)) / 2
    runs = [minimize(error, own, constraints=limits, options=options) for own in starts]
    return min(run.fun for run in runs if unspent(run.x).min() > -1e-5)


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize(
    ("devices", "blocks", "shares"),
    [(2, [(2, 2), (2, 2)], [0.5, 0.5]), (UNEQUAL, [(1, 3), (2, 1)], [0.75, 0.25])],
)
def test_a_general_optimiser_finds_the_same_error(devices, blocks, shares, is_correlated):
    weight, matrix = gaussian(2, 4), gaussian(2, sum(rows for rows, _ in blocks), seed=1)
    mixing = gaussian(4, 5) if is_correlated else np.eye(4)
    covariance = mixing @ mixing.conj().T
    found = air.solve(weight, direct(matrix), covariance=covariance, transmitters=devices)
    precoder, combiner, root = (
        found.precoder[0].numpy(),
        found.combiner[0].numpy(),
        sqrtm(covariance),
    )
    error = np.linalg.norm((combiner @ matrix @ precoder - weight) @ root) ** 2
    least = least_by_slsqp(weight, lambda _: matrix, 0, blocks, 10 * np.array(shares), covariance)
    assert error + np.linalg.norm(combiner) ** 2 == pytest.approx(least, rel=1e-3)

    assert not precoder[block_diag(*map(np.ones, blocks)) == 0].any()
    spent = [np.linalg.norm(own) ** 2 for own in np.split(precoder @ root, [blocks[0][0]])]
    close(found.transmitter_power[0], spent)
    assert all(own <= 10 * share * (1 + 1e-6) for own, share in zip(spent, shares, strict=True))


@pytest.mark.parametrize("strength", [0, 0.15])
def test_a_general_optimiser_finds_no_better_surface_with_or_without_coupling(strength):
    weight, first, second = gaussian(2, 2), gaussian(3, 2), gaussian(2, 3)
    coupling = strength * (gaussian(3, 3) + gaussian(3, 3).T)
    solver = air.JointSolver(restarts=3, tolerance=1e-7)
    channel = air.ArrayChannel(first, second, g=coupling)
    found = air.solve(weight, channel, solver=solver, transmitters=2)

    def matrix_of(phases):
        return second @ np.linalg.solve(np.diag(np.exp(-1j * phases)) - coupling, first)

    least = least_by_slsqp(weight, matrix_of, 3, [(1, 1)] * 2, 5, np.eye(2))
    assert float(found.sum_error) == pytest.approx(least, rel=1e-3)


def test_one_transmitter_does_better_and_shannons_limit_lies_below_both():
    channel = air.RicianChannel(4, 4, 8, k_db=0, transmitters=2)
    one, two = (air.solve(gaussian(4, 4), channel, power_db=0, transmitters=k) for k in (1, 2))
    assert two.shannon_limit < two.sum_error and one.sum_error < two.sum_error
    assert one.transmitter_power.numel() == 0


def test_each_device_has_its_budget_over_all_subcarriers_and_uses():
    band = {"subcarriers": 3, "delay_spread_s": 5e-7}
    channel, weight = air.RicianChannel(3, 1, k_db=0, transmitters=[1, 2], **band), gaussian(3, 4)
    medium = air.DirectMedium(channel)
    found = air.solve(weight, medium, uses=2, transmitters=UNEQUAL)
    precoder, combiner = found.precoder[0].numpy(), found.combiner[0].numpy()
    by_slot = precoder.reshape(6, 3, 4)
    assert not by_slot[:, :1, 3:].any() and not by_slot[:, 1:, :3].any()
    spent = [np.linalg.norm(own) ** 2 / 6 for own in (by_slot[:, :1], by_slot[:, 1:])]
    assert spent == pytest.approx([7.5, 2.5], rel=1e-3)
    close(found.transmitter_power[0], spent)
    whole = block_diag(*list(medium.truth.direct.numpy()) * 2)
    error = np.linalg.norm(combiner @ whole @ precoder - weight) ** 2
    assert float(found.weight_error) == pytest.approx(error, rel=1e-4)
    assert found.sum_error < 0.2 * np.linalg.norm(weight) ** 2


@pytest.mark.parametrize("gain_db", [-120, 0, 60])
def test_without_noise_enough_antennas_are_exact_in_any_units(gain_db):
    weight, medium = gaussian(2, 8), direct(gaussian(2, 8, seed=1) * 10 ** (gain_db / 20))
    found = air.solve(weight, medium, noise_db=-np.inf, transmitters=4)
    assert found.sum_error < 1e-6 * np.linalg.norm(weight) ** 2


def test_a_device_that_nothing_hears_or_needs_spoils_no_other():
    found = air.solve(np.array([[1, 1, 0]]), direct(np.array([[1, 0, 1j]])), transmitters=3)
    assert float(found.sum_error) == pytest.approx(1 + 1 / (1 + 10 / 3), rel=1e-3)
    assert torch.isfinite(found.precoder).all()


def test_the_reported_error_holds_the_faults():
    def error(*faults):
        medium = direct(np.ones((1, 4)), *faults)
        return float(air.solve(np.ones((1, 4)), medium, power_db=60, transmitters=4).sum_error)

    assert error() < 1e-4
    assert error(air.Silence([2])) == pytest.approx(1, rel=0.05)
    turned = 4 * 2 * (1 - np.exp(-(np.radians(30) ** 2) / 2))
    assert error(air.SyncError(30)) == pytest.approx(turned, rel=0.1)


def test_the_reported_error_holds_each_devices_own_amplifier():
    devices = [Transmitter(1, 1, power_share=99), Transmitter(1, 1)]
    medium = direct(np.eye(2), air.Amplifier(0, smoothness=100))
    found = air.solve(np.eye(2), medium, power_db=80, transmitters=devices)
    # Both are clipped at their own root mean power: E (r − 1)₊² of a Rayleigh amplitude, twice.
    clipped = np.exp(-1) - np.sqrt(np.pi) * erfc(1)
    assert float(found.sum_error) == pytest.approx(2 * clipped, rel=0.15)
