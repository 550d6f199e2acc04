"""What release 0.1.0 wrote still opens, and gives the same results.

scripts/fixtures wrote the files. Converted layers of several tiles now draw one folded
noise, equal to the release's only in distribution, so their noisy figures get a margin.
"""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from support import ROOT, checkpoint, close, rows_of, weights

from airfc_lightning import RicianChannel, convert
from airfc_lightning.errors import InputError
from airfc_lightning.training.classifier import Classifier

FIXTURES = ROOT / "tests/fixtures/release_0_1"
recipes = SimpleNamespace(**runpy.run_path(str(FIXTURES / "released_recipes.py")))
BRIEF = recipes.BRIEF.split()
FOLDED_RUNS = ("own_centralized", "own_emulation")
# Other draws may flip 4 of 64 verdicts. At 18 dB a logit's noise is a few hundredths, and a mean
# loss over 64 samples or more has an eighth of that; the margin is about four such deviations.
NOISE_MARGINS = {
    "accuracy": {"abs": 4 / 64},
    "loss": {"abs": 0.02},
    "radiated_power": {"rel": 0.03},
}


def runs(names):
    """Those that solve links take the longest."""
    slow = (*FOLDED_RUNS, "emulation")
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A copy of the files in the working directory, with an empty cache in use."""
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("AIRFC_CACHE", str(tmp_path / "empty_cache"))


def same_numbers(actual, stored, source):
    """Newer code may report more."""
    for key, value in stored.items():
        is_noisy = Path(source).name in FOLDED_RUNS and not key.startswith("teacher/")
        margin = (is_noisy and NOISE_MARGINS.get(key.rpartition("/")[2])) or {"rel": 1e-4}
        expected = pytest.approx(value, **margin) if isinstance(value, float) else value
        assert actual[key] == expected, key


def same_metrics(folder, stored):
    same_numbers(
        *(json.loads(Path(f, "metrics.json").read_text()) for f in (folder, stored)), stored
    )


def same_curves(folder, stored):
    for rows in zip(*(rows_of(Path(f, "curves.csv")) for f in (folder, stored)), strict=True):
        same_numbers(*({k: float(v) for k, v in row.items() if v} for row in rows), stored)


def files_below(folder, pattern):
    paths = (path for path in Path(folder).glob(pattern) if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def named_again(name):
    return recipes.NAMED_AGAIN.get(name, "").split()


@pytest.mark.parametrize("name", runs([*recipes.RUNS, "sweep/0", "sweep/1"]))
def test_eval_gives_the_stored_metrics(released, command, name):
    own = named_again(name) if name != "callback" else []
    source = f"checkpoint={name}/checkpoints/last.ckpt"
    command("evaluate", source, "trainer.limit_test_batches=4", *own, "hydra.run.dir=again")
    same_metrics("again", name)


@pytest.mark.parametrize("name", runs(recipes.RESUMABLE))
def test_resuming_gives_what_the_release_gave(released, command, name):
    source = f"resume={name}/checkpoints/last.ckpt"
    command("train", source, "trainer.max_epochs=2", *named_again(name), "hydra.run.dir=again")
    same_metrics("again", f"resumed/{name}")
    same_curves("again", f"resumed/{name}")
    learnt, stored = weights("again"), torch.load(f"resumed/{name}/weights.pt", weights_only=True)
    if name in FOLDED_RUNS:
        # Under other noise, the epoch must still take the tiles most of the way to the same place.
        for today, key in (("precoders", "precoder.weight"), ("combiners", "combiner.weight")):
            start, end = (
                torch.stack([state[f"network.4.tiles.{tile}.{key}"] for tile in range(4)])
                for state in (weights(name), stored)
            )
            close(learnt[f"network.4.{today}"] - start, end - start, 0.5)
        return
    for key, value in stored.items():
        close(learnt[key], value, 1e-3)


def test_each_tiles_moments_go_to_its_place_in_the_new_parameters(released):
    path, stored = "own_centralized/checkpoints/last.ckpt", checkpoint("own_centralized")
    network = convert(recipes.small_cnn(), RicianChannel(6, 6, 12), torch.rand(8, 1, 28, 28))
    module = Classifier(network)
    migrated = torch.load(path, weights_only=True)
    module.on_load_checkpoint(migrated)
    old, new = (one["optimizer_states"][0]["state"] for one in (stored, migrated))
    # The numbers of the release's parameters, in the order of today's.
    places = [0, [1], [4], [2], 3, 5, [6, 10, 13, 16], [9, 12, 15, 18], [7, 11, 14, 17], 8]
    for number, (parameter, place) in enumerate(zip(module.parameters(), places, strict=True)):
        assert new[number]["step"] == 12
        for key in ("exp_avg", "exp_avg_sq"):
            moment = old[place][key] if isinstance(place, int) else [old[n][key] for n in place]
            moment = torch.stack(moment) if isinstance(moment, list) else moment
            assert moment.shape == parameter.shape and torch.equal(new[number][key], moment)


@pytest.mark.slow
def test_a_released_emulation_loads_as_solved(released):
    layer = Classifier.load_from_checkpoint("emulation/checkpoints/last.ckpt").network.middle
    stored = weights("emulation")["network.middle.tiles.0.precoder.weight"]
    assert torch.equal(layer.precoders[0], stored)
    assert layer.checksum() == layer.solved_checksum


@pytest.mark.parametrize("name", runs(recipes.RUNS))
def test_the_saved_config_runs_again(released, command, name):
    # A new run converts the Conv1d that the release left digital without a word.
    as_then = ["network.exclude=['2']"] if name == "own_emulation" else []
    saved = "--config-dir", name, "--config-name", "config"
    command("train", *saved, *as_then, "hydra.run.dir=again")
    same_metrics("again", name)


@pytest.mark.parametrize("name", runs(recipes.RUNS))
def test_the_same_command_has_the_same_fingerprint_and_results(released, command, name):
    command("train", *BRIEF, *recipes.RUNS[name].split(), "hydra.run.dir=again")
    assert Path("again/.fingerprint").read_text() == Path(name, ".fingerprint").read_text()
    if name == "own_emulation":
        assert [row["layer"] for row in rows_of("again/layers.csv")] == ["2", "5"]
    else:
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


@pytest.mark.parametrize("name", runs(["emulation", *FOLDED_RUNS]))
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
    if saved.name == "air_linear":
        close(model(saved.inputs), saved.noisy, 1e-4)
    else:  # The release's draw lies among ours.
        draws = model(saved.inputs.repeat_interleave(200, 0)).unflatten(0, (-1, 200))
        scores = (saved.noisy - draws.mean(1)).abs() / draws.std(1)
        assert 0.6 < scores.square().mean().sqrt() < 1.4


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


def released_state(name):
    return torch.load(FIXTURES / "models" / name / "state.pt", weights_only=True)


def test_a_migrated_state_dict_loads_again_and_keeps_the_parameters():
    first, (second, inputs) = recipes.build("tiled", 2)[0], recipes.build("tiled", 3)
    parameters = list(second.parameters())
    first.load_state_dict(recipes.silenced(released_state("tiled")))
    second.load_state_dict(first.state_dict())
    assert torch.equal(first.eval()(inputs), second.eval()(inputs))
    assert all(old is new for old, new in zip(parameters, second.parameters(), strict=True))
    assert all(second[n].checksum() != second[n].solved_checksum for n in (0, 3, 5))


def test_a_state_dict_brings_its_objective_tiles_and_sharing():
    expected = torch.load(FIXTURES / "models/complex/expected.pt", weights_only=True)
    channel, digital = RicianChannel(4, 4, 12, 2), torch.nn.Linear(6, 5, dtype=torch.complex64)
    layer = convert(digital, channel, expected["inputs"], tile=(2, 2), share_surface=False).eval()
    layer.load_state_dict(recipes.silenced(released_state("complex")))
    assert (layer.objective, layer.shares_surface) == ("weights", True)
    close(layer(expected["inputs"]), expected["noiseless"], 1e-4)


def test_tiles_with_different_budgets_are_refused():
    state = released_state("complex") | {"tiles.1.power.max_power": torch.tensor(1.0)}
    with pytest.raises(InputError, match=r"differ in power\.max_power"):
        recipes.build("complex", 2)[0].load_state_dict(state)
