import importlib
import json
import logging
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure
from PIL import Image
from support import QUICK

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    """No test sees the user's data, cache or W&B login."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AIRFC_", "WANDB_", "XDG_")):
                patch.delenv(name)
        patch.setenv("AIRFC_CACHE", str(home / "cache"))
        patch.setenv("NETRC", str(home / "netrc"))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
        for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(home / "wandb"))
        yield


@pytest.fixture(autouse=True)
def seeded_and_elsewhere(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture(autouse=True)
def unrendered_pictures(request, monkeypatch):
    """Rendering is half of a short run. Figures are still built; ``draws`` tests render them."""
    if request.node.get_closest_marker("draws") is None:
        blank = Image.new("L", (1, 1))
        monkeypatch.setattr(Figure, "savefig", lambda _, file, **__: blank.save(file, "png"))


@pytest.fixture(autouse=True)
def fresh_logger(monkeypatch):
    """A command keeps our logger to itself, and says each warning only once."""
    monkeypatch.setattr(logging.getLogger("airfc_lightning"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("airfc_lightning"), "propagate", True)


@pytest.fixture
def warnings_logged(monkeypatch):
    messages = []
    handler = logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    monkeypatch.setattr(logging.getLogger("airfc_lightning"), "handlers", [handler])
    return messages


@pytest.fixture
def command(monkeypatch):
    """Runs one of the commands in this process."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"airfc-{name}", *map(str, arguments)])
        importlib.import_module(f"airfc_lightning.cli.{name}").main()

    return run


@pytest.fixture
def train(command):
    """Trains briefly into a folder, and returns the metrics."""

    def run(folder, *overrides):
        command("train", *QUICK, *overrides, f"hydra.run.dir={folder}")
        return json.loads(Path(folder, "metrics.json").read_text())

    return run


@pytest.fixture
def evaluate(command):
    def run(source, *overrides):
        checkpoint = f"checkpoint={source}/checkpoints/last.ckpt"
        command("evaluate", checkpoint, QUICK[-1], *overrides, "hydra.run.dir=evaluated")
        return json.loads(Path("evaluated/metrics.json").read_text())

    return run


@pytest.fixture
def refusal(command):
    """Runs a command that must refuse, and returns what it said."""

    def run(name, *arguments):
        with pytest.raises(SystemExit) as stop:
            command(name, *arguments)
        message = stop.value.code
        assert isinstance(message, str) and message.startswith("error: ")
        assert len(message.splitlines()) <= 2
        return message

    return run
