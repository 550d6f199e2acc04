import math
from pathlib import Path

import pytest
from support import rows_of

from airfc_lightning.reports.records import write_csv, write_json
from airfc_lightning.reproduction.rules import Judge, combine
from airfc_lightning.reproduction.spec import Check


def verdict(rule, *curves, spread=0.01, test_samples=None, **options):
    """Three seeds around each mean, whose scatter does not cancel between points or curves."""
    series = {
        str(number): {
            x: [mean + spread * math.sin(2.1 * seed + x + 1.7 * number) for seed in range(3)]
            for x, mean in enumerate(means)
        }
        for number, means in enumerate(curves)
    }
    return Judge(test_samples)(Check(rule=rule, curves=list(series), **options), series)[0]


@pytest.mark.parametrize(
    ("rule", "options", "true", "false"),
    [
        ("rises", {}, [[1, 2, 3]], [[1, 4, 3]]),
        ("falls", {}, [[3, 2, 1]], [[1, 2, 3]]),
        ("falls", {"over": (1, 2)}, [[1, 3, 2]], [[3, 1, 2]]),
        ("flat", {"by": 0.5}, [[1, 1, 1.2]], [[1, 1, 2]]),
        ("peaks", {}, [[1, 3, 2]], [[1, 2, 3]]),
        ("turns", {}, [[3, 1, 2]], [[3, 2, 1]]),
        ("above", {}, [[2, 2], [1, 1]], [[9, 1], [1, 2]]),
        ("above", {"by": 2}, [[4, 4], [1, 1]], [[2, 2], [1, 1]]),
        ("gap_closes", {}, [[3, 3], [1, 2]], [[3, 3], [2, 1]]),
        ("equals", {"x": 1, "value": 10}, [[0, 10.5]], [[10, 12]]),
    ],
)
def test_each_rule_can_hold_differ_and_drown_in_the_spread(rule, options, true, false):
    assert verdict(rule, *true, **options) == "holds"
    assert verdict(rule, *false, **options) == "differs"
    assert verdict(rule, *true, spread=100, **options) == "inconclusive"


def test_a_gap_within_the_test_sets_own_error_is_inconclusive():
    assert verdict("above", [90.5], [90], spread=0, test_samples=1000) == "inconclusive"
    assert verdict("above", [90.5], [90], spread=0, test_samples=100_000) == "holds"


def test_a_claim_needs_all_its_checks():
    assert combine(["holds", "inconclusive"]) == "inconclusive"
    assert combine(["holds", "inconclusive", "differs"]) == "differs"


def test_text_stays_text_and_json_stays_valid():
    write_csv(Path("t.csv"), [{"name": '=HYPERLINK("x"),\ny', "value": -3.5}])
    assert rows_of("t.csv") == [{"name": '\'=HYPERLINK("x"),\ny', "value": "-3.5"}]
    write_json(Path("t.json"), {"K": [-math.inf]})
    assert '"-inf"' in Path("t.json").read_text()
