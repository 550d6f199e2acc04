"""What release 8370be7 wrote still opens, and gives the same results, noise included.

scripts/fixtures/8370be7.py wrote the files.
"""

import pickle
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from compat import pins, stored
from compat.stored import metrics
from support import checkpoint, close, gaussian, rows_of

import airfc_lightning as air
from airfc_lightning.training import Classifier

EXPECTED = pins.recorded(stored.EXPECTED)
NAMES = pins.recorded(stored.NAMES)
QUICK = ("centralized-active-cascade-linked",)
QUICK_MODELS = ("layer:", "converted:linear", "converted:active", "run:coded")
RUNS = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in stored.RUNS]


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A copy of the folders in the working directory, with an empty cache in use."""
    for folder in ("runs", "sweep", "cache"):
        shutil.copytree(pins.FIXTURES / folder, tmp_path / folder)
    monkeypatch.setenv("AIRFC_CACHE", str(tmp_path / "empty_cache"))


def same(actual, expected, name):
    assert expected and pins.differences(actual, expected, pins.tolerance_of(name)) == {}


def same_arrays(path, stored_path):
    """Newer code may store more."""
    read = scipy.io.loadmat if stored_path.suffix == ".mat" else np.load
    actual, expected = dict(read(path)), dict(read(stored_path))
    for key in (key for key in expected if not key.startswith("__")):
        assert actual[key].dtype == expected[key].dtype, key
        if expected[key].dtype.kind in "fc":
            close(actual[key], expected[key], pins.TOLERANCE)
        else:
            assert np.array_equal(actual[key], expected[key]), key


def files_below(folder, pattern):
    paths = (path for path in Path(folder).glob(pattern) if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_loads(name):
    folder = pins.FIXTURES / "runs" / name
    assert stored.load_run(folder, name).metrics == metrics(folder)
    same(stored.run_outputs(folder, name), EXPECTED[f"loaded:{name}"], name)


@pytest.mark.parametrize("name", [name for name in stored.RUNS if not stored.named_again(name)])
def test_a_checkpoint_loads_as_a_classifier(name):
    path = pins.FIXTURES / "runs" / name / "checkpoints/last.ckpt"
    with torch.no_grad():
        outputs = Classifier.load_from_checkpoint(path).eval()(stored.run_inputs(name))
    same({"outputs": pins.sketch(outputs)}, EXPECTED[f"loaded:{name}"], name)


@pytest.mark.parametrize("name", RUNS)
def test_eval_gives_what_the_release_gave(released, command, name):
    command("evaluate", *stored.evaluating(name))
    same(metrics("again"), EXPECTED[f"evaluated:{name}"], name)


@pytest.mark.parametrize("name", [run for run in RUNS if f"resumed:{run.values[0]}" in EXPECTED])
def test_resuming_gives_what_the_release_gave(released, command, name):
    command("train", *stored.resuming(name))
    same(metrics("again") | stored.run_outputs("again", name), EXPECTED[f"resumed:{name}"], name)


@pytest.mark.parametrize("name", RUNS)
def test_the_saved_config_runs_again_with_the_same_fingerprint(released, command, name):
    folder = Path("runs", name)
    command("train", "--config-dir", folder, "--config-name", "config", "hydra.run.dir=again")
    same(metrics("again"), metrics(folder), name)
    assert Path("again/.fingerprint").read_text() == (folder / ".fingerprint").read_text()


def test_a_finished_sweep_is_skipped(released, command, capsys):
    before = files_below("sweep", "[0-9]*/**/*")
    Path("sweep/summary.csv").unlink()
    command("train", *stored.SWEEP)
    assert "2 already finished" in capsys.readouterr().out
    assert files_below("sweep", "[0-9]*/**/*") == before
    summaries = (rows_of(Path(root, "sweep/summary.csv")) for root in (".", pins.FIXTURES))
    for row, stored_row in zip(*summaries, strict=True):
        assert row.items() >= stored_row.items()


def draws_as_recorded():
    """A teacher's key holds its first weights to the last bit, which depends on the CPU."""
    draws = torch.empty(999).uniform_(-0.3, 0.3, generator=torch.Generator().manual_seed(0))
    return float(draws.double().sum()) == 0.6125902171770576


@pytest.mark.slow
@pytest.mark.skipif(not draws_as_recorded(), reason="this CPU rounds first weights otherwise")
@pytest.mark.parametrize("name", stored.TAUGHT)
def test_the_same_command_finds_its_teacher_and_fingerprint(released, command, monkeypatch, name):
    monkeypatch.setenv("AIRFC_CACHE", str(Path("cache").absolute()))
    # Training would give the very same teacher, so the cached ones get a mark that it would not.
    for path in Path("cache").glob("teachers/*/teacher.ckpt"):
        cached = torch.load(path, weights_only=True)
        last_bias = [key for key in cached["state_dict"] if key.endswith("bias")][-1]
        cached["state_dict"][last_bias].fill_(0.125)
        torch.save(cached, path)
    before = files_below("cache", "**/*.ckpt")
    command("train", *pins.overrides(name), "hydra.run.dir=again")
    assert files_below("cache", "**/*.ckpt") == before
    assert any((value == 0.125).all() for value in checkpoint("again")["teacher"].values())
    assert Path("again/.fingerprint").read_text() == Path("runs", name, ".fingerprint").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("file", stored.SOLUTIONS)
def test_solving_again_writes_the_same_file(command, file):
    command("solve", *stored.solving(file))
    same_arrays(file, pins.FIXTURES / "solutions" / file)


def test_a_pickled_report_is_that_of_its_model():
    report = pickle.loads((pins.FIXTURES / "solutions/report.pkl").read_bytes())
    assert str(report).splitlines()[1].startswith("0 ") and report.coverage == 1
    fresh = air.link_report(*stored.build("converted:linear", seed=1))
    assert report["2"].snr_db == pytest.approx(fresh["2"].snr_db, abs=0.01)


def test_a_pickled_solution_warm_starts_a_search():
    solution = pickle.loads((pins.FIXTURES / "solutions/solution.pkl").read_bytes())
    options = {"solver": pins.SHORT_SEARCH, "start": solution.setting}
    again = air.solve(gaussian(3, 4), pins.medium_of([]), **options)
    assert solution.histories[0].costs and again.sum_error < solution.sum_error


@pytest.mark.parametrize(
    ("name", "form"),
    [
        pytest.param(name, form, marks=[pytest.mark.slow] * (not name.startswith(QUICK_MODELS)))
        for name, form in stored.SAVED
    ],
)
def test_a_saved_model_computes_trains_and_retunes_as_it_did(name, form):
    same(stored.use(name, *stored.load(name, form)), EXPECTED[name], name)


@pytest.mark.parametrize("form", ["state.pt", "whole.pt"])
@pytest.mark.parametrize("name", stored.EXPORTED)
def test_a_saved_model_exports_the_same_links(name, form):
    air.export_links(stored.load(name, form)[0], "links.npz")
    same_arrays("links.npz", stored.folder_of(name) / "links.npz")


@pytest.mark.parametrize("name", NAMES["targets"] + NAMES["pickled"])
def test_a_name_that_stored_files_hold_can_be_imported(name):
    assert callable(pkgutil.resolve_name(name))
