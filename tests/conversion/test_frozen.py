import pytest
import torch
from torch import nn

from airfc_lightning import RicianChannel, adapt, convert, retune


def channel(seed=0):
    return RicianChannel(4, 4, 8, k_db=-10, seed=seed)


def learning(model):
    return {name for name, own in model.named_parameters() if own.requires_grad}


AFTERWARDS = {
    "converted": lambda air: air,
    "retuned": lambda air: retune(air, medium=channel(1), power_db=20),
    "adapted": lambda air: adapt(air, pool=2),
    "both": lambda air: retune(adapt(air, pool=2), medium=channel(1)),
}


@pytest.mark.parametrize("afterwards", AFTERWARDS)
@pytest.mark.parametrize("frozen", ["weight", "bias", "weight bias"])
def test_what_was_frozen_stays_frozen(frozen, afterwards):
    layer = nn.Linear(6, 3)
    free = learning(AFTERWARDS[afterwards](convert(layer, channel(), torch.randn(64, 6))))
    for name in frozen.split():
        getattr(layer, name).requires_grad_(False)
    air = AFTERWARDS[afterwards](convert(layer, channel(), torch.randn(64, 6)))
    assert free >= {"precoders", "combiners", "bias"}
    assert learning(air) == {"weight": {"bias"}, "bias": free - {"bias"}}.get(frozen, set())


@pytest.mark.parametrize("part", ["precoders", "medium.setting", "power.log_share"])
@pytest.mark.parametrize("share_surface", [True, False])
def test_a_part_frozen_after_converting_stays_so_on_another_medium(part, share_surface):
    air = convert(nn.Linear(10, 3), channel(), torch.randn(64, 10), share_surface=share_surface)
    air.get_parameter(part).requires_grad_(False)
    assert learning(retune(air, medium=channel(1))) == learning(air)


def test_a_frozen_layer_can_be_thawed():
    air = convert(nn.Linear(6, 3).requires_grad_(False), channel(), torch.randn(64, 6))
    assert air.is_frozen
    assert not retune(air.requires_grad_(), medium=channel(1)).is_frozen
