"""The examples run from a copy, as a user would run them."""

import json
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image
from support import ROOT, copied_example, rows_of

from airfc_lightning.data.mnist import load_sample


@pytest.fixture
def autoencoder():
    yield from copied_example("autoencoder")


def psnr_of_the_mean_image():
    """What a receiver that hears nothing can do."""
    sample = load_sample("fashion_mnist")
    train, test = (part.images.flatten(1).numpy() / 255 for part in (sample.train, sample.test))
    return -10 * np.log10(((test - train.mean(0)) ** 2).mean(1)).mean()


@pytest.mark.draws
@pytest.mark.slow
def test_the_autoencoder_sends_images_only_if_it_has_power(command, autoencoder):
    grid = "mode=centralized,distributed", "link.P_max_db=-90,0"
    short = "trainer.max_epochs=1", "logger=tensorboard", "hydra.sweep.dir=psnr"
    command("train", "-m", autoencoder, *grid, *short)
    rows, deaf = rows_of("psnr/summary.csv"), psnr_of_the_mean_image()
    assert len(rows) == 4 and Path("psnr/summary.png").is_file()
    for row in rows:
        gain = float(row["test/psnr"]) - deaf
        assert gain > 2 if float(row["link.P_max_db"]) == 0 else gain < 0.3
        folder = Path("psnr", row["job"])
        assert {"train/loss", "val/psnr"} <= set(rows_of(folder / "curves.csv")[0])
        assert list(folder.glob("logs/tensorboard/*/events.*"))
        with Image.open(folder / "reconstructions.png") as picture:
            assert picture.size == (12 * 30 + 2, 2 * 30 + 2)


def test_the_autoencoder_is_short():
    assert len((ROOT / "examples/autoencoder.py").read_text().splitlines()) < 80


@pytest.mark.slow
def test_the_tutorial_runs_and_is_stored_without_outputs(monkeypatch, capsys):
    cells = json.loads((ROOT / "examples/tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    code, namespace, curves = [cell for cell in cells if cell["cell_type"] == "code"], {}, []
    assert not any(cell["outputs"] for cell in code)

    def show():
        curves.append([line.get_ydata() for line in plt.gca().lines])
        plt.close()

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    for cell in code:
        exec("".join(cell["source"]), namespace)
    assert "nan" not in capsys.readouterr().out
    assert [len(lines) for lines in curves] == [3, 4, 2]
    emulated, coded = curves[-1]
    assert emulated[0] < coded[0] < emulated[-1]
    one, some, enough = namespace["band_errors"]
    assert one > some > 10 * enough
    fixed, adaptive = (own["test/accuracy"] for own in namespace["redrawn"].values())
    assert fixed < 0.4 and adaptive > 0.75


def test_a_twin_predicts_what_the_black_box_does_and_its_page_runs(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["calibration.py", "--columns=3", "--patterns=100"])
    runpy.run_path(str(ROOT / "examples/calibration.py"), run_name="__main__")
    rows = [line.split()[1:] for line in capsys.readouterr().out.splitlines()[1:]]
    (held, predicted, real, _), (poor, promised, got, repaired) = np.array(rows, float)
    assert held < -35 and real < -25 and abs(real - predicted) < 0.5
    assert poor > -10 and got > promised + 3 and repaired < got - 3

    page = (ROOT / "docs/calibration.md").read_text(encoding="utf-8")
    lines = re.findall(r"^airfc-(.+)", page, re.M)
    assert len(lines) == 3
    for line in lines:
        command(*line.split())
    assert f"{held} dB (kept)" in capsys.readouterr().out
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], namespace := {})
    error = np.load("link.npz")["weight_error"] + np.load("link.npz")["noise_error"]
    assert error == pytest.approx(namespace["link"].sum_error.numpy(), rel=0.05)
