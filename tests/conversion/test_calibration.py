import pytest
import torch
from torch import nn

from airfc_lightning import JointSolver, RicianChannel, convert, link_report
from airfc_lightning.conversion import batches
from airfc_lightning.conversion.coverage import DigitalProducts
from airfc_lightning.errors import InputError
from airfc_lightning.seeding import stream


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def noise(*shape):
    return torch.randn(*shape, generator=stream(*shape))


def on_air(model, calibration, **options):
    solver = JointSolver(max_iterations=2)
    return convert(model, RicianChannel(4, 4), calibration, solver=solver, **options).eval()


def assert_proportional(found, expected, atol=1e-4):
    torch.testing.assert_close(found / found.norm(), expected / expected.norm(), atol=atol, rtol=0)


def shrunk(matrix, samples):
    share = len(matrix) / (len(matrix) + samples)
    return (1 - share) * matrix + share * matrix.diagonal().mean() * torch.eye(len(matrix))


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.mix, self.head = nn.Embedding(9, 4), nn.Linear(4, 4), nn.Linear(4, 3)

    def forward(self, input_ids, attention_mask=None):
        return self.head(self.mix(self.embed(input_ids)).tanh())


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_moments_match_double_precision_far_from_zero(scale, monkeypatch):
    monkeypatch.setattr(batches, "CHUNK_ENTRIES", 100)
    inputs = (noise(200, 6) + 1000) * scale
    layer = on_air(nn.Linear(6, 3), inputs.split(64))
    symbols = torch.view_as_complex(inputs.double().view(200, 3, 2)) / scale
    found = torch.view_as_complex(layer.covariance[0].double()) / scale**2
    torch.testing.assert_close(found, shrunk(symbols.T.cov(correction=0), 200), atol=1e-5, rtol=0)
    torch.testing.assert_close(layer.mean.flatten() / scale, inputs.mean(0) / scale)


def test_lone_batches_are_told_from_several():
    x = noise(8, 4)
    for lone in (x, {"x": x}, (x, torch.zeros(8).long()), [x, noise(8, 2)], ({"x": x}, x)):
        assert len(batches.each_batch(lone)) == 1
    ids = torch.zeros(8, 5).long()
    for several in ((x, x), x.split(5), [ids, ids[:, :3]], [noise(2, 3, 5, 5), noise(2, 3, 6, 6)]):
        assert len(batches.each_batch(several)) == 2


def test_padding_counts_neither_in_calibration_nor_in_the_report():
    model, ids = Tokens(), torch.randint(1, 9, (12, 3))
    padded = nn.functional.pad(ids, (0, 7))
    batch = {"input_ids": padded, "attention_mask": (padded > 0).long()}
    air, plain = on_air(model, batch, objective="task"), on_air(model, ids, objective="task")
    for name in ("mean", "covariance", "sensitivity"):
        torch.testing.assert_close(getattr(air.mix, name), getattr(plain.mix, name))
    found, expected = link_report(air, batch)["mix"], link_report(air, ids)["mix"]
    assert vars(found) == pytest.approx(vars(expected), rel=1e-4)
    assert found.channel_uses == 3


def test_an_encoder_and_a_decoder_have_their_own_masks():
    source, target = torch.eye(2), torch.ones(2, 2)
    batch = {
        "attention_mask": source,
        "decoder_input_ids": target,
        "decoder_attention_mask": target,
    }
    real = {"model.encoder.fc": 2, "decoder.encoder_attn.k_proj": 2, "decoder.fc": 4, "lm_head": 4}
    assert {name: batches.token_mask(Tokens(), batch, name).sum() for name in real} == real


def test_the_outputs_that_matter_are_not_centred():
    model, inputs = nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 2)), noise(50, 4)
    options = {"layers": "0", "objective": "task"}
    weight = model[1].weight.detach()
    for loss, rows in [
        (None, weight - weight.mean(0)),
        (lambda outputs, batch: outputs, weight),
        (lambda outputs, batch: outputs[:, 0].mean(), weight[:1]),
    ]:
        found = on_air(model, inputs, loss=loss, **options)[0].sensitivity[0, ..., 0]
        assert_proportional(found, shrunk(rows.T @ rows, 50 * len(rows)))
    with pytest.raises(InputError, match="detach"):
        on_air(model, inputs, loss=lambda outputs, batch: outputs.detach(), **options)


def test_a_transposed_convolution_is_sensitive_in_its_rows():
    model, weights = nn.Sequential(nn.ConvTranspose1d(2, 1, 3, stride=2)), noise(11)
    air = on_air(model, noise(6, 2, 5), objective="task", loss=lambda y, _: (y * weights).sum())
    rows = weights.unfold(0, 3, 2)
    assert_proportional(air[0].sensitivity[0, ..., 0], shrunk(rows.T @ rows, 30))


def test_the_report_matches_the_layer_that_runs(monkeypatch):
    monkeypatch.setattr(batches, "CHUNK_ENTRIES", 5000)
    model, inputs = nn.Conv2d(6, 9, 2, groups=3, bias=False), noise(64, 6, 9, 9) + 1
    air = on_air(model, inputs, power_db=-10)
    (row,) = link_report(air, inputs).values()
    with torch.no_grad():
        error = (air(inputs) - model(inputs)).square().sum() / model(inputs).square().sum()
    assert row.relative_error == pytest.approx(float(error), rel=0.03)
    assert row.energy / row.channel_uses == pytest.approx(0.1, rel=0.02)


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.position = nn.Parameter(noise(4, 7)), nn.Parameter(noise(5, 4))

    def forward(self, inputs):
        return torch.einsum("bti,io->bto", inputs + self.position, self.weight.tanh())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: nn.LSTM(4, 3, bidirectional=True), 10 * 2 * 4 * 3 * (4 + 3)),
        (lambda: nn.GRU(4, 3), 10 * 3 * 3 * (4 + 3)),
        (lambda: nn.TransformerEncoderLayer(4, 2, 6, batch_first=True), 10 * (4 * 16 + 2 * 24)),
        (lambda: nn.Conv1d(5, 3, 2), 2 * 3 * 30),
        (lambda: nn.ConvTranspose1d(5, 3, 2, stride=2), 2 * 4 * 30),
        (lambda: nn.LayerNorm((5, 4)), 0),
        (Bare, 10 * 28),
    ],
)
def test_digital_multiplications_are_counted(make, count, mode):
    model = make().eval()
    products = DigitalProducts(model)
    with mode(), products.watching():
        model(noise(2, 5, 4))
    assert products.count == count


def test_coverage_leaves_out_embeddings():
    ids = torch.randint(9, (6, 5))
    report = link_report(on_air(Tokens(), ids, layers="mix"), ids)
    assert report.coverage == 16 / 28 and "57.14%" in str(report)
