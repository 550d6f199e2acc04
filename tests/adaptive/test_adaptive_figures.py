import csv
import math
import runpy

import pytest
from support import ROOT

from airfc_lightning.errors import InputError

TINY = "--data mnist_sample --seeds 0 --antennas 2 --elements 4 --channels 2 --pool 2"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "scripts/figures/adaptive.py"))


def test_the_interval_is_students_over_the_seeds(script):
    place = {"figure": "snr", "line": "coded", "data": "mnist", "x": "0", "radiated_share": "1"}
    (row,) = script["summarise"]([place | {"accuracy": own} for own in ("0.5", 0.6, 0.7)])
    assert (row["accuracy"], row["ci"]) == pytest.approx((60, 4.3027 * 10 / 3**0.5), rel=1e-4)


@pytest.mark.slow
def test_each_point_is_measured_once_at_the_power_that_its_pilots_leave(script, tmp_path):
    arguments = [str(tmp_path), *f"{TINY} --batch-size 256 --powers 0 --times 12".split()]
    lines = ["snr/adaptive", "snr/emulation", "coherence/random", "coherence/tuned"]
    arguments += ["--only", *lines]
    script["main"](arguments)
    table = (tmp_path / "points.csv").read_text()
    points = list(csv.DictReader(table.splitlines()))
    assert [f"{point['figure']}/{point['line']}" for point in points] == lines
    for point in points:
        # A round is 2 pilots. A surface takes one an element, or if never set enough for 12 / 4.
        pilots = 0 if point["figure"] == "snr" else 4 if point["line"] == "random" else 8
        power_db = -20 + 10 * math.log10(12 / (12 + pilots)) if pilots else 0
        assert int(point["pilot_uses"]) == pilots
        assert float(point["power_db"]) == pytest.approx(power_db, abs=1e-3)
        if point["figure"] == "snr":
            assert float(point["radiated_share"]) == pytest.approx(1, abs=0.3)
            assert float(point["accuracy"]) > 0.2
    assert all((tmp_path / f"adaptive_{name}.png").is_file() for name in script["FIGURES"])
    script["main"](arguments)
    assert (tmp_path / "points.csv").read_text() == table
    with pytest.raises(InputError, match="other options"):
        script["main"]([*arguments, "--epochs", "4"])
