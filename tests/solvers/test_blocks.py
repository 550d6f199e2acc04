"""Each closed form against a generic optimiser."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import close, gaussian

from airfc_lightning import CoupledSurface, Realisation, RelaxedSurface, UnitSurface
from airfc_lightning.link.budget import PowerBudget, allocate_power
from airfc_lightning.solvers import alternating
from airfc_lightning.solvers.costs.full import ReducedCost
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.solvers.transceiver import mmse_combiner

WEIGHT = gaussian(3, 2)
tensor = torch.from_numpy


def squared(matrix):
    return float((abs(matrix) ** 2).sum())


def generic_minimum(cost, size, constraints=()):
    """SLSQP over ``size`` complex numbers."""
    limits = [
        {"type": "ineq", "fun": lambda x, rule=rule: rule(x.view(complex))} for rule in constraints
    ]
    start = 0.3 * gaussian(size, seed=7).view(float)
    options = {"ftol": 1e-13, "maxiter": 2000}
    return minimize(
        lambda x: cost(x.view(complex)), start, method="SLSQP", constraints=limits, options=options
    ).fun


def problem_with(surface=None, channel=None):
    return Problem(tensor(WEIGHT)[None], channel, surface, [], True, power=2.0, noise_power=0.5)


@pytest.mark.parametrize("power", [0.05, 100.0])
def test_the_precoder_step_is_optimal_although_its_matrix_is_singular(power):
    downstream = gaussian(3, 4)
    found = (
        PowerBudget(power).best_precoder(tensor(downstream)[None], tensor(WEIGHT)[None])[0].numpy()
    )
    best = generic_minimum(
        lambda f: squared(downstream @ f.reshape(4, 2) - WEIGHT), 8, [lambda f: power - squared(f)]
    )
    assert squared(found) <= power * (1 + 1e-9)
    assert squared(downstream @ found - WEIGHT) == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("noise_power", [0.0, 0.5])
def test_the_combiner_step_is_optimal(noise_power):
    effective = gaussian(4, 1) @ gaussian(1, 2)

    def cost(combiner):
        return squared(combiner.reshape(3, 4) @ effective - WEIGHT) + noise_power * squared(
            combiner
        )

    found = mmse_combiner(tensor(effective), tensor(WEIGHT), noise_power).resolve_conj().numpy()
    assert cost(found) == pytest.approx(generic_minimum(cost, 12), abs=1e-7)


@pytest.mark.parametrize("dense_elements", [0, 256])
@pytest.mark.parametrize("surface", [UnitSurface(), RelaxedSurface()])
def test_the_surface_step_reaches_a_generic_optimisers_minimum(
    surface, dense_elements, monkeypatch
):
    monkeypatch.setattr(alternating, "DENSE_ELEMENTS", dense_elements)
    h1, h2, direct, f1, f2 = (
        gaussian(10, 4),
        gaussian(5, 10),
        gaussian(5, 4),
        gaussian(4, 2),
        gaussian(3, 5),
    )
    f1, f2 = 0.12 * f1, 0.12 * f2

    def cost(reflection):
        return squared(f2 @ (h2 @ np.diag(reflection) @ h1 + direct) @ f1 - 3 * WEIGHT)

    channel = Realisation((tensor(h1), tensor(h2)), tensor(direct))
    problem = Problem(tensor(3 * WEIGHT)[None], channel, surface, [], True, 1.0, 1.0)
    start = surface.setting_for(torch.zeros(10, dtype=torch.float64))
    setting = alternating.improve_surface(problem, tensor(f1)[None], tensor(f2)[None], start, 500)
    # The target is out of reach, so the convex optimum has |v| = 1 and serves both surfaces.
    best = generic_minimum(cost, 10, [lambda v: 1 - abs(v) ** 2])
    assert cost(surface(setting).numpy()) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("shape", [(3, 4), (4, 3), (1, 3)])
def test_the_closed_form_transceiver_is_jointly_optimal(shape):
    matrix, (n_rx, n_tx) = gaussian(*shape), shape

    def cost(both):
        f1, f2 = both[: 2 * n_tx].reshape(n_tx, 2), both[2 * n_tx :].reshape(3, n_rx)
        return squared(f2 @ matrix @ f1 - WEIGHT) + 0.5 * squared(f2)

    best = generic_minimum(cost, 2 * n_tx + 3 * n_rx, [lambda both: 2 - squared(both[: 2 * n_tx])])
    reduced = ReducedCost(problem_with())
    found = np.concatenate(
        [part.resolve_conj().numpy().ravel() for part in reduced.transceiver(tensor(matrix))]
    )
    assert cost(found) == pytest.approx(best, rel=1e-6)
    assert reduced.value(tensor(matrix)) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("surface", [UnitSurface(), RelaxedSurface(), CoupledSurface()])
@pytest.mark.parametrize("sizes", [(3, 5, 4), (4, 5, 3), (3, 4, 2, 5, 3)])
def test_the_reduced_gradient_matches_finite_differences(surface, sizes):
    hops = tuple(tensor(gaussian(after, before)) for before, after in pairwise(sizes))
    problem = problem_with(
        surface, Realisation(hops, tensor(gaussian(sizes[-1], sizes[0], seed=1)))
    )
    reduced = ReducedCost(problem)
    setting = surface.setting_for(torch.randn(sum(sizes[1:-1]), dtype=torch.float64))
    gradient = surface.pull_back(reduced.value_and_gradient(surface(setting))[1], setting)
    step = 1e-6 * torch.randn_like(setting)
    up, down = (reduced.value(problem.matrix(setting + sign * step)) for sign in (1, -1))
    close((gradient * step).sum(), (up - down) / 2)


def test_the_gradient_is_finite_where_eigenvalues_repeat():
    identity = torch.eye(2, dtype=torch.complex128)
    problem = Problem(
        identity[None], Realisation((identity, identity)), UnitSurface(), [], True, 2.0, 0.5
    )
    # f = 2 / (1 + 2|v|²), and each element accounts for half of its slope.
    close(ReducedCost(problem).value_and_gradient(identity.diagonal())[1], [-4 / 9, -4 / 9])


def test_far_below_the_noise_all_power_goes_to_the_first_mode():
    shares = allocate_power(np.array([[2.0, 1.0], [0.0, 0.0]]), np.array([1e-25, 1e-26]))
    assert shares.tolist() == [[1, 0], [0, 0]]
