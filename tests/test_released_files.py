"""What release 0.1.0 wrote still opens, and gives the same results.

scripts/make_fixtures.py wrote the files. Only commands and public names are used here.
"""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, checkpoint, close, rows_of, weights

FIXTURES = ROOT / "tests/fixtures/release_0_1"
recipes = SimpleNamespace(**runpy.run_path(str(FIXTURES / "released_recipes.py")))
BRIEF = recipes.BRIEF.split()


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A copy of the files in the working directory, with an empty cache in use."""
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("AIRFC_CACHE", str(tmp_path / "empty_cache"))


def same_numbers(actual, stored):
    """Newer code may report more."""
    for key, value in stored.items():
        expected = pytest.approx(value, rel=1e-4) if isinstance(value, float) else value
        assert actual[key] == expected, key


def same_metrics(folder, stored):
    same_numbers(*(json.loads(Path(f, "metrics.json").read_text()) for f in (folder, stored)))


def same_curves(folder, stored):
    for rows in zip(*(rows_of(Path(f, "curves.csv")) for f in (folder, stored)), strict=True):
        same_numbers(*({k: float(v) for k, v in row.items() if v} for row in rows))


def files_below(folder, pattern):
    paths = (path for path in Path(folder).glob(pattern) if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def named_again(name):
    return recipes.NAMED_AGAIN.get(name, "").split()


@pytest.mark.parametrize("name", [*recipes.RUNS, "sweep/0", "sweep/1"])
def test_eval_gives_the_stored_metrics(released, command, name):
    own = named_again(name) if name != "callback" else []
    source = f"checkpoint={name}/checkpoints/last.ckpt"
    command("evaluate", source, "trainer.limit_test_batches=4", *own, "hydra.run.dir=again")
    same_metrics("again", name)


@pytest.mark.parametrize("name", recipes.RESUMABLE)
def test_resuming_gives_what_the_release_gave(released, command, name):
    source = f"resume={name}/checkpoints/last.ckpt"
    command("train", source, "trainer.max_epochs=2", *named_again(name), "hydra.run.dir=again")
    same_metrics("again", f"resumed/{name}")
    same_curves("again", f"resumed/{name}")
    learnt = weights("again")
    for key, value in torch.load(f"resumed/{name}/weights.pt", weights_only=True).items():
        close(learnt[key], value, 1e-3)


@pytest.mark.parametrize("name", recipes.RUNS)
def test_the_saved_config_runs_again(released, command, name):
    command("train", "--config-dir", name, "--config-name", "config", "hydra.run.dir=again")
    same_metrics("again", name)


@pytest.mark.parametrize("name", recipes.RUNS)
def test_the_same_command_has_the_same_fingerprint_and_results(released, command, name):
    command("train", *BRIEF, *recipes.RUNS[name].split(), "hydra.run.dir=again")
    assert Path("again/.fingerprint").read_text() == Path(name, ".fingerprint").read_text()
    same_metrics("again", name)


def test_a_finished_sweep_is_skipped(released, command, capsys):
    before = files_below("sweep", "[0-9]*/**/*")
    Path("sweep/summary.csv").unlink()
    command("train", *recipes.SWEEP.split(), *BRIEF)
    assert "2 already finished" in capsys.readouterr().out
    assert files_below("sweep", "[0-9]*/**/*") == before
    stored = rows_of(FIXTURES / "sweep/summary.csv")
    for row, stored_row in zip(rows_of("sweep/summary.csv"), stored, strict=True):
        assert row.items() >= stored_row.items()


@pytest.mark.parametrize("name", ["emulation", "own_centralized", "own_emulation"])
def test_a_cached_teacher_is_not_trained_again(released, command, monkeypatch, name):
    monkeypatch.setenv("AIRFC_CACHE", str(Path("cache").absolute()))
    # Training would give the very same teacher, so the cached ones get a mark that it would not.
    for path in Path("cache").glob("teachers/*/teacher.ckpt"):
        cached = torch.load(path, weights_only=True)
        last_bias = [key for key in cached["state_dict"] if key.endswith("bias")][-1]
        cached["state_dict"][last_bias].fill_(0.125)
        torch.save(cached, path)
    before = files_below("cache", "**/*.ckpt")
    command("train", *BRIEF, *recipes.RUNS[name].split(), "hydra.run.dir=again")
    assert files_below("cache", "**/*.ckpt") == before
    assert any((value == 0.125).all() for value in checkpoint("again")["teacher"].values())


@pytest.fixture(params=recipes.MODELS)
def saved(request):
    folder = FIXTURES / "models" / request.param
    return SimpleNamespace(
        name=request.param,
        whole=folder / "whole.pt",
        state=torch.load(folder / "state.pt", weights_only=True),
        **torch.load(folder / "expected.pt", weights_only=True),
    )


@pytest.fixture(params=["state_dict", "pickle"])
def model(request, saved):
    if request.param == "pickle":
        return torch.load(saved.whole, weights_only=False)
    # Another seed, so that whatever agrees came from the file.
    fresh, _ = recipes.build(saved.name, seed=2)
    fresh.load_state_dict(saved.state)
    return fresh.eval()


@torch.no_grad()
def test_a_saved_model_goes_on_with_the_same_noise(model, saved):
    close(model(saved.inputs), saved.noisy, 1e-4)


def test_a_saved_model_has_the_same_spread_and_mean_and_trains_on(model, saved):
    close(recipes.spread(model, saved.inputs), saved.spread, 0.06)
    model.load_state_dict(recipes.silenced(saved.state))
    with torch.no_grad():
        close(model(saved.inputs), saved.noiseless, 1e-4)
    recipes.fine_tune(model, saved.inputs, steps=2)
    close(model(saved.inputs), saved.noiseless_after_two_steps, 1e-4)


def test_a_saved_model_has_the_same_hardware_settings(model, saved):
    tiles = recipes.tile_settings(model)
    assert tiles.keys() == saved.tiles.keys()
    for name, settings in saved.tiles.items():
        for symbol, value in settings.items():
            close(tiles[name][symbol], value, 1e-4)
