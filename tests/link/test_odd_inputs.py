"""Empty batches, wrong widths and bare channels, for trained and converted layers alike."""

import copy

import pytest
import torch
from support import close, signal
from torch import nn

from airfc_lightning import (
    ActiveSurface,
    AirLinear,
    ComplexLinear,
    ParallelMedium,
    RicianChannel,
    convert,
)

CHANNEL = RicianChannel(5, 5, 6)
ACTIVE = ParallelMedium(CHANNEL, ActiveSurface())
ROWS, IMAGES = torch.arange(32.0).view(8, 4).sin(), torch.arange(288.0).view(3, 6, 4, 4).sin()
LAYERS = {
    "per_sample": lambda: AirLinear(4, 3, CHANNEL, budget="per_sample", whiten=True),
    "per_batch": lambda: AirLinear(4, 3, CHANNEL, transceiver="diagonal"),
    "probing": lambda: AirLinear(4, 3, CHANNEL, budget="per_sample", distributed=True),
    "active": lambda: AirLinear(4, 3, ACTIVE, budget="per_sample"),
    "folded": lambda: convert(nn.Linear(4, 3), CHANNEL, ROWS),
    "sent": lambda: convert(ComplexLinear(4, 3), CHANNEL, ROWS, fold=False),
    "grouped": lambda: convert(nn.Conv2d(6, 6, 2, groups=6), CHANNEL, IMAGES),
    "transposed": lambda: convert(nn.ConvTranspose2d(6, 2, 2), CHANNEL, IMAGES),
}


def layer_and_inputs(name):
    return LAYERS[name](), IMAGES if name in ("grouped", "transposed") else ROWS


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("training", [True, False])
def test_an_empty_batch_gives_an_empty_output_and_changes_nothing(name, training):
    layer, inputs = layer_and_inputs(name)
    whole = layer.train()(inputs)
    before = copy.deepcopy(layer.train(training).state_dict())
    outputs = layer(inputs[:0])
    assert outputs.shape == whole[:0].shape and outputs.dtype == whole.dtype
    outputs.abs().sum().backward()
    assert not any(own.grad.any() for own in layer.parameters() if own.grad is not None)
    assert all(torch.equal(value, before[key]) for key, value in layer.state_dict().items())


@pytest.mark.parametrize("name", LAYERS)
def test_a_wrong_width_is_refused_with_both_widths(name):
    layer, inputs = layer_and_inputs(name)
    width = inputs.shape[1]
    with pytest.raises(ValueError, match=rf"takes {width} \w+, and was given {width - 1}"):
        layer(inputs[:, 1:])


def test_a_bare_channel_means_the_papers_medium():
    bare, whole = (AirLinear(4, 4, own) for own in (CHANNEL, ParallelMedium(CHANNEL)))
    close(bare(signal(3, 4)), whole(signal(3, 4)), 0)
