"""No result or teacher outlives a change to the user's code or folders in silence."""

import sys
from pathlib import Path

import pytest
from PIL import Image
from support import QUICK, rows_of

from airfc_lightning import runs
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.runs.own_inputs import source_digests

NETWORK = """
from torch import nn
from .scales import SCALE

class Net(nn.Module):
    def __init__(self, tables=None, gain=1):
        super().__init__()
        self.head, self.gain = nn.Linear(16, 10), gain

    def forward(self, images):
        return SCALE * self.gain * self.head(images.flatten(1)[:, 400:416])
"""
OWN = (*QUICK, "network._target_=edited.net.Net", "+network.tables=tables")


@pytest.fixture
def write(monkeypatch):
    """Writes a file, which the next run meets as a new process would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("AIRFC_CACHE", str(Path("cache").absolute()))
    monkeypatch.syspath_prepend(Path.cwd())

    def run(name, text):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
        for module in [module for module in sys.modules if module.split(".")[0] == "edited"]:
            del sys.modules[module]

    run("edited/net.py", NETWORK)
    run("edited/scales.py", "SCALE = 1")
    run("tables/a.txt", "1")
    return run


def test_only_code_that_the_run_imports_counts(write):
    settings = parse(RunSettings, plain(compose("train", OWN)))
    before = source_digests(settings)
    assert set(before) == {"edited.net", "edited.scales"}
    write("edited/plots.py", "SIZE = 2")
    write("edited/scales.py", "SCALE   = 1  # A remark.")
    assert source_digests(settings) == before


@pytest.mark.slow
def test_a_sweep_reruns_changed_code_and_warns_of_a_changed_folder(write, command, capfd):
    def sweep():
        command("train", "-m", *OWN, "mode=digital", "hydra.sweep.dir=sweep")
        return "".join(capfd.readouterr()), rows_of("sweep/0/curves.csv")

    _, first = sweep()
    said, _ = sweep()
    assert "1 already finished" in said and "of the jobs" not in said
    write("edited/scales.py", "SCALE = 50")
    said, second = sweep()
    assert "the code of edited.scales has changed" in said
    assert len(second) == 1 and second != first  # Trained again, not only tested.
    write("tables/b.txt", "2")
    assert "may be stale: files in tables have changed" in sweep()[0]
    for record in (".sources", ".folders"):  # As a release left it.
        Path("sweep/0", record).unlink()
    said, _ = sweep()
    assert "1 already finished" in said and "no record to check edited.net" in said


@pytest.mark.slow
def test_a_teacher_is_trained_again_only_after_a_change(write):
    def teachers(*keys):
        runs.run(*OWN, *keys, "mode=emulation", "ris.M=4", "solver.max_iterations=2")
        return len(list(Path("cache").glob("teachers/*/teacher.ckpt")))

    assert teachers() == teachers() == 1
    write("edited/scales.py", "SCALE = 50")
    assert teachers() == 2
    write("tables/b.txt", "2")
    assert teachers() == 3
    assert teachers("+network.gain=9") == 4  # It shows in neither the layers nor the weights.


def test_a_second_run_in_one_process_sees_new_images():
    def samples_tested(count):
        for label in "ab":
            Path("images", label).mkdir(parents=True, exist_ok=True)
            for number in range(count):
                Image.new("L", (4, 4), number).save(f"images/{label}/{number}.png")
        own = "data=image_folder", "data.root=images", "mode=digital", "trainer.max_epochs=1"
        return runs.run(*own).metrics["test/samples"]

    assert (samples_tested(10), samples_tested(20)) == (4, 8)
