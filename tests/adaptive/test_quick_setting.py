"""The short ways to set a link give what the long way does."""

import math

import pytest
import torch
from support import close, signal

import airfc_lightning as air
from airfc_lightning import AdaptiveLinear, JointSolver, ParallelMedium, RicianChannel
from airfc_lightning.solvers.costs.full import ReducedCost
from airfc_lightning.solvers.costs.single_precision import ROUNDING, SinglePrecisionCost
from airfc_lightning.solvers.fit import fit, fit_surface
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import Problem

CHANNEL = RicianChannel(5, 4, 12, surfaces=2, k_db=-math.inf)
IDENTITY = torch.eye(4, dtype=torch.complex128)[None]


def problem_on(medium, power):
    setting = medium.setting.detach().double()
    return Problem.on(medium, IDENTITY, power, 1.0, Weighting(), starts=[setting], tunable=True)


@pytest.mark.parametrize("antennas", [(6, 4), (4, 6), (5, 5)])
@pytest.mark.parametrize(
    ("power", "options"),
    [
        (0.003, {"k_db": 0}),
        (1.0, {"k_db": 0, "direct_db": 10}),
        (1e20, {"k_db": 0, "gain_db": -200, "direct_db": 0}),
        # The scatter's modes deserve power, and are below the rounding of the line of sight's.
        (1e9, {"k_db": 80}),
        (1e3, {"k_db": 40}),
    ],
)
def test_single_precision_gives_the_cost_and_its_gradient(antennas, power, options):
    problem = problem_on(ParallelMedium(RicianChannel(*antennas, 12, **options)), power)
    reflection = problem.surface(problem.starts[0])
    value, gradient = SinglePrecisionCost(problem).value_and_gradient(reflection)
    exact, exact_gradient = ReducedCost(problem).value_and_gradient(reflection)
    assert value == pytest.approx(exact, rel=ROUNDING)
    assert (gradient - exact_gradient).norm() < 1e-3 * exact_gradient.norm()


class Still(JointSolver):
    def search(self, problem, setting, history):
        return *super().search(problem, setting, history)[:2], 0 * setting


@pytest.mark.parametrize(
    ("medium", "solver", "noise"),
    [
        *(
            (ParallelMedium(CHANNEL), solver, 1.0)
            for solver in (
                JointSolver(max_iterations=0),
                JointSolver(max_iterations=5),
                JointSolver(max_iterations=2, restarts=6),
                Still(max_iterations=1),
                air.AlternatingSolver(max_iterations=3),
            )
        ),
        *(
            (medium, JointSolver(max_iterations=5), 1.0)
            for medium in (
                air.CascadeMedium(CHANNEL),
                ParallelMedium(CHANNEL, air.QuantizedSurface()),
                ParallelMedium(CHANNEL, air.RelaxedSurface()),
                ParallelMedium(CHANNEL, air.ConnectedSurface(2)),
                ParallelMedium(CHANNEL, impairments=[air.EstimationError(-5)]),
            )
        ),
        (ParallelMedium(CHANNEL), JointSolver(), 0.0),
    ],
)
def test_the_surface_alone_is_that_of_a_whole_fit(medium, solver, noise):
    short, long = medium.copy(), medium.copy()
    fit_surface(IDENTITY, short, 0.1, noise, solver)
    fit(IDENTITY, long, 0.1, noise, solver, Weighting())
    close(short.reflection(), long.reflection(), 1e-3)


def aged(*impairments):
    medium = ParallelMedium(CHANNEL, impairments=[air.Ageing(100), *impairments])
    for batch in range(20):
        medium.advance(batch)
    return medium


@pytest.mark.parametrize("pilots", [[], [air.Pilots(1, 90, 0)]])
def test_a_new_estimate_is_of_the_aged_truth_and_leaves_that_alone(pilots):
    medium = aged(*pilots)
    truth = medium.true_matrix().clone()
    assert (medium.matrix() - truth).norm() > 0.5 * truth.norm()
    medium.estimate_again(0)
    assert torch.equal(medium.true_matrix(), truth)
    close(medium.matrix(), truth, 1e-2)


def test_each_new_estimate_has_its_own_error_of_the_given_size():
    medium, errors = aged(air.EstimationError(-10)), []
    for number in range(100):
        medium.estimate_again(number)
        errors.append(medium.estimate.hops[0] - medium.truth.hops[0])
    size = torch.stack(errors).var(0).mean() / medium.truth.hops[0].abs().square().mean()
    assert size.item() == pytest.approx(0.1, rel=0.05)


def test_warm_starts_add_up_along_an_ageing_channel():
    def error(warm):
        medium = ParallelMedium(RicianChannel(4, 4, 32, k_db=0), impairments=[air.Ageing(10)])
        layer = AdaptiveLinear(4, 4, medium, power_db=-15, solver=JointSolver(max_iterations=1))
        for update in range(15):
            layer.medium.advance(update)
            layer.medium.estimate_again(update)
            layer.refit(warm)
        layer.eval()(signal(2, 4))
        assert len(layer.adaptation.seconds) == 15
        return ReducedCost(problem_on(layer.medium, 10**-1.5)).value(layer.medium.matrix().detach())

    assert error(warm=True) < 0.8 * error(warm=False)


def test_the_pool_follows_the_layer_to_another_precision():
    layer = AdaptiveLinear(4, 4, CHANNEL, pool=2, solver=JointSolver(max_iterations=1))
    layer(signal(3, 4))
    layer.double()
    assert layer.adaptation.draw(layer, 1)[0].beams.dtype == torch.complex128
