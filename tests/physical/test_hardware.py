import math

import numpy as np
import pytest
import scipy.special
import torch
from support import close, gaussian, signal

from airfc_lightning import (
    Ageing,
    AirLinear,
    ArrayChannel,
    CoupledSurface,
    DeadElements,
    DirectMedium,
    EstimationError,
    ParallelMedium,
    PhaseError,
    QuantizedSurface,
    ReciprocityMismatch,
    RicianChannel,
    UnitSurface,
)
from airfc_lightning.errors import InputError

FIXED = UnitSurface(tunable=False)


def test_quantised_phases_round_and_pass_the_gradient_straight_through():
    phases = torch.tensor([0.1, 1.5, -2.9], requires_grad=True)
    reflection = QuantizedSurface(bits=2)(phases)
    close(reflection, [1, 1j, -1])
    reflection.imag.sum().backward()
    close(phases.grad, [1, 0, -1])


def test_coupled_amplitude_follows_the_formula():
    phases = np.linspace(-4, 4, 50)
    amplitude = 0.8 * ((np.sin(phases - 0.43 * np.pi) + 1) / 2) ** 1.6 + 0.2
    close(CoupledSurface()(torch.tensor(phases)), amplitude * np.exp(1j * phases), 1e-12)
    assert torch.equal(CoupledSurface(beta=1)(torch.tensor(phases)), FIXED(torch.tensor(phases)))


def test_the_nearest_setting_is_as_good_as_a_dense_search():
    surface, targets = CoupledSurface(), torch.from_numpy(gaussian(20))
    grid = surface(torch.linspace(0, math.tau, 20_000, dtype=torch.float64))
    close(
        (surface(surface.nearest(targets)) - targets).abs(),
        (grid[:, None] - targets).abs().amin(0),
        1e-4,
    )


def behaviour(impairments, distributed):
    medium = ParallelMedium(RicianChannel(5, 6, 40, k_db=-10), FIXED, impairments)
    layer = AirLinear(3, 4, medium, distributed=distributed)
    medium.advance(0, coherence=1)
    outputs = layer(signal(8, 3))
    outputs.abs().sum().backward()
    results = (
        outputs,
        layer.eval()(signal(8, 3)),
        torch.view_as_complex(layer.precoder.weight.grad),
    )
    return torch.cat([result.detach().flatten() for result in results])


@pytest.mark.parametrize(
    ("impairment", "distributed"),
    [
        (
            lambda strength: EstimationError(20 * math.log10(strength) if strength else -math.inf),
            False,
        ),
        (lambda strength: Ageing(200 * strength), False),
        (lambda strength: PhaseError(60 * strength), False),
        (DeadElements, False),
        (lambda strength: ReciprocityMismatch(6 * strength, 60 * strength), True),
    ],
)
def test_an_impairment_is_exactly_ideal_at_zero_and_grows_from_there(impairment, distributed):
    ideal = behaviour([], distributed)
    assert torch.equal(behaviour([impairment(0)], distributed), ideal)
    close(behaviour([impairment(1e-5)], distributed), ideal, 1e-3)
    assert (behaviour([impairment(0.5)], distributed) - ideal).norm() > 0.01 * ideal.norm()


def test_estimation_error_has_its_stated_power_and_spares_distributed_training():
    medium = ParallelMedium(RicianChannel(40, 40, 200, gain_db=-60), None, [EstimationError(-10)])
    for truth, estimate in zip(medium.truth.hops, medium.estimate.hops, strict=True):
        close((estimate - truth).norm() ** 2 / truth.norm() ** 2, 0.1, 0.04)
    assert torch.equal(behaviour([EstimationError(0)], True), behaviour([], True))


def test_ageing_is_gauss_markov_with_jakes_correlation():
    medium = ParallelMedium(RicianChannel(50, 50, 400, k_db=0), None, [Ageing(100, 1e-3)])
    mean, first = medium.channel.mean(medium.route).hops[0], medium.truth.hops[0].clone()
    for batch in range(3):
        medium.advance(batch)
    before, after = first - mean, medium.truth.hops[0] - mean
    correlation = (before.conj() * after).sum().real / before.norm() ** 2
    close(correlation, scipy.special.j0(2 * np.pi * 0.1) ** 3, 0.02)
    close(after.abs().square().mean(), 0.5, 0.03)
    assert torch.equal(medium.estimate.hops[0], first)


def test_element_faults_have_their_stated_size_and_are_unknown():
    identity = ArrayChannel(np.eye(1000), np.eye(1000))
    medium = ParallelMedium(identity, FIXED, [PhaseError(20), DeadElements(0.25)])
    gains = medium.true_matrix().diagonal()
    assert int((gains == 0).sum()) == 250
    close(gains[gains != 0].angle().std(), math.radians(20), 0.08)
    close(medium.matrix(), np.eye(1000))


def test_impairments_are_refused_where_they_make_no_sense():
    with pytest.raises(InputError, match="needs a surface"):
        DirectMedium(RicianChannel(2, 2), None, [DeadElements(0.1)])
    with pytest.raises(InputError, match="cannot age"):
        ParallelMedium(ArrayChannel(np.eye(2), np.eye(2)), None, [Ageing(5)])


def test_two_impairments_of_one_class_are_independent_and_the_first_is_as_if_alone():
    channel = RicianChannel(8, 8, 4000)

    def errors(count):
        faults = [PhaseError(10)] * count + [EstimationError(-20)] * count
        medium = ParallelMedium(channel, impairments=faults)
        turns = (medium.true_stage().values / medium.reflection()).angle().detach()
        return turns, (medium.estimate.hops[0] - medium.truth.hops[0]).real.flatten()

    for alone, both in zip(errors(1), errors(2), strict=True):
        second = both - alone
        assert float(second.std() / alone.std()) == pytest.approx(1, abs=0.05)
        assert abs(float(torch.corrcoef(torch.stack([alone, second]))[0, 1])) < 0.05
