"""Write tests/fixtures/release_0_1, the files of release 0.1.0 that must keep opening.

Run it with the release's commit in a git worktree, never with newer code:

    git worktree add ../release f133bb2
    PYTHONPATH=../release/src python scripts/make_fixtures.py
"""

import copy
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import torch

import airfc_lightning
from airfc_lightning.cli import train as command

RELEASE = "f133bb2"
FIXTURES = Path(__file__).resolve().parents[1] / "tests/fixtures/release_0_1"
# Hydra's own records hold absolute paths.
DROPPED = shutil.ignore_patterns("*.png", "*.log", ".hydra", "multirun.yaml", ".lock")

sys.path.insert(0, str(FIXTURES))
recipes = importlib.import_module("released_recipes")


def train(arguments: str) -> None:
    sys.argv = ["airfc-train", *arguments.split()]
    command.main()


def keep(folder: str) -> None:
    shutil.rmtree(FIXTURES / folder, ignore_errors=True)
    shutil.copytree(folder, FIXTURES / folder, ignore=DROPPED)


def write_runs() -> None:
    os.environ["AIRFC_CACHE"] = "cache"
    for name, overrides in recipes.RUNS.items():
        train(f"{recipes.BRIEF} {overrides} hydra.run.dir={name}")
        keep(name)
    keep("cache")
    train(f"{recipes.SWEEP} {recipes.BRIEF}")
    keep("sweep")
    for name in recipes.RESUMABLE:
        train(
            f"resume={name}/checkpoints/last.ckpt trainer.max_epochs=2 "
            f"{recipes.NAMED_AGAIN.get(name, '')} hydra.run.dir=resumed/{name}"
        )
        checkpoints = Path("resumed", name, "checkpoints")
        state = torch.load(checkpoints / "last.ckpt", weights_only=True)["state_dict"]
        weights = {key: value for key, value in state.items() if value.is_floating_point()}
        torch.save(weights, checkpoints.with_name("weights.pt"))
        shutil.rmtree(checkpoints)
        for needless in ("config.yaml", ".fingerprint"):  # They depend on an absolute path.
            checkpoints.with_name(needless).unlink()
    keep("resumed")


def write_model(name: str) -> None:
    model, inputs = recipes.build(name, seed=1)
    recipes.fine_tune(model, inputs, steps=5)
    folder = FIXTURES / "models" / name
    folder.mkdir(parents=True, exist_ok=True)
    torch.save(model.state_dict(), folder / "state.pt")
    torch.save(model, folder / "whole.pt")
    quiet = copy.deepcopy(model)
    quiet.load_state_dict(recipes.silenced(model.state_dict()))
    stepped = recipes.fine_tune(copy.deepcopy(quiet), inputs, steps=2)
    with torch.no_grad():
        expected = {
            "inputs": inputs,
            "noisy": model(inputs),
            "noiseless": quiet(inputs),
            "noiseless_after_two_steps": stepped(inputs),
            "spread": recipes.spread(model, inputs),
            "tiles": recipes.tile_settings(model),
        }
    torch.save(expected, folder / "expected.pt")


def main() -> None:
    source = Path(airfc_lightning.__file__).parent
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=source, text=True)
    if not commit.startswith(RELEASE):
        sys.exit(f"{source} is not at {RELEASE}. Put the release's src on PYTHONPATH.")
    torch.set_num_threads(1)
    for name in recipes.MODELS:
        write_model(name)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_runs()


if __name__ == "__main__":
    main()
