import itertools
import math
from functools import partial

import pytest
import torch
from torch import nn

from airfc_lightning import JointSolver, ParallelMedium, QuantizedSurface, RicianChannel, runs
from airfc_lightning.coded.capacity import CapacityCost, CapacitySearch
from airfc_lightning.coded.coded_layer import CodedLayer
from airfc_lightning.coded.quantiser import MAX_BITS, lloyd_max, quantise, share_bits
from airfc_lightning.coded.tunable_layer import through_quantiser
from airfc_lightning.conversion.convert import convert_by_plan
from airfc_lightning.conversion.link_report import link_report
from airfc_lightning.conversion.tiles import LinkPlan
from airfc_lightning.errors import InputError
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.solvers.shannon import water_filling_capacity


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def medium():
    return ParallelMedium(RicianChannel(4, 4, 12))


def coded(layer, inputs, power_db=-10.0, noise_db=0.0, objective="activations", gap_db=0.0):
    kind = partial(CodedLayer, gap_db=gap_db)
    plan = LinkPlan(medium(), power_db, noise_db, JointSolver(), objective, stand_in=kind)
    return convert_by_plan(nn.Sequential(layer), {"0": plan}, [inputs]).eval()


def capacity(link, power=0.1):
    return float(water_filling_capacity(link.true_matrix().detach().cdouble(), power, 1.0))


def test_lloyd_max_has_the_published_errors():
    # Max (1960), and Panter and Dite's limit for many levels.
    errors = [lloyd_max(bits)[1] for bits in range(5)]
    assert errors == pytest.approx([1, 0.3634, 0.1175, 0.03454, 0.009497], rel=1e-3)
    assert lloyd_max(MAX_BITS)[1] * 4**MAX_BITS == pytest.approx(3**0.5 * math.pi / 2, rel=5e-3)
    values = torch.randn(50_000, 5)
    measured = (quantise(values, torch.arange(5)) - values).square().mean(0)
    assert measured.tolist() == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize("bits", [0, 1, 4, 9])
def test_no_other_sharing_of_the_bits_is_better(bits):
    variances = [5.0, 0.02, 1.0]
    shares = (own for own in itertools.product(range(10), repeat=3) if sum(own) == bits)
    best = min(
        shares,
        key=lambda own: sum(v * lloyd_max(b)[1] for v, b in zip(variances, own, strict=True)),
    )
    assert share_bits(torch.tensor(variances), bits).tolist() == list(best)


@pytest.mark.parametrize("power_db", [-20.0, -10.0, 0.0])
def test_the_error_is_above_shannons_limit_and_near_it(power_db):
    layer, inputs = ComplexLinear(4, 4), torch.randn(20_000, 4, dtype=torch.complex64)
    model = coded(layer, inputs, power_db)
    error = float((model(inputs) - layer(inputs)).detach().abs().square().sum(1).mean())
    variances = torch.linalg.svdvals(model[0].digital_tiles()[0]).square()

    def limit(bits):
        levels = torch.logspace(-6, 2, 20_000)[:, None]
        needed = (variances / levels).log2().clamp(min=0).sum(1)
        return float(variances.minimum(levels[needed <= bits][0]).sum())

    assert limit(capacity(model[0].medium, 10 ** (power_db / 10))) < error
    assert error < 3**0.5 * math.pi / 2 * limit(model[0].bits())


def test_the_capacitys_slope_is_that_of_finite_differences():
    link = medium().double()
    cost = CapacityCost(Problem(torch.zeros(0), link.estimate, link.surface, [], True, 0.1, 1.0))
    point, step = link.reflection().detach(), 1e-6 * torch.randn(12, dtype=torch.complex128)
    after, before = (cost.value(link.estimate.matrix(point + own)) for own in (step, -step))
    slope = (cost.value_and_gradient(point)[1].conj() * step).real.sum()
    assert float(slope) == pytest.approx((after - before) / 2, rel=1e-4)


def test_the_surface_raises_the_bits_and_a_gap_or_a_worse_channel_lowers_them():
    layer, inputs = nn.Linear(8, 4), torch.randn(64, 8)
    link = coded(layer, inputs)[0]
    assert link.bits() == math.floor(capacity(link.medium)) > capacity(medium()) + 1
    assert coded(layer, inputs, gap_db=6.0)[0].bits() < link.bits()
    planned = link.bits()
    link.medium.true_channel.write([0.5 * hop for hop in link.medium.truth.matrices])
    assert link.bits() <= capacity(link.medium) < planned


@pytest.mark.parametrize(
    ("make", "shape", "objective"),
    [
        (lambda: nn.Linear(19, 7), (19,), "task"),
        (lambda: ComplexLinear(5, 7), (5,), "activations"),
        (lambda: nn.Conv2d(6, 6, 3, groups=3), (6, 4, 4), "activations"),
        (lambda: nn.ConvTranspose1d(3, 5, 2), (3, 4), "activations"),
    ],
)
def test_tiled_layers_become_exact_with_many_bits(make, shape, objective):
    layer, inputs = make(), torch.randn(200, *shape)
    inputs = inputs.cfloat() if isinstance(layer, ComplexLinear) else inputs
    model = coded(layer, inputs, 60.0, objective=objective)
    assert torch.allclose(model(inputs), layer(inputs), atol=0.02)
    row = link_report(model, inputs)["0"]
    assert 0 < row.relative_error < 1e-4
    assert row.channel_uses >= model[0].tiling.count > 1
    assert row.energy == pytest.approx(1e6 * row.channel_uses, rel=1e-4)
    assert row.digital_macs > row.replaced_macs


@pytest.mark.parametrize("bad", [{"noise_db": -math.inf}, {"objective": "weights"}])
def test_what_has_no_meaning_is_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        coded(nn.Linear(4, 4), torch.randn(8, 4), **bad)


def test_a_run_reports_its_bits_and_opens_again(tmp_path):
    limits = [f"trainer.limit_{stage}_batches=2" for stage in ("train", "val", "test")]
    small = ["data=mnist_sample", "trainer.max_epochs=1", "ris.M=8", "link.P_max_db=-10", *limits]
    done = runs.run("mode=coded", *small, f"hydra.run.dir={tmp_path}/run")
    metrics, opened = done.metrics, runs.load(done.folder).network
    assert metrics["coded/bits"] == opened.middle.bits() > 0
    for name in ("link/radiated_power", "link/peak_power", "cost/energy"):
        assert metrics[name] == pytest.approx(0.1, rel=1e-4)
    assert not any(name.startswith("emulation/") for name in metrics)
    images = torch.rand(4, 1, 28, 28)
    assert torch.equal(opened(images), done.network(images))
    saved = f"checkpoint={done.folder}/checkpoints/last.ckpt"
    again = runs.run(saved, "coded.gap_db=10", limits[2], f"hydra.run.dir={tmp_path}/again")
    assert again.metrics["coded/bits"] < metrics["coded/bits"]


def test_a_discrete_surface_gains_bits_too():
    link = ParallelMedium(RicianChannel(4, 4, 12), QuantizedSurface(bits=2)).eval()
    before = capacity(link)
    with torch.no_grad():
        CapacitySearch().tune(link, 0.1, 1.0, warm=False)
    assert capacity(link) > before + 1


def test_a_tunable_copy_is_evaluated_as_before_and_has_a_pool_of_its_own():
    inputs = torch.randn(200, 4, dtype=torch.complex64)
    model = coded(ComplexLinear(4, 4), inputs)
    tunable = through_quantiser(model, pool=3)
    assert torch.equal(tunable(inputs), model(inputs))
    assert tunable.state_dict().keys() == model.state_dict().keys()
    for number, bits in enumerate(tunable[0].pool_bits):
        model[0].medium.redraw(number, "pool")
        model[0].refit()
        assert bits == math.floor(capacity(model[0].medium))
    with pytest.raises(InputError, match="no coded layer"):
        through_quantiser(nn.Linear(2, 2))
    with pytest.raises(InputError, match="pool=0"):
        through_quantiser(model, pool=0)


def test_training_meets_the_pools_bits_and_no_gradient_crosses_without_any():
    inputs = torch.randn(500, 4, requires_grad=True)
    model = through_quantiser(coded(nn.Linear(4, 4), inputs.detach()), pool=1).train()
    model[0].pool_bits = [0, 2]
    met = set()
    for _ in range(12):
        outputs = model(inputs)
        slope = torch.autograd.grad(outputs.square().sum(), inputs)[0]
        met.add((len(outputs.detach().round(decimals=4).unique(dim=0)), bool(slope.any())))
    assert met == {(1, False), (4, True)}


def test_fine_tuning_finds_the_one_bit_that_the_task_needs():
    # The layer's largest component says nothing of the label, and the statistics have moved.
    layer, inputs = nn.Linear(2, 2), torch.randn(2000, 2)
    layer.weight.data = torch.tensor([[1.0, 0.0], [0.0, 0.3]])
    model = through_quantiser(coded(layer, inputs, power_db=-32.0), pool=1)
    assert model[0].bits() == 1
    model[0].pool_bits, labels, inputs = [1], (inputs[:, 1] > 0).long(), 3 * inputs + 5

    def accuracy():
        return float((model.eval()(inputs).argmax(1) == labels).float().mean())

    assert accuracy() < 0.6
    optimizer = torch.optim.Adam(model.train().parameters(), 0.05)
    for _ in range(150):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    assert accuracy() > 0.95
    tuned = model[0]
    sent = (inputs @ tuned.digital_weight.T - tuned.output_mean[0]) @ tuned.analysis[0]
    assert sent[:, -1].std().item() == pytest.approx(1, abs=0.1)
