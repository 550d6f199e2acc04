"""A converted model is still the user's model, or is refused by name."""

import copy
import math
import pickle
from types import MethodType

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune

from airfc_lightning import (
    AirLinear,
    Inputs,
    ParallelMedium,
    RicianChannel,
    adapt,
    convert,
    link_report,
    retune,
)
from airfc_lightning.conversion import attention
from airfc_lightning.conversion.tiling import Tiling
from airfc_lightning.errors import InputError
from airfc_lightning.solvers.joint import JointSolver

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
QUICK = JointSolver(max_iterations=3)


def channel():
    return RicianChannel(4, 4, 8, k_db=-10)


def exactly(model, inputs, **options):
    return convert(model, channel(), inputs, noise_db=-math.inf, solver=QUICK, **options)


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


def fit(model, inputs, targets, steps, rate=0.03):
    optimizer = torch.optim.Adam(model.train().parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(inputs) - targets).square().mean().backward()
        optimizer.step()
    return float(
        (model.eval()(inputs) - targets).detach().square().mean() / targets.square().mean()
    )


def stale(rule):
    """The rule's weight is left as it is after an optimiser's step: out of date."""

    def apply(layer):
        rule(layer)
        for own in layer.parameters():
            own.data.mul_(1.5)

    return apply


def patch(layer):
    layer.forward = MethodType(lambda self, x: type(self).forward(self, x).tanh(), layer)


TRAITS = {
    "plain": lambda layer: None,
    "frozen": lambda layer: layer.requires_grad_(False),
    "zero": lambda layer: nn.init.zeros_(layer.weight),
    "tied": lambda layer: None,
    "pruned": stale(lambda layer: prune.l1_unstructured(layer, "weight", 0.5)),
    "pruned bias": stale(lambda layer: prune.l1_unstructured(layer, "bias", 0.5)),
    "weight norm": stale(nn.utils.weight_norm),
    "spectral norm": stale(nn.utils.spectral_norm),
    "parametrised": parametrizations.spectral_norm,
    "hooked": lambda layer: layer.register_forward_hook(lambda _, __, output: 2 * output),
    "pre-hooked": lambda layer: layer.register_forward_pre_hook(lambda _, args: args[0] + 1),
    "patched": patch,
    "empty": lambda layer: None,
}
REFUSED = {"hooked", "pre-hooked", "patched", "empty"}


class Summed(nn.Module):
    """Adds up its layers, so that none hides another's output or gradient."""

    def __init__(self, traits, is_convolution):
        super().__init__()
        self.shared = nn.Conv2d(3, 2, 1) if is_convolution else nn.Linear(3, 2)
        self.parts = nn.ModuleList()
        for trait in traits:
            layer = copy.deepcopy(self.shared)
            layer.reset_parameters()
            if trait == "tied":
                layer.weight = self.shared.weight
            if trait == "empty":
                layer = nn.Linear(3, 0)
            TRAITS[trait](layer)
            self.parts.append(layer)

    def forward(self, inputs):
        outputs = (layer(inputs) for layer in self.parts)
        return sum((own for own in outputs if own.shape[-1]), self.shared(inputs))


@pytest.mark.filterwarnings("ignore:Initializing zero-element")
@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.sampled_from(list(TRAITS)), st.booleans()), min_size=1, max_size=3),
    st.booleans(),
    st.booleans(),
)
def test_any_model_behaves_as_before_or_is_refused_by_name(layers, is_convolution, training):
    torch.manual_seed(0)
    model = Summed([trait for trait, _ in layers], is_convolution).train(training)
    inputs = torch.randn(8, 3, 3, 3)
    traits = {f"parts.{number}": trait for number, (trait, _) in enumerate(layers)}
    excluded = [name for name, (_, is_out) in zip(traits, layers, strict=True) if is_out]
    before = copy.deepcopy(model.state_dict())
    for name in [own for own in traits if traits[own] in REFUSED and own not in excluded]:
        with pytest.raises(InputError, match=f"The layer '{name}' has"):
            exactly(model, inputs, exclude=excluded)
        excluded.append(name)
    air = exactly(model, inputs, exclude=excluded)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert {own.training for own in (*air.modules(), *model.modules())} == {training}

    assert_same(air.eval()(inputs), model.eval()(inputs))
    assert air(inputs[:0]).shape == model(inputs[:0]).shape
    assert_same(retune(air, power_db=0)(inputs), model(inputs))

    def without_bias():
        parts = {name: air.get_submodule(name) for name in traits if traits[name] != "empty"}
        return {name: (own(inputs) - own(0 * inputs)).detach() for name, own in parts.items()}

    start = without_bias()
    fit(air, inputs, torch.randn_like(model(inputs)), steps=1)
    for name, outputs in without_bias().items():
        assert torch.allclose(outputs, start[name], atol=1e-4) == (traits[name] == "frozen"), name


@pytest.mark.parametrize(
    ("trait", "said"),
    [("tied", "weight tied"), ("pruned bias", "bias pruned"), ("weight norm", "reparametrised")],
)
def test_a_rule_that_fine_tuning_would_break_is_said(trait, said, caplog):
    model, inputs = Summed([trait], False), torch.randn(64, 3)
    exactly(model, inputs, exclude="shared")
    assert "parts.0 (" in caplog.text and said in caplog.text
    caplog.clear()
    exactly(model.requires_grad_(False), inputs)
    assert not caplog.records


def test_a_restored_forward_is_the_layers_own():
    layer, inputs = nn.Linear(3, 2), torch.randn(64, 3)
    layer.forward = layer.forward
    assert_same(exactly(layer, inputs).eval()(inputs), layer(inputs))


def test_gradient_hooks_go_on_working(caplog):
    model, seen = nn.Sequential(*(nn.Linear(3, 3) for _ in range(3))), []
    model[0].weight.register_hook(torch.zeros_like)
    model[1].register_full_backward_hook(lambda _, __, gradients: seen.append(gradients[0].shape))
    model[2].weight.register_hook(torch.zeros_like)
    air = exactly(model, torch.randn(64, 3), exclude="0")
    air(torch.randn(5, 3)).sum().backward()
    assert seen == [(5, 3)] and air[0].bias.grad.any() and not air[0].weight.grad.any()
    assert "2 (weight with a gradient hook)" in caplog.text
    model[2].register_backward_hook(lambda *_: None)
    with pytest.raises(InputError, match="'2' has its own forward or hooks"):
        exactly(model, torch.randn(64, 3))


@pytest.mark.parametrize("options", [{}, {"share_surface": False}, {"objective": "weights"}])
@pytest.mark.parametrize("zeros", [slice(None), slice(8, None)])
def test_weights_that_start_at_zero_learn(zeros, options):
    layer, inputs = nn.Linear(16, 2, bias=False), torch.randn(256, 16)
    layer.weight.data[:, zeros] = 0
    air = convert(layer, channel(), inputs, power_db=30, solver=QUICK, **options)
    assert_same(air.eval().fold().matrix[:, zeros], layer.weight[:, zeros])
    assert fit(air, inputs, inputs @ torch.randn(16, 2) / 4, steps=60) < 0.05


@pytest.mark.parametrize("transceiver", ["diagonal", "scalar"])
@pytest.mark.parametrize("share_surface", [True, False])
def test_zero_tiles_have_a_gradient_with_any_transceiver(transceiver, share_surface):
    layer, inputs = nn.Linear(16, 2), torch.randn(64, 16)
    layer.weight.data[:, 8:] = 0
    options = {"transceiver": transceiver, "share_surface": share_surface}
    air = convert(layer, channel(), inputs, solver=QUICK, **options)
    air(inputs).square().sum().backward()
    assert air.combiners.grad[1].any() and not air.combiners[1].any()


def test_a_frozen_layer_of_zeros_radiates_nothing():
    layer, inputs = nn.Linear(3, 2).requires_grad_(False), torch.randn(64, 3)
    layer.weight.zero_()
    assert link_report(exactly(layer, inputs), inputs)[""].energy == 0


class LowRank(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(8, 4).requires_grad_(False)
        self.down, self.up = nn.Linear(8, 2, bias=False), nn.Linear(2, 4, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs):
        return self.base(inputs) + self.up(self.down(inputs))


@pytest.mark.parametrize(
    "options", [{"layers": "base"}, {}, {"objective": "task"}], ids=["digital", "sent", "task"]
)
def test_only_the_adapters_learn(options):
    model, inputs = LowRank(), torch.randn(256, 8)
    air = convert(model, channel(), inputs, power_db=30, solver=QUICK, **options)
    learning = {name: own for name, own in air.named_parameters() if own.requires_grad}
    assert {name.split(".")[0] for name in learning} == {"down", "up"}
    assert "layers" not in options or sum(map(torch.numel, learning.values())) == 24
    base = air.eval().base.fold().matrix
    targets = model(inputs).detach() + inputs @ torch.randn(8, 1) @ torch.ones(1, 4) / 2
    assert fit(air, inputs, targets, steps=60) < 0.05
    assert_same(air.base.fold().matrix, base)


@pytest.mark.parametrize("afterwards", [lambda air: air, lambda air: adapt(air, pool=2)])
def test_channels_last_changes_nothing(afterwards):
    model = nn.Sequential(nn.Conv2d(2, 3, 3), nn.Conv2d(3, 3, 1), nn.Conv2d(3, 2, 1))
    images = torch.randn(8, 2, 5, 5)
    air = afterwards(convert(model, channel(), images, exclude="1", noise_db=-150, solver=QUICK))
    other = copy.deepcopy(air).to(memory_format=torch.channels_last)
    for training in (False, True):
        outputs = other.train(training)(images.to(memory_format=torch.channels_last))
        assert_same(outputs, air.train(training)(images))
    outputs.sum().backward()


def test_a_link_with_a_stack_of_hops_takes_channels_last():
    link = AirLinear(4, 4, ParallelMedium(RicianChannel(4, 4, 8, surfaces=2))).eval()
    inputs, other = torch.randn(3, 4), copy.deepcopy(link).to(memory_format=torch.channels_last)
    assert_same(other(inputs), link(inputs))


def test_tying_again_changes_nothing_and_another_weight_is_refused():
    model = nn.Sequential(nn.Embedding(4, 3), nn.Linear(3, 4))
    model[1].weight, tokens = model[0].weight, torch.arange(64) % 4
    air = exactly(model, tokens).eval()
    air[1].weight = air[0].weight
    assert_same(air(tokens), model(tokens))
    for other in (nn.Parameter(torch.ones(4, 3)), torch.ones(5, 3), None):
        with pytest.raises(InputError, match="'1' is over the air"):
            air[1].weight = other


class Centring(nn.Conv2d):
    def _conv_forward(self, inputs, weight, bias):
        return super()._conv_forward(inputs, weight - weight.mean(), bias)


class ByClass(nn.Sequential):
    def forward(self, inputs):
        return self[0](inputs).relu() if isinstance(self[0], nn.Linear) else self[0](inputs)


def test_the_check_names_a_layer_that_does_more_than_its_kind():
    model = nn.Sequential(nn.Conv2d(2, 2, 1), Centring(2, 2, 1), Centring(2, 2, 1))
    with pytest.raises(InputError, match="first in the layer '1', by a relative error"):
        exactly(model, torch.randn(8, 2, 3, 3))


def test_the_check_names_a_parent_that_changes_even_if_a_zero_hides_it():
    model = nn.Sequential(nn.Linear(3, 3), ByClass(nn.Linear(3, 3)), nn.Linear(3, 3))
    nn.init.zeros_(model[2].weight)
    inputs = torch.randn(2000, 3)
    with pytest.raises(InputError, match="first in the layer '1', by a relative error"):
        exactly(model, [inputs[:0], inputs])
    with pytest.raises(InputError, match="first in the model's own forward"):
        exactly(model[1], inputs)
    exactly(model, inputs, exclude="1.0")


def test_the_check_finds_faults_of_our_own(monkeypatch):
    model, inputs = nn.TransformerEncoderLayer(4, 2, 4), torch.randn(8, 8, 4)
    with monkeypatch.context() as patched:
        patched.setattr(attention.SplitAttention, "_extended", lambda _, own, __: 2 * own)
        with pytest.raises(InputError, match="first in the layer 'self_attn'"):
            exactly(model, inputs)
    cut = Tiling.cut_matrix
    monkeypatch.setattr(Tiling, "cut_matrix", lambda *own: cut(*own).conj().resolve_conj())
    with pytest.raises(InputError, match="first in the layer 'linear1'"):
        exactly(model, inputs, layers="linear?")


class Restless(nn.Module):
    def __init__(self, source):
        super().__init__()
        self.source, self.calls = source, 0

    def forward(self, inputs):
        self.calls += 1
        return inputs + self.source(self)


def test_the_check_passes_models_that_are_random_or_keep_state(caplog):
    inputs, outside = torch.randn(64, 3), iter(range(99))
    for source in (lambda _: torch.randn(3), lambda own: own.calls):
        exactly(model := nn.Sequential(Restless(source), nn.Linear(3, 2)), inputs)
        assert not caplog.records and model[0].calls == 0
    exactly(nn.Sequential(Restless(lambda _: next(outside)), nn.Linear(3, 2)), inputs)
    assert "could not be checked from the layer '0' on" in caplog.text


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_check_passes_sums_that_cancel(dtype):
    layer = nn.Conv2d(3, 2, 3, bias=False)
    layer.weight.data -= layer.weight.mean((1, 2, 3), keepdim=True)
    air = exactly(layer.to(dtype), torch.full((2, 3, 9, 9), 0.7, dtype=dtype))
    assert "_output_rows" not in vars(air) and not air._forward_hooks


@pytest.mark.parametrize(
    ("inputs", "said"),
    [
        (torch.ones(1, 6), "0 has 1 and needs 32"),
        (torch.ones(40, 6), "0 has 40 that are all the same"),
        (torch.eye(6).repeat(6, 1, 1), None),
    ],
)
def test_too_small_a_calibration_is_said(inputs, said, caplog):
    exactly(nn.Sequential(nn.Linear(6, 2)), inputs)
    assert said in caplog.text if said else not caplog.records


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 2)

    def forward(self, x, extra):
        return self.layer(x if extra is None else x + extra)


class OptionalPair(Pair):
    def forward(self, x, extra=None):
        return super().forward(x, extra)


@pytest.mark.parametrize("kind", [Pair, OptionalPair])
def test_several_positional_inputs_can_be_given(kind, caplog):
    both, labels = Inputs(torch.randn(64, 3), 10 * torch.randn(64, 3)), torch.zeros(64)
    for batches in (both, [pickle.loads(pickle.dumps(both))], (both, labels), [(both, labels)]):
        air = convert(kind(), channel(), batches, power_db=0, solver=QUICK)
        assert link_report(air, batches)["layer"].energy == pytest.approx(1, 0.01)
        assert link_report(air, Inputs(sum(both), None))["layer"].energy == pytest.approx(1, 0.01)
    assert not caplog.records


@pytest.mark.parametrize("wrap", [tuple, lambda pair: [pair]])
@pytest.mark.parametrize("shape", [(64, 3), (64, 1)])
def test_a_doubtful_pair_is_said(wrap, shape, caplog):
    pair = torch.randn(64, 3), torch.randn(shape)
    with pytest.raises(InputError, match=r"Pair.forward cannot .*'extra'.*Inputs\("):
        exactly(Pair(), wrap(pair))
    exactly(OptionalPair(), [pair[0], pair[0]])
    assert not caplog.records
    link_report(exactly(OptionalPair(), wrap(pair)), wrap(pair))
    assert caplog.text.count("not passed to OptionalPair.forward as 'extra'") == 2
