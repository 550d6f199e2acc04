"""Two parts that the package does not have, each plugged in with no change to it."""

import math

import numpy as np
import pytest
import torch
from support import close, gaussian, signal

from airfc_lightning import (
    ActiveSurface,
    AirLinear,
    AlternatingSolver,
    ArrayChannel,
    ComplexLinear,
    EstimationError,
    JointSolver,
    ParallelMedium,
    PhaseError,
    Pilots,
    QuantizedSurface,
    UnitSurface,
    convert,
    link_report,
    solve,
)
from airfc_lightning.errors import InputError
from airfc_lightning.physical.impairments import ChainStage
from airfc_lightning.physical.response import Response

H1, H2, WEIGHT = gaussian(8, 4), gaussian(3, 8), gaussian(3, 4)
POWER_DB, POWER = 6.0, 10**0.6
QUICK = JointSolver(max_iterations=40)


class Clipping(ChainStage):
    """No antenna sends more than its share of the budget."""

    def transmit(self, signal, power):
        limit = (power / signal.shape[-1]) ** 0.5
        return signal * (limit / signal.abs().clamp(min=limit))


class Echo(Response):
    """A part of the wave meets the surface twice, so H is not linear in v."""

    def transfer(self):
        return self.channel.matrix(self.stage.values + 0.4 * self.stage.values**2)


class EchoingMedium(ParallelMedium):
    response_class = Echo


class Clipped:
    """The parts on one channel, each with its oracle in NumPy."""

    def medium(self, tunable=True):
        return ParallelMedium(ArrayChannel(H1, H2), UnitSurface(tunable), [Clipping()])

    def radiated(self, sent):
        return sent / np.maximum(1, abs(sent) / np.sqrt(POWER / sent.shape[-1]))

    def matrix(self, v):
        return H2 * v @ H1

    def arrived(self, sent, v):
        return self.radiated(sent) @ self.matrix(v).T


class Echoed(Clipped):
    def medium(self, tunable=True):
        return EchoingMedium(ArrayChannel(H1, H2), UnitSurface(tunable))

    def radiated(self, sent):
        return sent

    def matrix(self, v):
        return H2 * (v + 0.4 * v**2) @ H1


each_part = pytest.mark.parametrize("part", [Clipped(), Echoed()], ids=["clipping", "echo"])


def array(tensor):
    return tensor.detach().resolve_conj().numpy()


def link_over(medium, **options):
    levels = {"power_db": POWER_DB, "noise_db": -math.inf, "budget": "per_sample"}
    return AirLinear(4, 3, medium, bias=False, **levels, **options).double()


@each_part
def test_training_computes_through_it_and_has_its_gradient(part):
    link, inputs = link_over(part.medium()), torch.from_numpy(gaussian(64, 4))
    outputs = link(inputs)
    f1, f2, v = map(
        array, (link.precoder_matrix(), link.combiner_matrix(), link.medium.reflection())
    )
    close(outputs, part.arrived(array(inputs) @ f1.T, v) @ f2.T)
    close(link.eval()(inputs), outputs)

    def loss(setting):
        state = {"medium.setting": setting}
        return torch.func.functional_call(link.train(), state, inputs).abs().square().sum()

    assert torch.autograd.gradcheck(loss, link.medium.setting.detach().clone().requires_grad_())


@each_part
def test_the_gradient_returns_through_it(part):
    link = link_over(part.medium(tunable=False), distributed=True)
    sent, gradient = torch.from_numpy(0.1 * gaussian(50, 4)).requires_grad_(), gaussian(50, 3)
    heard, v = link.send(sent).heard, array(link.medium.reflection())
    heard.backward(torch.from_numpy(gradient))
    close(heard, part.arrived(array(sent), v))
    scale = np.sqrt(50 * POWER) / np.linalg.norm(gradient)
    close(sent.grad, (part.radiated(scale * gradient.conj()) @ part.matrix(v)).conj() / scale)


@each_part
@pytest.mark.parametrize("transceiver", ["full", "diagonal"])
def test_solve_reports_the_error_that_sending_has(part, transceiver):
    options = {"power_db": POWER_DB, "noise_db": -10, "solver": QUICK, "transceiver": transceiver}
    found = solve(WEIGHT, part.medium(), **options)
    f1, f2, v = (array(own[0]) for own in (found.precoder, found.combiner, found.reflection))
    inputs, noise = gaussian(100_000, 4), 0.1**0.5 * gaussian(100_000, 3, seed=1)
    errors = (part.arrived(inputs @ f1.T, v) + noise) @ f2.T - inputs @ WEIGHT.T
    assert found.sum_error.item() == pytest.approx((abs(errors) ** 2).sum(1).mean(), rel=0.05)


@each_part
def test_an_unfolded_layer_sends_through_it_and_reports_so(part):
    digital, inputs = ComplexLinear(4, 3, bias=False), signal(20_000, 4)
    digital.weight.data = torch.view_as_real(torch.from_numpy(WEIGHT)).float()
    options = {"power_db": POWER_DB, "noise_db": -math.inf, "solver": QUICK}
    layer = convert(digital, part.medium(), inputs, objective="weights", fold=False, **options)
    f1, f2 = array(layer.eval().precoder_matrices()[0]), array(layer.combiner_matrices()[0])
    sent = array(inputs) @ f1.T
    expected = part.arrived(sent, array(layer.medium.reflection())) @ f2.T
    close(layer(inputs), expected, 1e-4)
    layer.folds = True
    close(layer(inputs), expected, 1e-4)
    report, wanted = link_report(layer, inputs)[""], array(inputs) @ WEIGHT.T
    error = (abs(expected - wanted) ** 2).sum(1).mean()
    assert report.relative_error * (abs(wanted) ** 2).sum(1).mean() == pytest.approx(
        error, abs=1e-3
    )
    assert report.energy == pytest.approx((abs(part.radiated(sent)) ** 2).sum(1).mean(), rel=1e-3)
    assert layer.refit().weight_error == pytest.approx(error, rel=0.05, abs=1e-6)


@pytest.mark.parametrize("surface", [UnitSurface(), QuantizedSurface(2)])
@pytest.mark.parametrize("transceiver", ["full", "scalar"])
def test_the_joint_solver_searches_a_response_of_ones_own(surface, transceiver):
    options = {"power_db": POWER_DB, "noise_db": 0, "transceiver": transceiver}
    medium = EchoingMedium(ArrayChannel(H1, H2), surface)
    found = solve(WEIGHT[:2, :2], medium, solver=QUICK, **options)
    start = solve(WEIGHT[:2, :2], Echoed().medium(tunable=False), **options)
    assert found.sum_error.item() == pytest.approx(found.histories[0].costs[-1], rel=1e-6)
    assert found.sum_error < start.sum_error


def test_pilots_cross_the_chain_and_the_response():
    exact, fixed = Pilots(1, POWER_DB, -math.inf), UnitSurface(tunable=False)
    close(EchoingMedium(ArrayChannel(H1, H2), fixed, [exact]).matrix(), 1.4 * H2 @ H1)
    # A pilot puts the whole budget on one of four antennas, which passes half its amplitude.
    close(ParallelMedium(ArrayChannel(H1, H2), fixed, [exact, Clipping()]).matrix(), H2 @ H1 / 2)


def test_faults_reach_only_the_true_response():
    medium = EchoingMedium(ArrayChannel(H1, H2), UnitSurface(), [PhaseError(30)])
    close(medium.matrix(), Echoed().matrix(array(medium.reflection())))
    close(
        medium(signal(2, 4)), gaussian(2, 4) @ Echoed().matrix(array(medium.true_stage().values)).T
    )


@pytest.mark.parametrize(
    ("use", "lacking"),
    [
        (lambda medium: solve(WEIGHT, medium(), solver=AlternatingSolver()), "product of its hops"),
        (lambda medium: link_over(medium(), distributed=True), "linear in v"),
        (lambda medium: medium(impairments=[Pilots(1, 0, 0)]), "linear in v"),
        (lambda medium: link_over(medium(ActiveSurface())), "product of its hops"),
        (lambda medium: solve(WEIGHT, medium(ActiveSurface(), [EstimationError(-9)])), "its hops"),
    ],
)
def test_what_needs_more_than_a_response_declares_is_refused_by_name(use, lacking):
    with pytest.raises(InputError, match=f"{lacking}, which EchoingMedium"):
        use(lambda *parts, **named: EchoingMedium(ArrayChannel(H1, H2), *parts, **named))
