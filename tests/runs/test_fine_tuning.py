"""``network.fine_tune=weights`` in the commands."""

from pathlib import Path

import pytest
import torch
from support import QUICK

NETWORK = """
from torch import nn

def network():
    return nn.Sequential(nn.AvgPool2d(7), nn.Flatten(), nn.Linear(16, 10))
"""
WEIGHTS = (
    *("network._target_=pooled_net.network", "network.fine_tune=weights", "solver=joint"),
    *("link.N_tx=8", "link.N_rx=8", "ris.M=16", "trainer.limit_val_batches=0"),
)


@pytest.fixture(autouse=True)
def network():
    Path("pooled_net.py").write_text(NETWORK)


def test_the_checkpoint_holds_a_link_for_the_learnt_weight(train, evaluate):
    trained = train("run", *WEIGHTS)
    state = torch.load("run/checkpoints/last.ckpt")["state_dict"]
    assert state["network.2.calls._extra_state"] == 12
    assert torch.equal(state["network.2.learnt_weight"], state["network.2.digital_weight"])
    assert evaluate("run", WEIGHTS[0])["test/loss"] == pytest.approx(trained["test/loss"])


@pytest.mark.parametrize("key", ["link.transceiver=diagonal", "channel.coherence=2"])
def test_a_link_that_it_cannot_follow_is_refused(key, refusal):
    said = refusal("train", *QUICK, *WEIGHTS, key)
    assert "network.fine_tune=weights" in said and key.partition("=")[0] in said
