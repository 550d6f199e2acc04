import copy
import math

import numpy as np
import pytest
import torch
from support import close, gaussian, signal
from torch.func import functional_call

from airfc_lightning import (
    AirLinear,
    ArrayChannel,
    CascadeMedium,
    CoupledSurface,
    DirectMedium,
    Medium,
    ParallelMedium,
    RelaxedSurface,
    RicianChannel,
    UnitSurface,
    penalty,
)
from airfc_lightning.errors import InputError

FIXED = UnitSurface(tunable=False)


def layer_of(surface=None, kind=ParallelMedium, **options):
    """All four dimensions differ."""
    return AirLinear(
        3, 4, kind(RicianChannel(5, 6, 8, 2, k_db=0, direct_db=-3), surface), **options
    )


def sent_by(layer, inputs):
    return layer.power(layer.precoder(inputs))[0].detach()


class BlackBox(Medium):
    def __init__(self, matrix):
        super().__init__(matrix.shape[1], matrix.shape[0])
        self._send, self._send_back = (lambda x: x @ matrix.T), (lambda x: x @ matrix)

    def forward(self, signal):
        return torch.from_numpy(self._send(signal.numpy()))

    def reverse(self, signal):
        return torch.from_numpy(self._send_back(signal.numpy()))


@pytest.mark.parametrize("uses", [2, 50])
def test_the_layer_is_the_papers_equation(uses):
    layer, inputs, noise = layer_of(noise_db=6).eval(), signal(uses, 3), signal(uses, 6)
    h1, h2, direct = (matrix.numpy() for matrix in layer.medium.truth.matrices)
    matrix = h2 @ np.diag(np.exp(1j * layer.medium.setting.detach().numpy())) @ h1 + direct
    sent = inputs.numpy() @ layer.precoder.matrix.detach().numpy().T
    heard = sent * 10**0.5 / np.linalg.norm(sent) @ matrix.T + 10**0.3 * noise.numpy()
    close(layer(inputs, noise), heard @ layer.combiner_matrix().detach().numpy().T)


@pytest.mark.parametrize("uses", [2, 50])
def test_a_cascade_is_the_product_of_its_hops_in_both_directions(uses):
    medium = CascadeMedium(RicianChannel(5, 6, 8, 3, direct_db=0))
    first, second, third, last, direct = (matrix.numpy() for matrix in medium.truth.matrices)
    a, b, c = map(np.diag, np.split(medium.reflection().detach().numpy(), [3, 6]))
    matrix = last @ c @ third @ b @ second @ a @ first + direct
    close(medium(signal(uses, 5)), signal(uses, 5).numpy() @ matrix.T)
    close(medium.reverse(signal(uses, 6)), signal(uses, 6).numpy() @ matrix)


@pytest.mark.parametrize("whiten", [False, True])
def test_measured_noise_error_is_sigma_squared_times_the_combiners_energy(whiten):
    layer = layer_of(noise_db=3, whiten=whiten)
    layer(signal(64, 3))
    measured = (
        layer.eval()(torch.zeros(40_000, 3, dtype=torch.complex64)).abs().square().sum(1).mean()
    )
    close(measured, 10**0.3 * layer.combiner_matrix().abs().square().sum(), 0.02)


def test_evaluation_never_exceeds_the_power_or_amplifies():
    layer = layer_of(RelaxedSurface(), power_db=7)
    layer.power.log_share.data.fill_(math.log(3))
    layer.medium.setting.data[:2, 1] = torch.tensor([1.5, -1.25])
    close(sent_by(layer, signal(9, 3)).abs().square().sum(), 3 * 10**0.7)
    close(penalty(layer, 100, 10), 100 * 2 + 10 * 0.75)
    layer.eval()
    close(sent_by(layer, signal(9, 3)).abs().square().sum(), 10**0.7)
    assert layer.medium.reflection().abs().max() <= 1 + 1e-6


def test_the_per_sample_budget_holds_the_mean_and_ignores_the_batch():
    layer = layer_of(budget="per_sample", power_db=-5)
    for seed in range(100):
        layer(signal(128, 3, seed=seed))
    inputs = signal(10_000, 3)
    sent = sent_by(layer.eval(), inputs)
    close(sent.abs().square().sum(1).mean(), 10**-0.5, 0.04)
    close(sent_by(layer, inputs[:1]), sent[:1])


@pytest.mark.parametrize("surface", [UnitSurface(), RelaxedSurface(), CoupledSurface()])
@pytest.mark.parametrize("kind", [ParallelMedium, CascadeMedium])
def test_gradients_match_finite_differences(surface, kind):
    layer = layer_of(surface, kind).double()
    names, values = zip(*layer.named_parameters(), strict=True)
    inputs, noise = (torch.from_numpy(gaussian(2, size)) for size in (3, 6))

    def run(*values):
        return functional_call(layer, dict(zip(names, values, strict=True)), (inputs, noise))

    assert torch.autograd.gradcheck(run, values, fast_mode=True)


@pytest.mark.parametrize("kind", [ParallelMedium, CascadeMedium, DirectMedium])
@pytest.mark.parametrize("whiten", [False, True])
def test_noiseless_feedback_gives_the_autograd_gradient(kind, whiten):
    gradients = []
    for distributed in (False, True):
        layer = layer_of(FIXED, kind, noise_db=-math.inf, distributed=distributed, whiten=whiten)
        inputs = signal(7, 3).requires_grad_()
        (layer(inputs) - signal(7, 4)).abs().square().sum().backward()
        gradients.append([inputs.grad, layer.precoder.weight.grad, layer.combiner.weight.grad])
    for found, expected in zip(*gradients, strict=True):
        close(found, expected)


def test_feedback_noise_has_the_predicted_variance():
    layer = layer_of(FIXED, power_db=5, noise_db=2, distributed=True)
    sent, gradient = signal(4000, 5).requires_grad_(), signal(4000, 6)
    layer.send(sent).heard.backward(gradient)
    error = sent.grad - gradient @ layer.medium.matrix().conj()
    close(error.abs().square().mean(), 10**0.2 * gradient.abs().square().sum() / 10**0.5, 0.03)


def test_distributed_training_learns_through_a_numpy_black_box():
    medium, target = BlackBox(gaussian(8, 8)), signal(4, 3)
    layer = AirLinear(3, 4, medium, power_db=40, budget="per_sample", distributed=True)
    # With the combiner frozen, only the feedback link can bring the error down.
    layer.combiner.weight.data *= 10
    optimizer = torch.optim.Adam([layer.precoder.weight, layer.power.log_share], 0.03)
    for step in range(400):
        inputs = signal(256, 3, seed=step)
        loss = (layer(inputs) - inputs @ target.T).abs().square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert loss < 0.03 * target.abs().square().sum(1).mean()
    with pytest.raises(InputError, match="distributed"):
        AirLinear(3, 4, medium)(inputs)


@pytest.mark.parametrize("distributed", [False, True])
def test_units_change_nothing(distributed):
    results = []
    for scale, noise_db in ((1, 0), (1e-8, -320)):
        medium = ParallelMedium(ArrayChannel(scale * gaussian(8, 5), scale * gaussian(6, 8)), FIXED)
        layer = AirLinear(3, 4, medium, noise_db=noise_db, distributed=distributed, whiten=True)
        outputs = layer(signal(16, 3))
        outputs.abs().square().sum().backward()
        results.append((outputs, layer.precoder.weight.grad))
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-4)


def test_whitening_leaves_unit_covariance():
    layer = AirLinear(6, 6, ParallelMedium(RicianChannel(6, 6, 30, k_db=20), FIXED), whiten=True)
    heard = []
    layer.combiner.register_forward_pre_hook(lambda _, inputs: heard.append(inputs[0].detach()))
    for seed in range(500):
        layer(signal(32, 6, seed=seed))
    late = torch.cat(heard[400:])
    close(late.mT @ late.conj() / len(late), np.eye(6), 0.12)


def test_the_state_dict_is_real_and_restores_the_noise():
    layer, other = layer_of(whiten=True), layer_of(whiten=True, seed=1)
    layer(signal(4, 3))
    state = copy.deepcopy(layer.state_dict())
    assert not any(value.is_complex() for value in state.values())
    other.load_state_dict(state)
    assert torch.equal(layer(signal(4, 3)), other(signal(4, 3)))
    assert not torch.equal(layer(signal(4, 3)), layer(signal(4, 3)))


def test_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    layer_of()(signal(4, 3))
    assert torch.equal(before, torch.get_rng_state())
