"""Estimates from pilots, against the theory of least squares."""

import math

import pytest
import torch

import airfc_lightning as air
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.errors import InputError
from airfc_lightning.physical.pilots import _rank_one_hops
from airfc_lightning.runs.fingerprint import telling
from airfc_lightning.runs.link_building import build_medium
from airfc_lightning.runs.restoring import _world

EXACT = air.Pilots(1, 0, -math.inf)


def channel(elements=12, antennas=(6, 5), **options):
    return air.RicianChannel(n_tx=antennas[0], n_rx=antennas[1], elements=elements, **options)


def settings(*overrides, old=False):
    config = plain(compose("train", ["data=mnist_sample", "ris.M=4", *overrides]))
    if old:
        del config["impairments"]["pilots"]
    return parse(RunSettings, config)


def paths(realisation):
    return torch.einsum("rm,mt->mrt", *realisation.hops[::-1])


def mean_square(medium, error, count=100):
    total = 0.0
    for index in range(count):
        medium.redraw(index)
        total += float(error(medium).abs().square().mean())
    return total / count


@pytest.mark.parametrize("kind", [air.ParallelMedium, air.CascadeMedium, air.DirectMedium])
def test_the_error_in_a_fixed_h_is_noise_over_pilot_energy(kind):
    medium = kind(channel(surfaces=2, direct_db=0), air.UnitSurface(False), [air.Pilots(4, 10, 3)])
    error = mean_square(medium, lambda own: own.matrix() - own.true_matrix())
    assert error == pytest.approx(10**0.3 / 40, rel=0.07)
    assert medium.pilot_uses == 4 * 6


def test_patterns_and_the_rank_one_fit_cut_the_error_as_theory_gives():
    medium = air.ParallelMedium(channel(direct_db=0), impairments=[air.Pilots(2, 20, 0)])
    each = 1 / (13 * 100 * 2)
    direct = mean_square(medium, lambda own: own.estimate.direct - own.truth.direct)
    fitted = mean_square(medium, lambda own: paths(own.estimate) - paths(own.truth))
    assert direct == pytest.approx(each, rel=0.07)
    assert fitted == pytest.approx(each * (6 + 5 - 1) / 30, rel=0.05)
    assert medium.pilot_uses == 2 * 13 * 6


@pytest.mark.parametrize("shape", [(40, 6, 9), (40, 9, 6)])
@pytest.mark.parametrize("scale", [1e-25, 1.0])
def test_the_rank_one_fit_is_as_good_as_an_svd_even_in_pure_noise(shape, scale):
    noise = torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    left_over = noise - paths(air.Realisation(_rank_one_hops(scale * noise))) / scale
    least = torch.linalg.svdvals(noise)[:, 1:].square().sum()
    assert float(left_over.abs().square().sum()) == pytest.approx(float(least), rel=1e-3)


@pytest.mark.parametrize("direct", [{}, {"direct_db": 0}])
@pytest.mark.parametrize("elements", [1, 2, 3, 4, 7, 16])
@pytest.mark.parametrize(
    "surface",
    [
        air.UnitSurface(),
        air.UnitSurface(False),
        air.RelaxedSurface(),
        air.QuantizedSurface(1),
        air.QuantizedSurface(2),
        air.CoupledSurface(),
    ],
)
def test_faults_are_learnt_with_the_patterns_that_elements_make(surface, elements, direct):
    faults = [air.PhaseError(40), air.DeadElements(0.25)]
    blind, taught = (
        air.ParallelMedium(channel(elements, **direct), surface, faults + more)
        for more in ([], [EXACT])
    )
    assert torch.equal(blind.true_matrix(), taught.true_matrix())
    assert not torch.allclose(blind.matrix(), blind.true_matrix(), atol=1e-2)
    assert torch.allclose(taught.matrix(), taught.true_matrix(), atol=1e-3)


@pytest.mark.parametrize("tunable", [True, False])
def test_a_solver_gains_from_stronger_pilots(tunable):
    def error(*pilots):
        medium = air.ParallelMedium(channel(), air.UnitSurface(tunable), pilots)
        solution = air.solve(torch.eye(3), medium)
        return float(solution.weight_error + solution.noise_error)

    assert error(air.Pilots(1, 60, 0)) == pytest.approx(error(), rel=0.02)
    assert error(air.Pilots(1, -20, 0)) > 1.5 * error()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: air.CascadeMedium(channel(surfaces=2), None, [EXACT]), "cascade"),
        (
            lambda: air.ParallelMedium(channel(), air.ConnectedSurface(), [EXACT]),
            "ConnectedSurface",
        ),
        (lambda: air.ParallelMedium(channel(), air.ActiveSurface(), [EXACT]), "does not amplify"),
        (lambda: air.ParallelMedium(channel(1025), None, [EXACT]), "up to M=1024"),
        (lambda: air.ParallelMedium(channel(), None, [EXACT, air.EstimationError(0)]), "Keep one"),
        (lambda: air.ParallelMedium(channel(), None, [air.Pilots(1, 10)]), "need their levels"),
        (lambda: air.Pilots(-1), "whole number"),
        (lambda: build_medium(settings("impairments.pilots.repeats=1"), 2, 2, True), "distributed"),
    ],
)
def test_what_pilots_cannot_serve_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_config_leaves_the_levels_to_the_link():
    own = settings("impairments.pilots.repeats=2", "link.P_max_db=7", "link.noise_db=-3")
    (pilots,) = build_medium(own, 2, 2).impairments
    assert (pilots.repeats, pilots.power_db, pilots.noise_db) == (2, 7, -3)


def test_pilots_that_are_off_are_as_if_absent():
    old, off, on = settings(old=True), settings(), settings("impairments.pilots.repeats=1")
    assert telling(old) == telling(off) != telling(on)
    assert _world(old) == _world(off) != _world(on)
    assert _world(on) != _world(settings("impairments.pilots.repeats=1", "link.P_max_db=0"))
    assert build_medium(old, 2, 2).pilot_uses == 0
