import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, signal
from torch import nn

from airfc_lightning import (
    AirLinear,
    ComplexLinear,
    ParallelMedium,
    RelaxedSurface,
    RicianChannel,
    UnitSurface,
    convert,
    link_report,
    penalty,
)
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.errors import InputError
from airfc_lightning.models.paper import AirNetwork

OBJECTIVES = st.sampled_from(["weights", "activations"])


def channel(n_tx=4, n_rx=4):
    return RicianChannel(n_tx, n_rx, 24, k_db=-10)


def mlp():
    return nn.Sequential(nn.Linear(10, 7), nn.ReLU(inplace=True), nn.Linear(7, 3))


def converted_names(model):
    return [name for name, layer in model.named_modules() if isinstance(layer, ConvertedLayer)]


def assert_ideal_link_changes_nothing(layer, inputs, antennas, **options):
    air = convert(layer, channel(*antennas), inputs, noise_db=-math.inf, **options)
    unseen = torch.randn_like(inputs)
    for training in (True, False):
        close(air.train(training)(unseen), layer(unseen), 1e-4)


@given(
    st.sampled_from(["real", "complex", "torch complex"]),
    st.tuples(st.integers(1, 13), st.integers(1, 9), st.booleans()),
    st.sampled_from([(), (1,), (5,), (2, 3)]),
    st.integers(2, 6),
    OBJECTIVES,
    st.booleans(),
)
def test_a_dense_layer_over_an_ideal_link_equals_the_original(
    kind, sizes, leading, antennas, objective, shared
):
    dtype = torch.float32 if kind == "real" else torch.complex64
    layer = ComplexLinear(*sizes) if kind == "complex" else nn.Linear(*sizes, dtype=dtype)
    inputs = 1 + torch.randn(*leading, sizes[0], dtype=dtype)
    assert_ideal_link_changes_nothing(
        layer, inputs, (antennas, antennas + 1), objective=objective, share_surface=shared
    )


@given(
    st.sampled_from([1, 3, (2, 3)]),
    st.sampled_from([(1, "same"), (1, "valid"), (2, 1), ((1, 3), (2, 0))]),
    st.sampled_from([1, (2, 1)]),
    st.sampled_from([1, 2, 4]),
    st.sampled_from(["zeros", "reflect", "circular"]),
    st.sampled_from([(), (2,)]),
    OBJECTIVES,
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_a_convolution_over_an_ideal_link_equals_the_original(
    kernel, steps, dilation, groups, mode, leading, objective
):
    layer = nn.Conv2d(4, 8, kernel, *steps, dilation, groups, padding_mode=mode)
    assert_ideal_link_changes_nothing(
        layer, torch.randn(*leading, 4, 7, 8), (4, 4), objective=objective
    )


def test_the_task_objective_is_exact_on_an_ideal_link_and_best_on_a_poor_one():
    model, inputs = mlp(), torch.randn(512, 10) * torch.logspace(0.5, -1, 10) + 1
    assert_ideal_link_changes_nothing(model, inputs, (4, 4), objective="task")
    model[2].weight.data[:, 2:] *= 0.05
    errors = []
    for objective in ("weights", "activations", "task"):
        air = convert(model, channel(5, 7), inputs, layers="0", power_db=-10, objective=objective)
        errors.append((air.eval()(inputs) - model(inputs)).var(1).mean().item())
    assert errors[2] < errors[1] < errors[0]


def test_the_report_matches_what_is_measured_on_the_noisy_layer():
    layer, inputs = nn.Linear(15, 6, bias=False), torch.randn(8000, 2, 15) + 0.5
    air = convert(layer, channel(), inputs, power_db=3).eval()
    (row,) = link_report(air, inputs).values()
    with torch.no_grad():
        first, second, digital = air(inputs), air(inputs), layer(inputs)
    noise = (first - second).square().sum() / 2
    close(row.relative_error, (first - digital).square().sum() / digital.square().sum(), 0.03)
    assert row.snr_db == pytest.approx(10 * math.log10(first.square().sum() / noise - 1), abs=0.15)
    # Eight symbols in two tiles, six outputs in two tiles, and two rows a sample.
    assert row.channel_uses == 8
    assert row.energy == pytest.approx(8 * 10**0.3, rel=0.01)


def test_grouped_convolutions_skip_the_empty_tiles():
    images = torch.randn(4, 8, 3, 3)
    air = convert(nn.Conv2d(8, 8, (1, 2), groups=2), channel(), images)
    assert link_report(air, images)[""].channel_uses == 2 * 6


def test_the_original_is_untouched_and_the_result_saves_and_loads():
    model, inputs = mlp(), torch.randn(64, 10)
    before = copy.deepcopy(model.state_dict())
    air = convert(model, channel(), inputs, layers=["2"]).eval()
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())
    assert converted_names(model) == [] and {"0.weight", "0.bias", "2.bias"} <= set(
        air.state_dict()
    )
    torch.save(air.state_dict(), "state.pt")
    torch.save(air, "whole.pt")
    other = convert(
        mlp(), RicianChannel(4, 4, 24, seed=5), inputs[:2], layers=["2"], power_db=0
    ).eval()
    other.load_state_dict(torch.load("state.pt", weights_only=True))
    expected = air(inputs)
    assert torch.equal(other(inputs), expected)
    assert torch.equal(torch.load("whole.pt", weights_only=False)(inputs), expected)


def test_layers_are_chosen_by_predicate_and_get_their_own_links():
    inputs = torch.randn(16, 10)
    narrow = convert(mlp(), channel(), inputs, layers=lambda name, layer: layer.out_features < 5)
    assert converted_names(narrow) == ["2"]
    air = convert(
        mlp(),
        {"0": channel(5, 7), "*": channel(2, 2)},
        [(inputs, None)],
        power_db={"0": 0, "2": 20},
    )
    report = link_report(air, inputs)
    assert [row.channel_uses for row in report.values()] == [1, 4]
    close([row.energy for row in report.values()], [1, 400], 0.2)
    with pytest.raises(InputError, match=r"'fc'.*has: 0, 2"):
        convert(mlp(), channel(), inputs, layers="fc")


def test_a_layer_that_is_used_twice_goes_over_the_air_both_times():
    shared = nn.Linear(4, 4)
    air = convert(nn.Sequential(shared, nn.Tanh(), shared), channel(), torch.randn(16, 4))
    assert isinstance(air[0], ConvertedLayer) and air[0] is air[2]


class ReadsWeight(nn.Module):
    def __init__(self, also_calls):
        super().__init__()
        self.fc, self.also_calls = nn.Linear(4, 4), also_calls

    def forward(self, inputs):
        return (self.fc(inputs) if self.also_calls else inputs) @ self.fc.weight


@pytest.mark.parametrize("also_calls", [False, True])
def test_a_parent_that_reads_a_weight_is_refused(also_calls):
    with pytest.raises(InputError, match="weight"):
        convert(ReadsWeight(also_calls), channel(), torch.randn(8, 4))


def test_a_transformer_is_never_left_digital():
    model, inputs = (
        nn.TransformerEncoderLayer(8, 2, 8, batch_first=True).eval(),
        torch.randn(4, 3, 8),
    )
    assert len(converted_names(convert(model, channel(), inputs))) == 6
    air = convert(model, channel(), inputs, exclude="*out_proj")
    with torch.no_grad():
        assert not torch.equal(air(inputs), air(inputs))


def test_fine_tuning_wins_back_accuracy_within_the_power():
    model, inputs = mlp(), torch.randn(2048, 10)
    labels = (model(inputs) - model(inputs).mean(0)).argmax(1)
    air = convert(model, channel(), inputs, power_db=-5)
    before = nn.functional.cross_entropy(air.eval()(inputs), labels)
    optimizer = torch.optim.Adam(air.train().parameters(), 1e-2)
    for batch in torch.randint(2048, (100, 128)):
        optimizer.zero_grad()
        (nn.functional.cross_entropy(air(inputs[batch]), labels[batch]) + penalty(air)).backward()
        optimizer.step()
    assert nn.functional.cross_entropy(air.eval()(inputs), labels) < 0.85 * before
    for row in link_report(air, inputs).values():
        assert row.energy / row.channel_uses <= 1.1 * 10**-0.5


def paper_network(surface, **options):
    link = AirLinear(49, 49, ParallelMedium(RicianChannel(49, 49, 8), surface), **options)
    return AirNetwork((1, 28, 28), 10, link)


@pytest.mark.parametrize("budget", ["per_batch", "per_sample"])
@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("case", ["one sample", "zeros", "dark surface"])
def test_degenerate_batches_give_finite_losses_and_gradients(case, distributed, budget):
    network = paper_network(
        RelaxedSurface(not distributed), distributed=distributed, budget=budget, whiten=True
    )
    images = torch.rand(1 if case == "one sample" else 4, 1, 28, 28) * (case != "zeros")
    network.link.medium.setting.data[:, 1] = float(case != "dark surface")
    loss = network(images).logsumexp(1).mean() + penalty(network)
    loss.backward()
    gradients = [p.grad.square().sum() for p in network.parameters() if p.requires_grad]
    assert np.isfinite([loss.item(), *gradients]).all()


@pytest.mark.parametrize("distributed", [False, True])
def test_every_tensor_is_made_on_the_modules_device(distributed):
    surface = UnitSurface(not distributed)
    network = paper_network(surface, distributed=distributed, whiten=True, budget="per_sample").to(
        "meta"
    )
    network.link.medium.advance(0, coherence=1)
    network(torch.empty(4, 1, 28, 28, device="meta")).sum().backward()
    assert network.conv.weight.grad.is_meta
    air = convert(ComplexLinear(6, 6), channel(), signal(8, 6)).to("meta")
    assert air(signal(8, 6).to("meta")).is_meta
