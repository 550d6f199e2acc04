from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import close, gaussian

WEIGHT, H1, H2 = gaussian(3, 4), 1e-4 * gaussian(2, 8, 5), 1e-4 * gaussian(2, 6, 8)
FILES = ("weight=w.npy", "channel=file", "channel.path=c.npz")


@pytest.fixture(autouse=True)
def inputs(seeded_and_elsewhere):
    np.save("w.npy", WEIGHT)
    np.savez("c.npz", H1=H1, H2=H2)


@pytest.mark.parametrize(
    ("output", "load"), [("out.npz", np.load), ("new/out.mat", scipy.io.loadmat)]
)
@pytest.mark.draws
def test_the_file_holds_settings_that_give_its_errors(command, output, load, capsys):
    command("solve", *FILES, f"output={output}", "link.noise_db=-160")
    found = load(output)
    assert np.array_equal(found["H1"], H1) and np.array_equal(found["H2"], H2)
    product = found["F2"] @ (H2 * found["v"][:, None]) @ H1 @ found["F1"]
    close(found["weight_error"].ravel(), (abs(product - WEIGHT) ** 2).sum((1, 2)), 1e-8)
    close(found["noise_error"].ravel(), 1e-16 * (abs(found["F2"]) ** 2).sum((1, 2)), 1e-8)
    close((abs(found["F1"]) ** 2).sum((1, 2)), [10, 10], 1e-8)
    assert (found["weight_error"] < 0.01).all() and Path(output).with_suffix(".png").exists()
    assert "3 above the noise" in capsys.readouterr().out


def test_raw_amplitudes_with_the_default_noise_draw_a_warning(command, warnings_logged):
    command("solve", *FILES, "output=out.npz")
    assert "far below the noise" in warnings_logged[0] and "link.noise_db" in warnings_logged[0]


def test_a_cascade_writes_every_hop(command):
    command("solve", "weight=w.npy", "output=out.npz", "medium=cascade", "ris.L=2", "ris.M=10")
    found = {name: array[0] for name, array in np.load("out.npz").items() if array.ndim}
    first, second = np.split(found["v"], 2)
    product = (
        found["F2"]
        @ (found["H2"] * second)
        @ (found["H_between_1"] * first)
        @ found["H1"]
        @ found["F1"]
    )
    close(found["weight_error"], (abs(product - WEIGHT) ** 2).sum(), 1e-6)


def test_the_activations_objective_holds_the_power_on_the_given_samples(command):
    samples = 5 * gaussian(200, 4) @ gaussian(4, 4) + 3
    np.save("x.npy", samples)
    command(
        "solve",
        "weight=w.npy",
        "output=out.npz",
        "solver.objective=activations",
        "activations=x.npy",
    )
    found = np.load("out.npz")
    close((abs((samples - found["input_mean"]) @ found["F1"][0].T) ** 2).sum(1).mean(), 10)


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ("output=c.npz", "overwrite"),
        ("output=out.txt", ".npz or .mat"),
        ("output=out.npz realisations=3", "realisations=3"),
        ("output=out.npz link.N_tx=7", "link.N_tx=7"),
        ("output=out.npz medium=cascade ris.L=2", "medium=cascade"),
        ("output=out.npz solver.objective=task", "activations=FILE"),
        ("", "output is missing"),
    ],
)
def test_refusals(refusal, overrides, said):
    assert said in refusal("solve", *FILES, *overrides.split())
