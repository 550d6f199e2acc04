"""A dict of patterns never loses an entry in silence."""

import pytest
import torch
from torch import nn

from airfc_lightning import JointSolver, RicianChannel, convert, retune

CHANNEL = RicianChannel(2, 2, 4)
VALUES = {"medium": CHANNEL, "power_db": 0.0, "noise_db": -10.0}


def converted(medium=CHANNEL, **arguments):
    model = nn.Sequential(
        nn.Linear(4, 4), nn.ReLU(), nn.Sequential(nn.Linear(4, 4)), nn.Linear(4, 2)
    )
    solver = JointSolver(max_iterations=1)
    return convert(model, medium, torch.randn(64, 4), exclude="3", solver=solver, **arguments)


def retuned(**arguments):
    return retune(converted(), **arguments)


both = pytest.mark.parametrize("make", [converted, retuned])


@both
@pytest.mark.parametrize("key", VALUES)
@pytest.mark.parametrize("pattern", ["encodr", "2"], ids=["typo", "container"])
def test_a_pattern_that_matches_no_layer_is_refused(make, key, pattern):
    with pytest.raises(ValueError, match=f"{key}: no layer matches '{pattern}'.*: 0, 2.0.$"):
        make(**{key: {pattern: VALUES[key], "*": VALUES[key]}})


@both
@pytest.mark.parametrize(
    ("power_db", "warning"),
    [
        ({"3": 0, "*": 10}, "'3' is not used: it matches no converted layer"),
        ({"1": 0, "*": 10}, "'1' is not used: it matches no converted layer"),
        ({"*": 10, "0": 0}, "'0' is not used: it matches only layers that earlier ones took"),
    ],
)
def test_a_pattern_that_no_layer_takes_draws_a_warning(make, power_db, warning, warnings_logged):
    air = make(power_db=power_db)
    assert [text for text in warnings_logged if "pattern" in text] == [
        f"power_db: the pattern {warning}."
    ]
    assert air[0].power.max_power == air[2][0].power.max_power == 10


@both
def test_a_layer_takes_its_first_match(make, warnings_logged):
    air = make(power_db={"2.*": 0, "*": 20})
    assert (air[0].power.max_power, air[2][0].power.max_power) == (100, 1)
    assert not [text for text in warnings_logged if "pattern" in text]
