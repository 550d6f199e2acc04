"""A link behaves under the things that people do to any PyTorch module."""

import copy

import pytest
import torch
from support import QUICK, ROOT, close, signal
from torch import nn
from torch.utils.checkpoint import checkpoint

from airfc_lightning import (
    AirLinear,
    ComplexLinear,
    ParallelMedium,
    RicianChannel,
    UnitSurface,
    convert,
)
from airfc_lightning.models.paper import AirNetwork

LINKS = {
    "centralized": {},
    "distributed": {"distributed": True, "whiten": True, "budget": "per_sample"},
    "converted": None,
}


def link_of(kind, size=4, gain_db=0, **options):
    channel = RicianChannel(size, size, 8, k_db=0, gain_db=gain_db)
    if kind == "converted":
        return convert(ComplexLinear(size, size), channel, signal(64, size), tile=(2, 2), **options)
    medium = ParallelMedium(channel, UnitSurface(tunable=kind == "centralized"))
    return AirLinear(size, size, medium, **LINKS[kind] | options)


USES = {
    "once": lambda wrap, link, x: wrap(link, x),
    "twice in a row": lambda wrap, link, x: wrap(lambda x: link(link(x)), x),
    "same input, two segments": lambda wrap, link, x: wrap(link, x) * wrap(link, x) + link(x),
    "same input, one segment": lambda wrap, link, x: wrap(lambda x: link(x) * link(x).sin(), x),
    "nested": lambda wrap, link, x: wrap(lambda x: wrap(link, wrap(link, x)).sin(), x),
}
SHOWS_SEGMENTS = hasattr(torch._C._autograd, "_top_saved_tensors_default_hooks")


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("use", USES)
def test_activation_checkpointing_changes_neither_gradients_nor_state(kind, reentrant, use):
    if use == "same input, one segment" and not (reentrant or SHOWS_SEGMENTS):
        pytest.skip("needs PyTorch 2.8")
    plain = link_of(kind, power_db=-5)
    saving, results = copy.deepcopy(plain), []
    wraps = (lambda f, x: f(x), lambda f, x: checkpoint(f, x, use_reentrant=reentrant))
    for link, wrap in zip((plain, saving), wraps, strict=True):
        inputs = signal(6, 4).requires_grad_()
        for training in (True, True, False):
            USES[use](wrap, link.train(training), inputs / 4).abs().square().sum().backward()
        gradients = [p.grad for p in link.parameters() if p.grad is not None]
        state = [value.double() for value in link.state_dict().values()]
        results.append([inputs.grad, *gradients, *state])
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-4)


@pytest.mark.parametrize("kind", LINKS)
def test_ranks_share_the_channel_and_hear_their_own_noise(kind, monkeypatch):
    def outputs(rank, **options):
        monkeypatch.setattr("torch.distributed.is_initialized", lambda: True)
        monkeypatch.setattr("torch.distributed.get_rank", lambda: rank)
        torch.manual_seed(0)
        return link_of(kind, **options).eval()(signal(2000, 4)).detach()

    clean = outputs(0, noise_db=-300)
    close(outputs(1, noise_db=-300), clean)
    first, second = (outputs(rank) for rank in (0, 1))
    third = outputs(2)
    # Three independent noises: the two differences have a correlation of one half.
    a, b = (first - second).flatten(), (first - third).flatten()
    assert abs(torch.vdot(a, b)) / (a.norm() * b.norm()) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("sizes", "warns"), [((2000, 2000), 1), ((1, 1), 1), ((32, 32, 5), 0)])
def test_another_batch_size_under_per_batch_draws_one_warning(sizes, warns, warnings_logged):
    trained, loaded = link_of("centralized"), link_of("centralized")
    trained(signal(32, 4)), trained(signal(7, 4))
    loaded.load_state_dict(trained.state_dict())
    for size in sizes:
        loaded.eval()(signal(size, 4))
    assert len(warnings_logged) == warns
    assert all("per_batch" in text and "batches of 32" in text for text in warnings_logged)


def test_eval_warns_of_another_batch_size_also_for_a_released_run(evaluate, warnings_logged):
    evaluate(ROOT / "tests/fixtures/run_v1", "data.batch_size=500")
    assert ["per_batch" in text for text in warnings_logged] == [True]


@pytest.mark.slow
def test_sync_batchnorm_is_refused(refusal):
    assert "sync_batchnorm" in refusal(
        "train", *QUICK, "trainer.devices=2", "+trainer.sync_batchnorm=true"
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_in_a_half_precision_model_the_link_stays_float32(dtype):
    link = link_of("distributed", 49, gain_db=-200, noise_db=-200)
    images = torch.rand(16, 1, 28, 28)
    digital = nn.Sequential(
        nn.Conv2d(1, 2, 7, 7), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(32, 3)
    )
    channel = RicianChannel(8, 8, 16, k_db=0)
    converted = convert(digital, channel, images)
    for model in (AirNetwork((1, 28, 28), 10, link), converted):
        halved = copy.deepcopy(model).to(dtype)
        outputs = halved(images.to(dtype))
        outputs.sum().backward()
        assert outputs.dtype == dtype
        close(outputs.float(), model(images), 0.08)
    assert all(value.dtype == torch.float32 for value in link.to(dtype).buffers())
    assert convert(digital.to(dtype), channel, images.to(dtype))(images.to(dtype)).dtype == dtype


@pytest.mark.parametrize("kind", LINKS)
def test_any_kind_of_number_may_be_sent(kind):
    link, inputs = link_of(kind), signal(5, 4)
    for given in (
        inputs.real,
        inputs.real.half(),
        inputs.cdouble(),
        inputs.conj(),
        inputs.real > 0,
    ):
        plain = given.to(torch.complex64).resolve_conj()
        outputs = copy.deepcopy(link)(given)
        close(outputs, copy.deepcopy(link)(plain))
        outputs.conj().imag.sum().backward()


@pytest.mark.parametrize("budget", ["per_batch", "per_sample"])
@pytest.mark.parametrize("scale", [1e-12, 1e-20, 1e12])
def test_the_size_of_the_inputs_changes_no_gradient(budget, scale):
    gradients = []
    for size in (1, scale):
        link = link_of("distributed", budget=budget)
        link(size * signal(8, 4)).abs().square().sum().backward()
        gradients.append(link.precoder.weight.grad)
    close(*gradients, 1e-3)
