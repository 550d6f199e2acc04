"""The joint solver on connected and amplifying surfaces, against closed forms and plain NumPy."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from airfc_lightning import (
    ActiveSurface,
    AlternatingSolver,
    ArrayChannel,
    CascadeMedium,
    ConnectedSurface,
    JointSolver,
    ParallelMedium,
    QuantizedSurface,
    RicianChannel,
    solve,
)
from airfc_lightning.errors import InputError
from airfc_lightning.link.transceivers import transceiver_named
from airfc_lightning.physical.impairments import EstimationError
from airfc_lightning.reports.solution_file import write_solution
from airfc_lightning.solvers.fit import fit, fit_transceivers
from airfc_lightning.solvers.objectives import Weighting

RANDOM = np.random.default_rng(0)
QUICK = JointSolver(max_iterations=6)


def gaussian(*shape):
    return RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape)


def energy(matrix):
    return (abs(matrix) ** 2).sum()


WEIGHT, TILES = gaussian(2, 3), torch.from_numpy(gaussian(2, 2, 3))
H1, H2, HD = gaussian(8, 4), gaussian(3, 8), gaussian(3, 4)
R, Q = (root @ root.conj().T for root in (gaussian(3, 5), gaussian(2, 5)))
WEIGHTING = Weighting.of(torch.from_numpy(R), torch.from_numpy(Q))


class OwnAmplifier(QuantizedSurface):
    amplifies, power_db, noise_db = True, 20.0, -10.0


def medium_with(surface, cascade):
    if cascade:
        return CascadeMedium(RicianChannel(4, 3, 8, surfaces=2), surface).double()
    return ParallelMedium(ArrayChannel(H1, H2, HD), surface).double()


def follow(channel, reflection, precoder, stage_noise):
    """H, the stages' noise covariance at the receiver, and what each stage radiates."""
    whole = np.diag(reflection) if reflection.ndim == 1 else block_diag(*reflection)
    through, *hops = (hop.numpy() for hop in channel.hops)
    noise, first, spent = np.zeros((len(through),) * 2), 0, []
    for hop in hops:
        own = slice(first, first := first + len(through))
        theta = whole[own, own]
        noise = theta @ (noise + stage_noise * np.eye(len(theta))) @ theta.conj().T
        signal = theta @ through @ precoder
        spent.append(np.trace(signal @ R @ signal.conj().T + noise).real)
        through, noise = hop @ theta @ through, hop @ noise @ hop.conj().T
    return through + (0 if channel.direct is None else channel.direct.numpy()), noise, spent


@pytest.mark.parametrize("kind", ["full", "diagonal", "scalar"])
@pytest.mark.parametrize(
    ("surface", "cascade"),
    [
        (ConnectedSurface(2), False),
        (ConnectedSurface(), True),
        (ActiveSurface(20, -10), False),
        (ActiveSurface(20, -10), True),
        (ActiveSurface(20, -10, tunable=False), True),
        (OwnAmplifier(2), False),
    ],
)
def test_errors_and_budgets_are_those_of_the_returned_settings(surface, cascade, kind):
    medium, transceiver = medium_with(surface, cascade), transceiver_named(kind)
    found = fit(TILES, medium, 10.0, 0.5, QUICK, WEIGHTING, transceiver=transceiver)
    for tile, weight in enumerate(TILES.numpy()):
        f1, f2, v = (
            own[tile].numpy() for own in (found.precoder, found.combiner, found.reflection)
        )
        matrix, noise, spent = follow(medium.truth, v, f1, 0.1 * surface.amplifies)
        noise_error = np.trace(f2 @ (noise + 0.5 * np.eye(3)) @ f2.conj().T).real
        assert found.weight_error[tile] == pytest.approx(energy(f2 @ matrix @ f1 - weight), 1e-6)
        assert found.noise_error[tile] == pytest.approx(noise_error, 1e-6)
        assert np.trace(f1 @ R @ f1.conj().T).real == pytest.approx(10, 1e-4)
        if surface.amplifies:
            assert spent == pytest.approx([100] * (1 + cascade), 1e-4)
            assert found.stage_power[tile].tolist() == pytest.approx(spent, 1e-4)
            # F2 is the best of its kind: the weighted cost has no slope along its free entries.
            heard = matrix @ f1
            slope = Q @ ((f2 @ heard - weight) @ R @ heard.conj().T + f2 @ noise + 0.5 * f2)
            free = {"full": slope, "diagonal": np.diag(slope), "scalar": np.trace(slope)}[kind]
            assert energy(free) < 1e-9 * energy(Q @ weight @ R @ heard.conj().T)
        else:
            assert found.stage_power.numel() == 0
            np.testing.assert_allclose(v, v.swapaxes(1, 2), atol=1e-12)
            assert abs(v @ v.conj().swapaxes(1, 2) - np.eye(v.shape[-1])).max() < 1e-12


@pytest.mark.parametrize("kind", ["full", "scalar"])
def test_groups_of_one_are_the_unit_surface(kind):
    channel = ArrayChannel(H1, H2, HD)
    unit, connected = (
        solve(WEIGHT, medium, solver=QUICK, transceiver=kind)
        for medium in (channel, ParallelMedium(channel, ConnectedSurface(1)))
    )
    np.testing.assert_allclose(connected.reflection.flatten(1), unit.reflection, atol=1e-4)
    np.testing.assert_allclose(connected.sum_error, unit.sum_error, rtol=1e-4)


@pytest.mark.parametrize("group", [1, 2, 4, 8])
def test_one_antenna_at_each_end_reaches_the_sum_of_the_groups_norms(group):
    medium = ParallelMedium(ArrayChannel(H1[:, :1], H2[:1]), ConnectedSurface(group))
    theta = block_diag(*solve([[1.0]], medium).reflection[0].numpy())
    norms = [np.linalg.norm(own.reshape(-1, group), axis=1) for own in (H1[:, 0], H2[0])]
    assert abs(H2[0] @ theta @ H1[:, 0]) == pytest.approx(norms[0] @ norms[1], 1e-3)


def test_one_antenna_at_each_end_reaches_an_amplifiers_best_snr():
    medium = ParallelMedium(ArrayChannel(H1[:, :1], H2[:1]), ActiveSurface(5, 0))
    into, out = 10 * abs(H1[:, 0]) ** 2, abs(H2[0]) ** 2
    # With the budget in the denominator, the SNR is a Rayleigh quotient in v.
    snr = (into * out / (out + (into + 1) / 10**0.5)).sum()
    assert solve([[1.0]], medium).sum_error.item() == pytest.approx(1 / (1 + snr), 1e-3)


@pytest.mark.parametrize("kind", ["full", "diagonal"])
def test_units_do_not_matter(kind):
    plain = ParallelMedium(ArrayChannel(H1, H2), ActiveSurface(10, 0))
    tiny = ParallelMedium(ArrayChannel(1e-6 * H1, 1e-4 * H2), ActiveSurface(-40, -140))
    options = {"solver": QUICK, "transceiver": kind}
    expected = solve(WEIGHT, plain, power_db=10, noise_db=0, **options)
    found = solve(1e3 * WEIGHT, tiny, power_db=-10, noise_db=-130, **options)
    np.testing.assert_allclose(found.sum_error, 1e6 * expected.sum_error, rtol=1e-3)


@pytest.mark.parametrize("noise_db", [0, -math.inf])
def test_a_tile_of_zeros_and_inference_mode_do_no_harm(noise_db):
    medium, noise_power = medium_with(ActiveSurface(), True), 10 ** (noise_db / 10)
    with torch.inference_mode():
        tiles = torch.stack([TILES[0], 0 * TILES[0]])
        found = fit_transceivers(tiles, medium, 10.0, noise_power, QUICK, Weighting())
    errors = found[2] + found[3]
    assert errors[0] < (0.5 if noise_power else 1e-12) * energy(TILES[0])
    assert errors[1] == 0


@dataclass(frozen=True, kw_only=True)
class OwnSearch(JointSolver):
    def search(self, problem, setting, history):
        raise AssertionError("It should have been refused.")


@pytest.mark.parametrize("solver", [AlternatingSolver(), OwnSearch()])
@pytest.mark.parametrize("surface", [ConnectedSurface(2), ActiveSurface(tunable=False)])
def test_other_solvers_refuse(solver, surface):
    medium = medium_with(surface, False)
    with pytest.raises(InputError, match="Use JointSolver"):
        solver.check_link(medium)
    with pytest.raises(InputError, match=type(surface).__name__):
        solve(WEIGHT, medium, solver=solver)


@pytest.mark.parametrize(
    ("surface", "names"),
    [(ConnectedSurface(2), {"Theta"}), (ActiveSurface(), {"v", "stage_power"})],
)
def test_a_file_names_what_the_surface_is_set_to(surface, names, tmp_path):
    medium = medium_with(surface, False)
    found = solve(WEIGHT, medium, solver=QUICK)
    write_solution(tmp_path / "own.npz", found, [medium.truth], {}, surface.symbol)
    with np.load(tmp_path / "own.npz") as file:
        assert set(file) & {"v", "Theta", "stage_power"} == names
        np.testing.assert_array_equal(file[surface.symbol], found.reflection)


def test_on_the_true_channel_a_stage_scales_itself_again_and_the_receiver_undoes_it():
    medium = ParallelMedium(ArrayChannel(H1, H2), ActiveSurface(20, -10), [EstimationError(-5)])
    found = fit(TILES[:1], medium.double(), 10.0, 0.5, QUICK, WEIGHTING)
    f1, f2, v = (own[0].numpy() for own in (found.precoder, found.combiner, found.reflection))
    assert follow(medium.estimate, v, f1, 0.1)[2] == pytest.approx([100], 1e-4)
    change = (100 / follow(medium.truth, v, f1, 0.1)[2][0]) ** 0.5
    assert abs(change - 1) > 0.01
    matrix, noise, _ = follow(medium.truth, v * change, f1, 0.1)
    f2 = f2 / change
    noise_error = np.trace(f2 @ (noise + 0.5 * np.eye(3)) @ f2.conj().T).real
    assert found.noise_error.item() == pytest.approx(noise_error, 1e-4)
    assert found.weight_error.item() == pytest.approx(energy(f2 @ matrix @ f1 - TILES[0].numpy()))
