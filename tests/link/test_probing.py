"""Learning the surface with no channel knowledge, and what a run's links cost."""

import itertools
import math

import numpy as np
import pytest
import torch
from support import QUICK, close, gaussian, signal

from airfc_lightning import (
    ActiveSurface,
    AirLinear,
    CascadeMedium,
    ConnectedSurface,
    CoupledSurface,
    Medium,
    ParallelMedium,
    Pilots,
    QuantizedSurface,
    RelaxedSurface,
    RicianChannel,
    UnitSurface,
    runs,
)
from airfc_lightning.link.noise import Noise
from airfc_lightning.link.probing import draw_turns


def every_pattern(sizes):
    """Each stage in turn, under all its signs."""
    for stage, size in enumerate(sizes):
        for signs in itertools.product((-1.0, 1.0), repeat=size):
            yield torch.tensor(
                [0.0] * sum(sizes[:stage]) + [*signs] + [0.0] * sum(sizes[stage + 1 :])
            )


@pytest.mark.parametrize("kind", [ParallelMedium, CascadeMedium])
@pytest.mark.parametrize("surface", [UnitSurface(), QuantizedSurface(2), RelaxedSurface()])
def test_the_probed_gradient_is_autograds_on_average_over_patterns(kind, surface):
    def link(distributed):
        medium = kind(RicianChannel(3, 4, 4, 2, k_db=0, direct_db=0), surface)
        return AirLinear(2, 2, medium, noise_db=-math.inf, distributed=distributed)

    exact, probed, inputs, silence = link(False), link(True), signal(5, 2), torch.zeros(())
    (exact(inputs) - 1).abs().square().sum().backward()
    patterns = list(every_pattern(probed.medium.stage_sizes))
    for turns in patterns:
        outputs = probed(inputs, silence, silence, silence, turns.expand(5, -1))
        ((outputs - 1).abs().square().sum() / len(patterns)).backward()
    found, expected = (own.medium.setting.grad.reshape(4, -1)[:, 0] for own in (probed, exact))
    close(found, expected, 1e-4)


def test_patterns_turn_one_stage_at_a_time_and_are_uncorrelated():
    turns = draw_turns(Noise(0), (2, 3, 1), 30_000)
    assert set(turns.abs().sum(1).tolist()) == {1, 2, 3}
    close(turns.T @ turns / len(turns), np.eye(6) / 3, 0.04)


class Testbed(Medium):
    """One can only set its phases, and send."""

    __test__ = False

    def __init__(self):
        super().__init__(1, 1, elements=12)
        self._paths, self._phases = gaussian(12), None

    def set_phases(self, phases):
        self._phases = phases.numpy().copy()

    def forward(self, signal):
        return torch.from_numpy(signal.numpy() * (self._paths @ np.exp(1j * self._phases)))

    reverse = forward


def test_a_numpy_testbed_learns_to_add_its_paths_in_phase():
    box = Testbed()
    layer = AirLinear(1, 1, box, power_db=0, budget="per_sample", distributed=True)
    optimizer = torch.optim.Adam(box.parameters(), 0.1)
    for step in range(80):
        optimizer.zero_grad()
        (-layer(signal(24, 1, seed=step)).abs().square().mean().log()).backward()
        optimizer.step()
    with torch.no_grad():
        layer.eval()(signal(1, 1))
    assert abs(box._paths @ np.exp(1j * box._phases)) > 0.95 * abs(box._paths).sum()


@pytest.mark.parametrize(
    "surface", [QuantizedSurface(1), CoupledSurface(), ConnectedSurface(2), ActiveSurface()]
)
def test_elements_that_cannot_be_probed_are_refused(surface):
    with pytest.raises(ValueError, match=r"probing.*Surface does not offer.*tunable=False"):
        AirLinear(2, 2, ParallelMedium(RicianChannel(2, 2, 4), surface), distributed=True)


def test_distributed_training_refuses_pilots():
    medium = ParallelMedium(RicianChannel(2, 2, 4), impairments=[Pilots(1, 10, 0)])
    with pytest.raises(ValueError, match="pilots"):
        AirLinear(2, 2, medium, distributed=True)


@pytest.mark.parametrize(
    ("overrides", "uses", "values"),
    [("mode=centralized", 0, 0), ("mode=distributed", 2, 0), ("mode=distributed ris=unit", 3, 1)],
)
def test_a_run_counts_what_it_sent(overrides, uses, values):
    run = runs.run(*QUICK, *overrides.split())
    metrics, sent = run.metrics, 12 * 32
    assert metrics["cost/training_uses"] == uses * sent
    assert metrics["cost/control_values"] == values * sent + 12 * bool(uses)
    assert (metrics["cost/channel_uses"], metrics["cost/pilot_uses"]) == (1, 0)
    assert (
        metrics["cost/energy"] == metrics["link/radiated_power"] < metrics["link/peak_power"] < 10
    )
    medium = run.network.link.medium
    start = (
        medium.random_phases() if medium.tunable else medium.channel.aligned_phases(medium.route)
    )
    assert bool((medium.setting - start).abs().max() > 0.1) == (uses == 3)
