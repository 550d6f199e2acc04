import math
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
import torch
from support import gaussian

from airfc_lightning import (
    AlternatingSolver,
    ArrayChannel,
    CascadeMedium,
    CoupledSurface,
    DirectMedium,
    JointSolver,
    ParallelMedium,
    QuantizedSurface,
    RelaxedSurface,
    RicianChannel,
    UnitSurface,
    solve,
)
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.errors import InputError
from airfc_lightning.link.transceivers import transceiver_named
from airfc_lightning.solvers.costs.by_transceiver import cost_class
from airfc_lightning.solvers.fit import fit
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import Problem

small_kinds = pytest.mark.parametrize("kind", ["scalar", "diagonal"])
QUICK = JointSolver(max_iterations=25)


def normal(*shape, seed=0):
    return np.asarray(gaussian(*shape, seed=seed)).astype(complex)


def positive(size, seed):
    factor = normal(size, size + 2, seed=seed)
    return factor @ factor.conj().T


WEIGHT, R, Q = normal(3, 4), positive(4, 1), positive(3, 2)
H1, H2, HD = normal(12, 5, seed=3), normal(4, 12, seed=4), normal(4, 5, seed=5)


def task_error(f1, f2, matrix, weight=WEIGHT):
    error = f2 @ matrix @ f1 - weight
    return np.trace(Q @ (error @ R @ error.conj().T + f2 @ f2.conj().T)).real


def ends(solution, index=0):
    return (end[index].resolve_conj().numpy() for end in (solution.precoder, solution.combiner))


@pytest.mark.parametrize(
    "surface",
    [UnitSurface(), RelaxedSurface(), CoupledSurface(), QuantizedSurface(1), UnitSurface(False)],
    ids=["unit", "relaxed", "coupled", "one bit", "fixed"],
)
def test_diagonal_lies_between_scalar_and_full_and_each_keeps_its_form_and_budget(surface):
    medium = ParallelMedium(ArrayChannel(H1, H2, HD), surface)
    errors = []
    for kind in ("full", "diagonal", "scalar"):
        found = solve(WEIGHT, medium, solver=QUICK, covariance=R, sensitivity=Q, transceiver=kind)
        f1, f2 = ends(found)
        errors.append(task_error(f1, f2, H2 * found.reflection[0].numpy() @ H1 + HD))
        assert np.trace(f1 @ R @ f1.conj().T).real == pytest.approx(10)
        assert errors[-1] == pytest.approx(found.histories[0].costs[-1], rel=1e-2)
        for end in (f1, f2) if kind != "full" else ():
            assert not (end * (1 - np.eye(*end.shape))).any()
            assert (end.diagonal() == end[0, 0]).all() == (kind == "scalar")
    assert errors[0] < errors[1] < errors[2]


@pytest.mark.parametrize(("kind", "sizes"), [("scalar", (1, 1)), ("diagonal", (4, 3))])
def test_without_a_surface_the_gains_are_those_a_general_optimiser_finds(kind, sizes):
    matrix = HD + 3 * np.pad(WEIGHT, ((0, 1), (0, 1)))

    def error(point):
        gains = point[::2] + 1j * point[1::2]
        f1, f2 = np.eye(5, 4) * gains[: sizes[0]], gains[sizes[0] :, None] * np.eye(3, 4)
        return task_error(f1 * math.sqrt(10 / np.trace(f1 @ R @ f1.conj().T).real), f2, matrix)

    best = scipy.optimize.minimize(error, np.full(2 * sum(sizes), 0.3)).fun
    medium = DirectMedium(ArrayChannel(H1, H2, matrix))
    found = solve(WEIGHT, medium, covariance=R, sensitivity=Q, transceiver=kind)
    assert task_error(*ends(found), matrix) == pytest.approx(best, rel=1e-4)


@small_kinds
def test_the_gradient_matches_finite_differences_for_tiles_on_a_cascade(kind):
    hops = [H1, normal(12, 12, seed=6), H2]
    problem = Problem(
        weight=torch.tensor(normal(2, 3, 4)),
        channel=Realisation(tuple(map(torch.tensor, hops)), torch.tensor(HD)),
        surface=UnitSurface(),
        starts=[],
        tunable=True,
        power=0.1,
        noise_power=1.0,
        transceiver=transceiver_named(kind),
        weighting=Weighting.of(torch.tensor(R), torch.tensor(Q)),
    )
    cost = cost_class(problem)(problem)
    point, step = torch.tensor(normal(24, seed=7)), 1e-4 * torch.tensor(normal(24, seed=8))
    for _ in range(5):
        cost.transceiver(problem.channel.matrix(point))
    slope = float((cost.value_and_gradient(point)[1].conj() * step).real.sum())
    ahead, behind = (cost.value(problem.channel.matrix(point + s)) for s in (step, -step))
    assert (ahead - behind) / 2 == pytest.approx(slope, rel=1e-2)


@small_kinds
@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_a_noiseless_fit_stops_at_rounding_in_any_units(kind, unit):
    channel = ArrayChannel(unit * normal(60, 4, seed=1), unit * normal(3, 60, seed=2))
    found = solve(WEIGHT / unit, channel, noise_db=-math.inf, transceiver=kind)
    assert found.sum_error < 1e-12 * (abs(WEIGHT / unit) ** 2).sum()
    assert found.histories[0].stop == "converged"
    assert len(found.histories[0].costs) < 200


@small_kinds
def test_tiles_share_a_surface_and_a_tile_of_zeros_costs_nothing(kind):
    tiles = torch.tensor(np.stack([WEIGHT, 0 * WEIGHT, 2j * WEIGHT]))
    medium = ParallelMedium(ArrayChannel(H1, H2))
    found = fit(tiles, medium, 10.0, 1.0, QUICK, Weighting(), transceiver=transceiver_named(kind))
    first = float(found.sum_error[0])
    assert 0 < first < (abs(WEIGHT) ** 2).sum() / 2
    assert found.sum_error.tolist() == pytest.approx([first, 0, 4 * first], rel=1e-3)


@pytest.mark.parametrize("medium_class", [ParallelMedium, CascadeMedium])
def test_no_single_flip_improves_a_one_bit_surface(medium_class):
    channel = RicianChannel(4, 3, 24, surfaces=3, k_db=0)
    medium = medium_class(channel, QuantizedSurface(1))
    found = solve(WEIGHT, medium, solver=QUICK, transceiver="scalar")
    medium.double().advance(0, coherence=1)
    flipped = medium.truth.matrix(found.reflection * (1 - 2 * torch.eye(24))).numpy()
    matched = abs((flipped.conj() * WEIGHT).sum((1, 2))) ** 2
    errors = (abs(WEIGHT) ** 2).sum() - matched / ((abs(flipped) ** 2).sum((1, 2)) + 3 * 4 / 10)
    assert errors.min() >= float(found.sum_error)


def test_a_strong_line_of_sight_does_not_stall_the_search():
    weight, solver = normal(8, 8), JointSolver(max_iterations=120)
    channel = RicianChannel(8, 8, 400, k_db=20)
    found = solve(weight, channel, noise_db=-math.inf, solver=solver, transceiver="scalar")
    assert found.sum_error < 1e-6 * (abs(weight) ** 2).sum()
    assert len(found.histories[0].costs) <= 121


@dataclass(frozen=True, kw_only=True)
class OwnCheck(JointSolver):
    def check(self, channel, tunable):
        super().check(channel, tunable)


@dataclass(frozen=True, kw_only=True)
class OwnSearch(JointSolver):
    def search(self, problem, setting, history):
        return AlternatingSolver(max_iterations=2).search(problem, setting, history)


@pytest.mark.parametrize("solver_class", [AlternatingSolver, OwnCheck, OwnSearch])
def test_a_solver_of_full_matrices_serves_them_and_refuses_the_rest(solver_class):
    channel, solver = ArrayChannel(H1, H2), solver_class(max_iterations=2)
    assert solve(WEIGHT, channel, solver=solver).sum_error < (abs(WEIGHT) ** 2).sum()
    with pytest.raises(InputError, match=r"transceiver=scalar\. Use JointSolver"):
        solve(WEIGHT, channel, solver=solver, transceiver="scalar")


def test_a_layer_larger_than_the_arrays_is_refused():
    with pytest.raises(InputError, match="needs an antenna for each"):
        solve(normal(5, 5), ArrayChannel(H1, H2), transceiver="diagonal")
