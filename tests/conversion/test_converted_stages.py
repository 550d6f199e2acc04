"""Converted layers over connected and amplifying surfaces."""

import copy

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from support import close
from torch import nn

from airfc_lightning import (
    ActiveSurface,
    CascadeMedium,
    ConnectedSurface,
    JointSolver,
    ParallelMedium,
    RicianChannel,
    convert,
    export_links,
    link_report,
    retune,
)
from airfc_lightning.training import Classifier, LinkMonitor

CHANNEL = RicianChannel(4, 4, 16, 2, k_db=-10, gain_db=-20)
MEDIA = {
    "connected": lambda: ParallelMedium(CHANNEL, ConnectedSurface(4)),
    "relays": lambda: CascadeMedium(CHANNEL, ActiveSurface(power_db=33, noise_db=-3)),
}


def converted(medium, **options):
    layer, inputs = nn.Linear(16, 4), torch.randn(2000, 16) + 1
    solver = JointSolver(max_iterations=15)
    return (
        layer,
        convert(layer, MEDIA[medium](), inputs, power_db=30, solver=solver, **options),
        inputs,
    )


@pytest.mark.parametrize("medium", MEDIA)
@pytest.mark.parametrize("options", [{}, {"objective": "weights"}, {"transceiver": "diagonal"}])
@torch.no_grad()
def test_the_fold_is_what_is_sent_hop_by_hop_and_nears_the_layer(medium, options):
    layer, folded, inputs = converted(medium, **options)
    sent = copy.deepcopy(folded)
    sent.folds = False
    copies = inputs[:1].repeat(20_000, 1)
    for training in (False, True):
        found, expected = (own.train(training)(copies) for own in (folded, sent))
        close(found.T.cov(), expected.T.cov(), 0.06)
        close(found.mean(0), expected.mean(0), 0.02)
        if not training and "transceiver" not in options:
            close(folded(inputs), layer(inputs), 0.2)


def test_each_relay_keeps_its_budget_through_fine_tuning_and_retuning():
    _, air, inputs = converted("relays")
    optimizer, monitor = torch.optim.Adam(air.train().parameters(), 0.01), LinkMonitor()
    for _ in range(30):
        optimizer.zero_grad()
        air(inputs).square().mean().backward()
        optimizer.step()
    for _ in range(80):  # The transmitter's running mean catches up.
        air(inputs).detach()
    trainer = Trainer(callbacks=[monitor], logger=False, enable_progress_bar=False)
    for layer in (air, retune(air, power_db=20, realisation=1)):
        batches = iter([(inputs, torch.zeros(2000, dtype=torch.long))])
        trainer.test(Classifier(layer), batches, verbose=False)
        spent = [monitor.metrics()[f"link/stage_power_{number}"] for number in (1, 2)]
        assert spent == pytest.approx([10**3.3] * 2, rel=0.08)
    (row,) = link_report(layer, inputs).values()
    assert row.energy == pytest.approx(2 * (100 + 2 * 10**3.3), rel=0.03)


@torch.no_grad()
def test_the_exported_gains_give_the_output_and_its_noise():
    _, air, inputs = converted("relays")
    export_links(air.eval(), "links.npz")
    own, outputs, noise = {k[1:]: v for k, v in np.load("links.npz").items()}, 0, 0
    for t, (first, second) in enumerate(own["v"].reshape(-1, 2, 8)):
        last = own["F2"][t] @ own["H2"] * second
        both = last @ own["H_between_1"] * first
        symbols = inputs[0].numpy()[own["inputs"][t]] @ [1, 1j] - own["input_mean"][t]
        outputs = outputs + both @ own["H1"] @ own["F1"][t] @ symbols
        noise += own["stage_noise_power"] * (abs(np.hstack([last, both])) ** 2).sum()
        noise += own["noise_power"] * (abs(own["F2"][t]) ** 2).sum()
    found = air(inputs[:1].repeat(20_000, 1))
    close(found.mean(0), (outputs + own["output_offset"]).real + own["bias"], 0.01)
    assert found.var(0).sum() == pytest.approx(noise / 2, rel=0.03)
