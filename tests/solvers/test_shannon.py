"""Shannon's limit against closed forms and a generic optimiser, and as a bound on the solvers."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import close, gaussian
from torch import nn

import airfc_lightning as air
from airfc_lightning.reports.solution_file import write_solution
from airfc_lightning.solvers.shannon import least_distortion, shannon_limit, water_filling_capacity
from airfc_lightning.training.emulation import Emulation

tensor = torch.from_numpy
WEIGHT, MATRIX = gaussian(3, 3), gaussian(4, 3, seed=1)
QUICK = air.JointSolver(max_iterations=3)
SIZE = st.integers(1, 3)


@pytest.mark.parametrize("modes", [1, 3])
@pytest.mark.parametrize("snr", [1e-20, 0.5, 1e6])
@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_equal_modes_have_the_closed_form_in_any_units(modes, snr, unit):
    identity = torch.eye(modes, dtype=torch.float64)
    link = unit * identity, 7 * modes * snr, 7 * unit**2
    bits = modes * math.log1p(snr) / math.log(2)
    assert water_filling_capacity(*link) == pytest.approx(bits, rel=1e-9, abs=0)
    assert shannon_limit(2 * identity, *link) == pytest.approx(4 * modes / (1 + snr))


def test_the_extremes():
    weight, matrix, energy = tensor(WEIGHT), tensor(MATRIX), (abs(WEIGHT) ** 2).sum()
    assert shannon_limit(weight, matrix, 1, 0) == shannon_limit(0 * weight, matrix, 1, 1) == 0
    assert shannon_limit(weight, 0 * matrix, 1, 0) == pytest.approx(energy)
    assert shannon_limit(weight, matrix, 0, 1) == pytest.approx(energy)


def least_over_shares(cost, total):
    budget = {"type": "eq", "fun": lambda shares: shares.sum() - total}
    options = {"bounds": [(0, None)] * 3, "constraints": budget, "tol": 1e-12}
    return minimize(cost, np.full(3, total / 3), method="SLSQP", **options).fun


@pytest.mark.parametrize("total", [0.1, 2.0, 12.0])
def test_both_water_fillings_match_a_generic_optimiser(total):
    gains, variances = (np.linalg.eigvalsh(own.conj().T @ own) for own in (MATRIX, WEIGHT))
    bits = -least_over_shares(lambda powers: -np.log2(1 + powers * gains / 0.5).sum(), total)
    assert water_filling_capacity(tensor(MATRIX), total, 0.5) == pytest.approx(bits, 1e-6)
    error = least_over_shares(lambda rates: (variances * 2**-rates).sum(), total)
    assert least_distortion(tensor(WEIGHT), total) == pytest.approx(error, 1e-6)


@settings(max_examples=60)
@given(
    st.tuples(SIZE, SIZE, st.integers(0, 99), st.booleans()),
    st.sampled_from(["full", "diagonal", "scalar", "alternating"]),
    st.sampled_from(["parallel", "cascade", "direct"]),
    st.sampled_from(
        [
            air.UnitSurface(),
            air.UnitSurface(tunable=False),
            air.RelaxedSurface(),
            air.QuantizedSurface(1),
            air.CoupledSurface(),
            air.ConnectedSurface(),
        ]
    ),
    st.sampled_from(
        [None, air.EstimationError(0), air.Ageing(200), air.PhaseError(40), air.DeadElements(0.5)]
    ),
    st.tuples(st.sampled_from([-30, 0, 30]), st.sampled_from([0, 10, -math.inf])),
)
def test_no_solver_is_below_the_limit(drawn, kind, route, surface, impairment, levels):
    n_out, n_in, seed, is_real = drawn
    weight = gaussian(n_out, n_in, seed=seed)
    impairments = [impairment] if impairment else []
    if route == "direct":
        unmoved = isinstance(impairment, air.PhaseError | air.DeadElements)
        channel = air.RicianChannel(n_in, n_out, seed=seed)
        medium = air.DirectMedium(channel, impairments=[] if unmoved else impairments)
    else:
        build = air.ParallelMedium if route == "parallel" else air.CascadeMedium
        channel = air.RicianChannel(n_in, n_out, 4, surfaces=2, seed=seed)
        medium = build(channel, surface, impairments)
    is_plain = route == "parallel" and type(surface) in (air.UnitSurface, air.RelaxedSurface)
    found = air.solve(
        weight.real if is_real else weight,
        medium,
        power_db=levels[0],
        noise_db=levels[1],
        solver=air.AlternatingSolver(max_iterations=3)
        if kind == "alternating" and is_plain
        else QUICK,
        transceiver="full" if kind == "alternating" else kind,
    )
    assert 0 <= found.shannon_limit.item() <= found.sum_error.item() * (1 + 1e-9)


def test_one_mode_meets_the_limit_which_is_of_the_true_channel():
    channel = air.RicianChannel(1, 1, 4)
    found = air.solve([[2.0]], channel, solver=QUICK, realisations=2)
    close(found.shannon_limit, found.sum_error, 1e-9)
    dead = air.ParallelMedium(channel, impairments=[air.DeadElements(1.0)])
    assert air.solve([[2.0]], dead, solver=QUICK).shannon_limit.item() == pytest.approx(4)


@pytest.mark.parametrize("case", ["plain", "covariance", "sensitivity", "active"])
def test_a_file_holds_the_limit_only_where_it_is_a_bound(case, tmp_path):
    surface = air.ActiveSurface() if case == "active" else None
    medium = air.ParallelMedium(air.RicianChannel(3, 3, 4), surface)
    weighting = {case: np.eye(3)} if case in ("covariance", "sensitivity") else {}
    found = air.solve(WEIGHT, medium, solver=QUICK, **weighting)
    write_solution(tmp_path / "link.npz", found, [medium.truth], {})
    with np.load(tmp_path / "link.npz") as stored:
        assert list(stored.get("shannon_limit", [])) == found.shannon_limit.tolist()
    assert len(found.shannon_limit) == (case == "plain")


@pytest.mark.parametrize("case", ["plain", "real", "tiled", "tuned", "activations"])
def test_an_emulation_reports_the_limit_only_where_it_is_a_bound(case):
    digital = nn.Linear(2, 2) if case == "real" else air.ComplexLinear(2, 2)
    model = air.convert(
        nn.Sequential(digital),
        air.RicianChannel(2, 2, 4),
        torch.randn(8, 2, dtype=torch.float32 if case == "real" else torch.complex64),
        objective="activations" if case == "activations" else "weights",
        solver=QUICK,
        tile=(1, 2) if case == "tiled" else None,
    )
    if case == "tuned":
        model[0].combiners.data.mul_(1.5)
    emulation, limits = Emulation(coherence=1), []
    emulation.find_parts(model)
    for batch in range(2):
        emulation.advance(batch, "test")
        matrix = model[0].medium.true_matrix()
        limits.append(shannon_limit(model[0].digital_tiles()[0], matrix, 10, 1))
    emulation.finish_loaders(SimpleNamespace())
    expected = pytest.approx(np.mean(limits), 1e-4) if case == "plain" else None
    assert emulation.metrics().get("emulation/shannon_limit") == expected


def test_a_checkpoint_from_before_the_limit_loads():
    emulation = Emulation()
    emulation.load_state_dict({"epoch_errors": [(1.0, 2.0)], "training_errors": (1.0, 2.0)})
    np.testing.assert_equal(emulation.state_dict()["epoch_errors"], [(1.0, 2.0, math.nan)])
