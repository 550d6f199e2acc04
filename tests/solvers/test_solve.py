import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, gaussian

from airfc_lightning import (
    AlternatingSolver,
    ArrayChannel,
    CascadeMedium,
    CoupledSurface,
    DirectMedium,
    EstimationError,
    JointSolver,
    ParallelMedium,
    QuantizedSurface,
    RelaxedSurface,
    RicianChannel,
    UnitSurface,
    solve,
)
from airfc_lightning.errors import InputError

both_solvers = pytest.mark.parametrize(
    "solver",
    [AlternatingSolver(max_iterations=40), JointSolver(max_iterations=40)],
    ids=["alternating", "joint"],
)
SIZE = st.integers(1, 5)
CLOSED_FORM = JointSolver(max_iterations=0)


def squared(matrix):
    return (abs(np.asarray(matrix)) ** 2).sum()


def parts(solution, index=0):
    return (
        part[index].resolve_conj().numpy()
        for part in (solution.precoder, solution.reflection, solution.combiner)
    )


@both_solvers
@given(
    st.tuples(SIZE, SIZE, SIZE, SIZE, SIZE),
    st.sampled_from([UnitSurface(), RelaxedSurface()]),
    st.sampled_from([-60, -10, 10, 60]),
    st.sampled_from([0, -math.inf]),
    st.booleans(),
)
def test_a_solution_is_legal_descends_and_reports_its_true_errors(
    solver, sizes, surface, power_db, noise_db, direct
):
    n_out, n_in, n_tx, n_rx, elements = sizes
    weight, h1, h2 = (
        gaussian(n_out, n_in),
        gaussian(elements, n_tx),
        gaussian(n_rx, elements, seed=1),
    )
    hd = gaussian(n_rx, n_tx, seed=2) * direct
    medium = ParallelMedium(ArrayChannel(h1, h2, hd if direct else None), surface)
    solution = solve(weight, medium, power_db=power_db, noise_db=noise_db, solver=solver)
    f1, v, f2 = parts(solution)
    assert squared(f1) <= 10 ** (power_db / 10) * (1 + 1e-9)
    assert (abs(v) <= 1 + 1e-12).all() and (
        isinstance(surface, RelaxedSurface) or np.allclose(abs(v), 1)
    )
    slack = 1e-9 * squared(weight)
    mismatch = squared(f2 @ (h2 * v @ h1 + hd) @ f1 - weight)
    assert float(solution.weight_error) == pytest.approx(mismatch, abs=slack)
    assert float(solution.noise_error) == pytest.approx(10 ** (noise_db / 10) * squared(f2))
    costs = solution.histories[0].costs
    assert (np.diff(costs) <= slack).all()
    assert costs[-1] == pytest.approx(float(solution.sum_error), abs=slack, rel=1e-6)


@both_solvers
@given(st.integers(1, 3), st.sampled_from([0, -math.inf]), st.integers(0, 50))
def test_pure_line_of_sight_cannot_beat_the_rank_floor(solver, surfaces, noise_db, seed):
    weight, channel = gaussian(5, 6), RicianChannel(8, 7, 12, surfaces, k_db=math.inf, seed=seed)
    floor = squared(scipy.linalg.svdvals(weight)[surfaces:])
    error = float(solve(weight, channel, power_db=40, noise_db=noise_db, solver=solver).sum_error)
    assert floor * (1 - 1e-6) <= error <= floor * 1.25


@both_solvers
@given(st.integers(-8, 8), st.integers(-6, 6))
def test_errors_do_not_depend_on_units(solver, hop_exponent, weight_exponent):
    h1, h2, weight = gaussian(8, 4), gaussian(5, 8), gaussian(3, 4)
    plain = solve(weight, ArrayChannel(h1, h2), solver=solver)
    channel = ArrayChannel(h1 * 10.0**hop_exponent, h2 * 10.0**hop_exponent)
    scaled = solve(
        weight * 10.0**weight_exponent, channel, noise_db=40 * hop_exponent, solver=solver
    )
    close(scaled.sum_error, plain.sum_error * 100.0**weight_exponent, 1e-5)


@given(st.integers(0, 100))
def test_the_joint_error_does_not_depend_on_any_basis(seed):
    a, b, c, d = (np.linalg.qr(gaussian(4, 4, seed=seed + n))[0] for n in range(4))
    h1, h2, weight = gaussian(8, 4), gaussian(4, 8), gaussian(4, 4)
    solver = JointSolver(max_iterations=8)
    turned = solve(a @ weight @ b, ArrayChannel(h1 @ c, d @ h2), solver=solver)
    close(turned.sum_error, solve(weight, ArrayChannel(h1, h2), solver=solver).sum_error, 1e-6)


@both_solvers
@pytest.mark.parametrize(
    "weight", [gaussian(2, 4).real, gaussian(4, 1) @ gaussian(1, 3), np.eye(4), np.zeros((3, 3))]
)
def test_a_full_rank_link_computes_any_weight(solver, weight):
    channel = RicianChannel(4, 4, 12, k_db=0)
    assert solve(weight, channel, noise_db=-math.inf, solver=solver).sum_error <= 1e-18
    assert solve(weight, channel, power_db=50, solver=solver).sum_error <= 1e-3 * squared(weight)


def test_the_joint_solver_beats_algorithm_1_and_its_own_start():
    weight, channel = gaussian(12, 12), RicianChannel(12, 12, 30)
    joint, paper, start = (
        solve(weight, channel, solver=solver, realisations=3).sum_error
        for solver in (JointSolver(), AlternatingSolver(), CLOSED_FORM)
    )
    assert (joint < 0.95 * paper).all() and (joint < 0.9 * start).all()


def test_the_default_stop_gets_past_the_plateau_at_high_k():
    weight, channel = (
        gaussian(16, 16) * 0.85 ** np.arange(16),
        RicianChannel(16, 16, 40, 3, k_db=30),
    )
    default = solve(weight, channel, realisations=3).sum_error.mean()
    tight = solve(weight, channel, realisations=3, solver=JointSolver(tolerance=1e-6, restarts=2))
    assert default <= 1.03 * tight.sum_error.mean()


def test_warm_starts_and_restarts_never_do_worse():
    weight, channel = gaussian(6, 6), RicianChannel(6, 6, 16)
    first = solve(weight, channel, power_db=-20, realisations=3)
    warm = solve(
        weight,
        channel,
        power_db=-20,
        realisations=3,
        start=first.setting,
        solver=JointSolver(max_iterations=2),
    )
    again = solve(weight, channel, power_db=-20, realisations=3, solver=JointSolver(restarts=4))
    assert (warm.sum_error <= first.sum_error * (1 + 1e-12)).all()
    assert (again.sum_error <= first.sum_error).all() and (again.sum_error < first.sum_error).any()


@both_solvers
def test_no_single_flip_improves_a_one_bit_solution(solver):
    weight, h1, h2 = gaussian(3, 3), gaussian(6, 3), gaussian(3, 6)
    solution = solve(
        weight, ParallelMedium(ArrayChannel(h1, h2), QuantizedSurface(1)), solver=solver
    )
    assert np.allclose(abs(solution.reflection.real), 1)
    signs = np.array(list(itertools.product([1, -1], repeat=6)))
    every = ArrayChannel(signs[:, :, None] * h1, h2, realisation_axis="first")
    errors = solve(weight, ParallelMedium(every, UnitSurface(tunable=False))).sum_error
    flips = (signs != solution.reflection.real.round().numpy()).sum(1)
    close(solution.sum_error, errors[flips == 0], 1e-9)
    assert solution.sum_error <= errors[flips == 1].min()


@pytest.mark.parametrize("surface", [CoupledSurface(), QuantizedSurface(2), RelaxedSurface()])
@pytest.mark.parametrize("kind", [ParallelMedium, CascadeMedium])
def test_the_joint_solver_serves_every_medium_and_surface_under_inference_mode(kind, surface):
    with torch.inference_mode():
        medium = kind(RicianChannel(4, 4, 12, 2, direct_db=-10), surface)
        solution = solve(gaussian(4, 4), medium)
    assert solution.sum_error < 0.9 * solution.histories[0].costs[0]


@both_solvers
def test_plain_mimo_reaches_the_closed_form(solver):
    medium = DirectMedium(ArrayChannel(np.ones((1, 3)), np.ones((3, 1)), np.eye(3)))
    close(solve(np.eye(3), medium, solver=solver).sum_error, [3 / (1 + 10 / 3)], 1e-4)


def test_errors_are_those_on_the_true_channel():
    weight, channel = gaussian(4, 4), RicianChannel(4, 4, 12)
    solution = solve(weight, ParallelMedium(channel, None, [EstimationError(-10)]), power_db=30)
    assert solution.sum_error > 10 * solution.histories[0].costs[-1]


def test_weighted_objectives_minimise_the_weighted_error_within_the_true_power():
    weight, h1, h2 = gaussian(4, 4), gaussian(8, 4), gaussian(4, 8)
    mixing, probes = gaussian(4, 4, seed=1) * [3, 1, 0.1, 0], gaussian(2, 4, seed=2)
    covariance, sensitivity = mixing @ mixing.conj().T, probes.conj().T @ probes
    costs = []
    for weighting in (None, sensitivity.conj(), sensitivity):
        f1, v, f2 = parts(
            solve(
                weight,
                ArrayChannel(h1, h2),
                power_db=-10,
                covariance=covariance,
                sensitivity=weighting,
            )
        )
        assert squared(f1 @ mixing) == pytest.approx(0.1, rel=1e-3)
        costs.append(
            squared(probes @ (f2 @ (h2 * v) @ h1 @ f1 - weight) @ mixing) + squared(probes @ f2)
        )
    assert costs[2] < 0.95 * min(costs[:2])


def test_what_cannot_be_solved_is_refused():
    with pytest.raises(InputError, match="JointSolver"):
        solve(np.eye(2), CascadeMedium(RicianChannel(2, 2, 4, 2)), solver=AlternatingSolver())
    with pytest.raises(InputError, match="NaN"):
        solve([[math.nan]], RicianChannel(2, 2))


def test_the_present_realisation_can_be_asked_for():
    medium, weight = ParallelMedium(RicianChannel(4, 4, 8)), gaussian(3, 3)
    each = solve(weight, medium, realisations=4).sum_error
    medium.redraw(3)
    assert solve(weight, medium).sum_error == each[0] != each[3]
    assert solve(weight, medium, realisations="present").sum_error.item() == pytest.approx(
        each[3].item(), 1e-4
    )
    with pytest.raises(InputError, match="'present'"):
        solve(weight, medium, realisations="now")
