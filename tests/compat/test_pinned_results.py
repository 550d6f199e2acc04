"""Seeded results are those of release 8370be7, to rounding, and so are its refusals.

`python scripts/fixtures/8370be7.py compare` tells whether they agree to the last bit.
"""

import pytest
from compat import pins

RECORDED = pins.recorded()
# Runs and conversions take the longest, so only these few are among the quick tests.
QUICK = (
    "run:centralized-unit-parallel",
    "run:distributed-unit-cascade",
    "run:emulation-active-parallel",
    "run:coded-connected-parallel",
    *pins.names("converted:unit converted:active", "parallel", "folded sent", "shared per_tile"),
)


def is_slow(key):
    return key.startswith(("run:", "converted:")) and key not in QUICK


def cases(refused):
    return [
        pytest.param(key, marks=[pytest.mark.slow] * is_slow(key))
        for key, figures in RECORDED.items()
        if (pins.REFUSED in figures) == refused
    ]


def test_every_case_is_recorded():
    assert list(RECORDED) == pins.KEYS


@pytest.mark.parametrize("key", cases(refused=False))
def test_the_figures_are_those_of_the_release(key):
    assert pins.differences(pins.figures_of(key), RECORDED[key], pins.tolerance_of(key)) == {}


@pytest.mark.parametrize("key", cases(refused=True))
def test_what_the_release_refused_is_refused(key):
    with pytest.raises(ValueError):
        pins.figures_of(key)
