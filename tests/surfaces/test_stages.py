"""Connected and amplifying surfaces in a trained link, against NumPy."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import QUICK, close, gaussian, signal
from torch.utils.checkpoint import checkpoint

from airfc_lightning import (
    ActiveSurface,
    AirLinear,
    CascadeMedium,
    ConnectedSurface,
    DeadElements,
    DirectMedium,
    EstimationError,
    ParallelMedium,
    PhaseError,
    ReciprocityMismatch,
    RicianChannel,
    UnitSurface,
    runs,
)
from airfc_lightning.errors import InputError
from airfc_lightning.physical.amplification import mean_moments
from airfc_lightning.reports.overview import LinkView

# P_A = 100 and σ_v² = 10; the links have P = 10 and σ² = 1.
RELAY = {"power_db": 20, "noise_db": 10}


def link_of(surface, impairments=(), gain_db=-30, **options):
    channel = RicianChannel(5, 4, 12, 2, k_db=0, gain_db=gain_db)
    return AirLinear(3, 3, CascadeMedium(channel, surface, impairments), **options)


def relays(distributed=False, impairments=(), **options):
    surface = ActiveSurface(**RELAY, tunable=not distributed)
    link = link_of(surface, impairments, distributed=distributed, **options).double()
    link.medium.setting.data[:, 1] = torch.linspace(0.3, 2, 12)
    return link


def parts(link, back=False):
    """The hops and each relay's v, in the order in which a wave meets them."""
    phase, amplitude = link.medium.setting.detach().numpy().T
    hops = [hop.numpy() for hop in link.medium.truth.hops]
    stages = np.split(amplitude * np.exp(1j * phase), 2)
    return ([hop.T for hop in hops[::-1]], stages[::-1]) if back else (hops, stages)


def hop_by_hop(sent, hops, stages, budget, gains=None):
    """Noisy relays that measure what they radiate: what arrives, their gains, and their powers."""
    wave, used, spent = sent, [], []
    for n, (hop, v) in enumerate(zip(hops, stages, strict=False)):
        wave = (wave @ hop.T + 10**0.5 * gaussian(len(wave), len(v), seed=n + 1)) * v
        power = np.mean(np.sum(np.abs(wave) ** 2, -1))
        used.append(np.sqrt(budget / power) if gains is None else gains[n])
        spent.append(used[-1] ** 2 * power)
        wave = wave * used[-1]
    return wave @ hops[-1].T + gaussian(len(wave), len(hops[-1]), seed=9), used, spent


def chain(hops, stages, gains):
    return hops[2] * (gains[1] * stages[1]) @ hops[1] * (gains[0] * stages[0]) @ hops[0]


def covariance(rows):
    return rows.T @ rows.conj() / len(rows)


def crossing_of(link, inputs):
    """The outputs, what was sent, and what the stages made of it."""
    seen = []
    link.listeners = [seen.append]
    outputs = link(inputs)
    return outputs, seen[0].radiated, described(link, seen[0])


def described(link, passed):
    return SimpleNamespace(
        arrived=passed.arrived,
        noise_covariance=passed.air.noise_covariance(link.noise.amplitude.square()),
        spent=passed.air.hearing(lambda: mean_moments(passed.radiated)).spent,
    )


def test_the_noise_through_two_relays_is_that_of_a_simulation_hop_by_hop():
    link = relays(budget="per_sample")
    outputs, sent, crossing = crossing_of(link, signal(40_000, 3))
    sent, (hops, stages) = sent.detach().numpy(), parts(link)
    heard, gains, _ = hop_by_hop(sent, hops, stages, 100)
    clean = sent @ chain(hops, stages, gains).T
    close(crossing.arrived, clean, 0.01)
    expected = covariance(heard - clean)
    close(crossing.noise_covariance, expected, 0.03)
    f2, bias = link.combiner_matrix().detach().numpy(), link.combiner(torch.zeros(4))
    error = (outputs - bias).detach().numpy() - clean @ f2.T
    close(covariance(error), f2 @ expected @ f2.conj().T, 0.03)


@pytest.mark.parametrize("budget", ["per_batch", "per_sample"])
def test_evaluation_keeps_each_stage_to_its_budget(budget):
    uses = 20_000
    link = relays(budget=budget)
    link(signal(uses, 3))
    _, sent, crossing = crossing_of(link.eval(), signal(uses, 3, seed=1))
    allowed = 100 / uses if budget == "per_batch" else 100
    sent, (hops, stages) = sent.detach().numpy(), parts(link)
    # The first gain is the simulation's; the second is whatever explains what the link delivered.
    first = hop_by_hop(sent, hops, stages, allowed)[1][0]
    unit = sent @ chain(hops, stages, [first, 1]).T
    second = np.linalg.norm(crossing.arrived.detach().numpy()) / np.linalg.norm(unit)
    spent = hop_by_hop(sent, hops, stages, allowed, [first, second])[2]
    assert spent == pytest.approx([allowed, allowed], rel=0.03)
    assert crossing.spent.tolist() == pytest.approx(spent, rel=0.03)


def test_under_per_sample_a_result_does_not_depend_on_its_batch():
    link, inputs = relays(budget="per_sample"), signal(16, 3)
    link(signal(64, 3))
    whole, alone = (crossing_of(link.eval(), rows)[2] for rows in (inputs, inputs[:1]))
    close(alone.arrived, whole.arrived[:1], 1e-12)
    close(alone.noise_covariance, whole.noise_covariance, 1e-12)


def fed_back(link, sent, gradient):
    sent, noise = sent.clone().requires_grad_(), link.draw_noise(len(sent))
    arrived = link.send(sent, *noise).arrived
    return arrived.detach(), torch.autograd.grad(arrived, sent, gradient)[0].resolve_conj().numpy()


@pytest.mark.parametrize("budget", ["per_batch", "per_sample"])
def test_noiseless_feedback_is_the_gradient_at_constant_gains(budget):
    surface = ActiveSurface(20, tunable=False)
    link = link_of(surface, [PhaseError(20)], distributed=True, noise_db=-np.inf, budget=budget)
    sent, gradient = (torch.from_numpy(gaussian(9, size)) for size in (5, 4))
    arrived, found = fed_back(link.double(), sent, gradient)
    transposed = np.linalg.lstsq(sent.numpy(), arrived.numpy(), rcond=None)[0]
    close(found, gradient.numpy() @ transposed.conj().T, 1e-9)


def test_feedback_hears_the_noise_of_the_stages():
    link, uses = relays(distributed=True, budget="per_sample"), 40_000
    sent, gradient = gaussian(uses, 5), gaussian(uses, 4)
    _, found = fed_back(link, torch.from_numpy(sent), torch.from_numpy(gradient))
    forward = hop_by_hop(sent, *parts(link), 100)[1]
    exact = gradient @ chain(*parts(link), forward).conj()
    amplitude = np.sqrt(10 * uses) / np.linalg.norm(gradient)
    heard, back, _ = hop_by_hop(amplitude * gradient.conj(), *parts(link, back=True), 100)
    simulated = heard.conj() / amplitude * np.prod(forward) / np.prod(back)
    close(covariance(found - exact), covariance(simulated - exact), 0.04)


def train(link, steps=30, lr=0.02):
    target, losses = signal(3, 3), []
    optimizer = torch.optim.Adam([own for own in link.parameters() if own.requires_grad], lr)
    for step in range(steps):
        inputs = signal(32, 3, seed=step)
        loss = (link(inputs) - inputs @ target.T).abs().square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def test_groups_of_one_train_as_single_elements():
    faults = [PhaseError(20), DeadElements(0.2), EstimationError(-10)]
    links = [link_of(own, faults, 0).double() for own in (ConnectedSurface(1), UnitSurface())]
    close(*(train(link, 10) for link in links), 1e-7)
    close(*(link.eval()(signal(32, 3)) for link in links), 1e-5)


def test_a_connected_link_crosses_its_unitary_symmetric_blocks():
    medium = link_of(ConnectedSurface(3)).double().medium
    medium.setting.data = torch.from_numpy(gaussian(12, 3).real * 3)
    theta = torch.block_diag(*medium.reflection().detach()).numpy()
    close(theta @ theta.conj().T, np.eye(12), 1e-12)
    close(theta, theta.T, 1e-12)
    first, between, last = (hop.numpy() for hop in medium.truth.hops)
    matrix = last @ theta[6:, 6:] @ between @ theta[:6, :6] @ first
    for uses in (2, 50):
        close(medium(torch.from_numpy(gaussian(uses, 5))), gaussian(uses, 5) @ matrix.T, 1e-12)
        close(medium.reverse(torch.from_numpy(gaussian(uses, 4))), gaussian(uses, 4) @ matrix)
    close(np.concatenate(LinkView.of(medium).surfaces), np.diag(theta))


@pytest.mark.parametrize("surface", [ConnectedSurface, ActiveSurface])
@pytest.mark.parametrize("transceiver", ["full", "diagonal", "scalar", "distributed"])
def test_every_kind_of_training_learns(surface, transceiver):
    distributed = transceiver == "distributed"
    options = {"distributed": True} if distributed else {"transceiver": transceiver}
    faults = [ReciprocityMismatch(0.5, 5)] if distributed else [EstimationError(-20)]
    losses = train(link_of(surface(tunable=not distributed), faults, 0, power_db=50, **options))
    assert np.mean(losses[-3:]) < 0.75 * np.mean(losses[:3])


@pytest.mark.parametrize("distributed", [False, True])
def test_relays_train_alike_in_any_units(distributed):
    def losses(shift):
        surface = ActiveSurface(20 - shift, 10 - 2 * shift, tunable=not distributed)
        levels = {"power_db": 30 - shift, "noise_db": -2 * shift, "distributed": distributed}
        return train(link_of(surface, gain_db=-3 * shift, budget="per_sample", **levels), 5)

    close(losses(90), losses(0), 1e-3)


@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_half_and_pickling_change_nothing(distributed, reentrant):
    plain = relays(distributed, budget="per_sample").float()
    saving, results = pickle.loads(pickle.dumps(copy.deepcopy(plain).half())), []
    for link, call in ((plain, plain), (saving, None)):
        inputs = signal(6, 3).requires_grad_()
        for training in (True, True, False):
            link.train(training)
            outputs = call(inputs) if call else checkpoint(link, inputs, use_reentrant=reentrant)
            outputs.abs().square().sum().backward()
        results.append([inputs.grad, link.stages.moments])
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-4)


def test_what_makes_no_sense_is_refused():
    for group in (4, 12):
        with pytest.raises(InputError, match=r"Choose from 1, 2, 3, 6\."):
            link_of(ConnectedSurface(group))
    channel = RicianChannel(4, 4, 8, direct_db=0)
    with pytest.raises(InputError, match="nothing that could amplify"):
        DirectMedium(channel, ActiveSurface())
    with pytest.raises(InputError, match="direct path"):
        AirLinear(2, 2, ParallelMedium(channel, ActiveSurface(tunable=False)), distributed=True)


def test_under_other_levels_the_signal_keeps_its_size():
    keys = ("ris=active", "medium=cascade", "ris.L=2", "ris.M=16", "link.budget=per_sample")
    run = runs.run(*QUICK, *keys, "ris.power_db=20", "hydra.run.dir=run")

    def measured(run):
        link = run.network.link.eval()
        moments = torch.view_as_complex(link.stages.moments).numpy().astype(complex)
        values, vectors = np.linalg.eigh(moments * float(link.power.max_power))
        sent = torch.from_numpy((vectors * np.sqrt(values.clip(0) * len(values))).T)
        crossing = described(link, link.send(sent))
        return float(crossing.arrived.detach().norm() * link.receive_gain), crossing.spent.tolist()

    size, spent = measured(run)
    changes = "link.P_max_db=-10", "ris.power_db=30", "channel.gain_db=-20"
    other, more = measured(runs.run("checkpoint=run/checkpoints/last.ckpt", *changes))
    assert other == pytest.approx(size, rel=1e-3)
    assert spent + more == pytest.approx([100, 100, 1000, 1000], rel=1e-3)
