import copy
import itertools
import math
import pickle

import pytest
import torch
from support import close
from torch import nn

from airfc_lightning import LayerView, RicianChannel, convert, register_layer
from airfc_lightning.conversion import layer_kinds as kinds
from airfc_lightning.conversion.attention import SplitAttention
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.errors import InputError

CHANNEL = RicianChannel(6, 6, 24, k_db=-10)


def ideal(model, inputs, **options):
    return convert(model, CHANNEL, inputs, noise_db=-math.inf, **options).eval()


def converted(model):
    return [name for name, layer in model.named_modules() if isinstance(layer, ConvertedLayer)]


class Conv1D(nn.Module):
    def __init__(self, nf, nx):
        super().__init__()
        self.nf = nf
        self.weight, self.bias = nn.Parameter(torch.randn(nx, nf)), nn.Parameter(torch.randn(nf))

    def forward(self, x):
        return x @ self.weight + self.bias


@pytest.mark.parametrize("fold", [True, False])
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Conv1d(4, 6, 3, 2, 1, groups=2), (3, 4, 9)),
        (lambda: nn.Conv3d(2, 3, (1, 2, 2), padding=1), (2, 3, 3, 4)),
        (lambda: nn.ConvTranspose1d(4, 2, 3, 2, 2, 2, dilation=3), (4, 5)),
        (lambda: nn.ConvTranspose2d(4, 6, (2, 3), (3, 2), (0, 1), (2, 1), groups=2), (2, 4, 3, 4)),
        (lambda: nn.ConvTranspose3d(3, 3, 2, groups=3, bias=False), (2, 3, 2, 3, 2)),
        (lambda: Conv1D(5, 7), (4, 2, 7)),
    ],
)
def test_each_kind_over_an_ideal_link_equals_the_original(make, shape, fold):
    layer, unseen = make(), torch.randn(shape)
    air = ideal(layer, torch.randn(shape), fold=fold)
    assert air.folds == fold
    close(air(unseen), layer(unseen), 1e-3)


def test_a_transposed_convolution_takes_an_output_size_and_the_task_objective():
    layer, inputs = nn.ConvTranspose2d(2, 2, 2, 3, 1), torch.randn(8, 2, 3, 3)
    air = ideal(nn.Sequential(layer, nn.Flatten()), inputs, objective="task")[0]
    close(air(inputs, output_size=(7, 8)), layer(inputs, output_size=(7, 8)), 1e-3)
    with pytest.raises(InputError, match="output_size"):
        air(inputs, output_size=(9, 9))


@pytest.mark.parametrize("layout", ["batch first", "batch second", "unbatched"])
@pytest.mark.parametrize(
    "options",
    [{}, {"kdim": 3, "vdim": 5, "bias": False}, {"add_bias_kv": True, "add_zero_attn": True}],
)
def test_split_attention_equals_pytorchs(layout, options):
    attention = nn.MultiheadAttention(8, 2, batch_first=layout == "batch first", **options)
    for parameter in attention.parameters():
        nn.init.normal_(parameter, std=0.5)
    split, batch = SplitAttention(attention), () if layout == "unbatched" else (3,)
    sizes = (4, 8), (5, attention.kdim), (5, attention.vdim)
    tokens = [torch.randn(*batch, *size) for size in sizes]
    tokens = [own.transpose(0, 1) if layout == "batch second" else own for own in tokens]
    padding = (torch.rand(*batch, 5) < 0.5) & (torch.arange(5) > 0)
    masks = [
        (None, None),
        (padding, torch.ones(4, 5).triu(1).bool()),
        (torch.randn(*batch, 5), torch.randn(2 * math.prod(batch), 4, 5)),
    ]
    for (keys, pairs), weights, mean in itertools.product(masks, [True, False], [True, False]):
        arguments = *tokens, keys, weights, pairs, mean
        torch.testing.assert_close(split(*arguments), attention(*arguments), atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_a_whole_transformer_goes_over_the_air(caplog):
    model = nn.Transformer(4, 2, 1, 1, 4, batch_first=True).eval()
    batch = {"src": torch.randn(32, 3, 4), "tgt": torch.randn(32, 2, 4)}
    padding = torch.tensor([False, False, True]).expand(32, 3)
    batch |= {"src_key_padding_mask": padding, "memory_key_padding_mask": padding}
    air = ideal(model, [batch])
    assert len(converted(air)) == 3 * 4 + 4 and not caplog.records
    with torch.no_grad():
        close(air(**batch), model(**batch), 1e-3)


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.spare = nn.Conv1d(3, 3, 1), nn.Conv1d(3, 3, 1)
        self.attention, self.lstm = nn.MultiheadAttention(4, 2), nn.LSTM(4, 4)
        self.norm, self.head = nn.LayerNorm((3, 4)), nn.Linear(4, 2)

    def forward(self, inputs):
        tokens = self.norm(self.conv(inputs))
        return self.head(self.lstm(self.attention(tokens, tokens, tokens)[0])[0])


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, {"spare", "lstm"}),
        ({"exclude": ["lstm", "spare", "attention"]}, set()),
        ({"layers": "head"}, set()),
        ({"exclude": "*out_proj"}, {"spare", "lstm", "attention"}),
        ({"power_db": {"head": 0}}, {"conv", "spare", "lstm", "attention"}),
        ({"layers": lambda _, layer: layer.out_features == 2}, {"conv", "spare", "lstm"}),
    ],
)
def test_one_warning_names_what_stays_digital_unasked(caplog, options, named):
    model = Mixed()
    air = ideal(model, torch.randn(32, 3, 4), **options)
    assert len(caplog.records) == bool(named)
    assert {name for name, _ in model.named_children() if f" {name} (" in caplog.text} == named
    assert not named & {name.partition(".")[0] for name in converted(air)}


def test_a_state_dict_with_digital_layers_puts_them_back(caplog):
    inputs = torch.randn(8, 3, 4)
    saved = convert(Mixed(), CHANNEL, inputs, layers="head").eval()
    fresh = pickle.loads(pickle.dumps(copy.deepcopy(ideal(Mixed(), inputs))))
    fresh.load_state_dict(fresh.state_dict())
    assert len(converted(fresh)) == 6
    fresh.load_state_dict(saved.state_dict())
    assert converted(fresh) == ["head"] and "attention is digital" in caplog.text
    assert torch.equal(fresh(inputs), saved(inputs))


class Flipped(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs.flip(-1))


class FlippedView(LayerView):
    def rows(self, inputs):
        return inputs.flip(-1)


class Square(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(4, 4))

    def forward(self, inputs):
        return inputs @ self.weight


def test_a_registered_kind_converts_and_a_wrong_view_is_refused(monkeypatch):
    monkeypatch.setattr(kinds, "_views", dict(kinds._views))
    inputs, layer = torch.randn(16, 4), Flipped(4, 3)
    register_layer(Flipped, FlippedView)
    close(ideal(layer, inputs)(inputs), layer(inputs), 1e-3)
    for wrong in (Flipped(4, 3), Square()):
        register_layer(type(wrong), LayerView)
        with pytest.raises(InputError, match="does not compute what the layer '0'"):
            ideal(nn.Sequential(wrong), inputs)


class Parent(nn.Module):
    def __init__(self, use):
        super().__init__()
        self.wo, self.use = nn.Linear(4, 4), use

    def forward(self, inputs):
        return self.wo(self.use(inputs, self.wo))


def test_a_parent_may_read_a_weights_type_and_sizes():
    model = Parent(lambda x, wo: x.to(wo.weight.device, wo.weight.dtype).view(-1, wo.in_features))
    air = ideal(model, torch.randn(8, 4))
    assert air.wo.noise.draws == 0
    assert air.bfloat16()(torch.randn(8, 4)).dtype == torch.bfloat16


@pytest.mark.parametrize(
    "use", [lambda x, wo: x @ wo.weight, lambda x, wo: wo.weight.T, lambda x, wo: 2 * wo.weight]
)
def test_computing_with_a_weight_is_refused_by_name_before_any_solve(monkeypatch, use):
    monkeypatch.setattr(ConvertedLayer, "refit", lambda _: pytest.fail("solved"))
    with pytest.raises(InputError, match="weight of 'wo'"):
        ideal(Parent(use), torch.randn(8, 4))


def test_no_memory_is_shared_within_the_state_dict_or_with_the_original(capsys):
    twice, words, head = nn.Linear(4, 4), nn.Embedding(9, 4), nn.Linear(4, 9)
    head.weight = words.weight
    model = nn.Sequential(words, twice, nn.TransformerEncoderLayer(4, 2, 4), twice, head)
    air = ideal(model, torch.randint(9, (8, 3)), exclude="*k_proj", progress=True)
    assert "Converting" in capsys.readouterr().err
    tensors = [*air.state_dict().values(), *model.parameters()]
    places = [own.untyped_storage().data_ptr() for own in tensors if own.numel()]
    assert len(set(places)) == len(places) and all(own.is_contiguous() for own in tensors)
