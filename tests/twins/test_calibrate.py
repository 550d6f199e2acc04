"""``calibrate`` and its command, against surfaces that plain NumPy simulates."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from airfc_lightning import FileChannel, ParallelMedium, calibrate
from airfc_lightning.twins.measurement_file import Source, read_measurements


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


class Box:
    """A passive surface whose part of H is 60 dB below 1, and 20 dB below the direct path."""

    def __init__(self, elements=6, n_rx=3, n_tx=2, coupling=0.8, reciprocal=True):
        self.random = random = np.random.default_rng(1)
        g = gaussian(random, elements, elements)
        g = g + g.T if reciprocal else g
        self.g = coupling * g / np.linalg.norm(g, 2)
        self.h1, self.h2 = (
            gaussian(random, elements, n_tx) / 50,
            gaussian(random, n_rx, elements) / 50,
        )
        self.hd = gaussian(random, n_rx, n_tx) / 100

    def matrices(self, patterns):
        return np.stack(
            [self.hd + self.h2 @ np.linalg.inv(np.diag(1 / v) - self.g) @ self.h1 for v in patterns]
        )

    def patterns(self, count):
        return np.exp(2j * np.pi * self.random.random((count, len(self.g))))

    def measure(self, patterns, snr_db=40):
        h = self.matrices(patterns)
        noise = gaussian(self.random, *h.shape) * np.sqrt(h.var(0).mean() * 10 ** (-snr_db / 10))
        return patterns, h + noise

    def error_db(self, twin):
        true = self.matrices(patterns := self.patterns(200))
        return 10 * np.log10(np.mean(abs(twin.matrix(patterns) - true) ** 2) / true.var(0).mean())


@pytest.fixture
def small():
    box = Box(elements=4)
    return box.measure(box.patterns(40))


@pytest.mark.parametrize(
    "options", [{}, {"reciprocal": False}, {"elements": 4, "n_rx": 1, "n_tx": 1}], ids=str
)
def test_a_twin_predicts_unseen_patterns_below_the_noise(options, warnings_logged):
    box = Box(**options)
    twin = calibrate(*box.measure(box.patterns(150)))
    assert twin.is_coupled and box.error_db(twin) < -42
    assert twin.error_db == pytest.approx(-40, abs=3) and twin.uncoupled_error_db > -15
    assert not warnings_logged


def test_the_error_is_that_of_patterns_which_the_fit_never_saw(small):
    v, h = small
    twin = calibrate(v, h, held_back=0.25)
    held = twin.held_back
    error = np.mean(abs(twin.matrix(v[held]) - h[held]) ** 2) / h.var(0).mean()
    assert len(held) == 10 and twin.error_db == pytest.approx(10 * np.log10(error), abs=0.01)
    h[held] += 0.05 * h.std(0) * gaussian(np.random.default_rng(0), 10, 3, 2)
    noisier = calibrate(v, h, held_back=0.25)
    assert noisier.error_db > twin.error_db + 8
    assert abs(noisier.matrix(v) - twin.matrix(v)).max() < 1e-3 * h.std(0).max()


def test_repeats_of_a_pattern_are_held_back_together():
    box = Box(elements=3)
    twin = calibrate(*box.measure(np.tile(box.patterns(20), (3, 1))))
    assert set(np.bincount(twin.held_back % 20)) == {0, 3}


@pytest.mark.parametrize("snr_db", [30, np.inf])
def test_a_surface_without_coupling_gets_none(snr_db):
    box = Box(elements=12, coupling=0)
    twin = calibrate(*box.measure(box.patterns(100), snr_db), held_back=0.3)
    assert not twin.is_coupled and not twin.G.any() and box.error_db(twin) < -35


def test_the_twin_of_a_lossless_surface_has_no_gain(warnings_logged):
    box = Box()
    unitary = np.linalg.qr(gaussian(box.random, 6, 6))[0]
    box.g = unitary * [1, 1, 1, 0.5, 0.5, 0.5] @ unitary.T
    twin = calibrate(*box.measure(box.patterns(150), snr_db=30))
    assert 0.98 < np.linalg.norm(twin.G, 2) < 1 and box.error_db(twin) < -27
    assert "sharp resonance" in warnings_logged[0]


def test_the_worse_model_can_be_asked_for(small, command, capsys):
    np.savez("lab.npz", v=small[0], H=small[1])
    command("calibrate", "measurements=lab.npz", "output=twin.npz", "coupling=false")
    twin = np.load("twin.npz")
    assert not twin["G"].any() and twin["coupled_error_db"] < twin["uncoupled_error_db"] - 20
    assert f"{twin['uncoupled_error_db']:.1f} dB (kept)" in capsys.readouterr().out


def test_the_unit_of_h_does_not_matter_and_tensors_serve(small):
    v, h = small
    first, second = calibrate(v, h), calibrate(torch.tensor(v), torch.tensor(h * 1e-25))
    assert second.error_db == pytest.approx(first.error_db, abs=0.1)
    np.testing.assert_allclose(second.matrix(v) * 1e25, first.matrix(v), rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: v[:10], "too few"),
        (lambda v: np.sign(v.real), "only two values"),
        (lambda v: np.where(np.arange(6) == 2, 1, v), "elements 2 .* never change"),
        (lambda v: v[:, [0, 0, 1, 1, 2, 2]], "only 3 of 6 elements independently"),
    ],
)
def test_gaps_in_the_patterns_are_named(change, words, warnings_logged):
    box = Box()
    calibrate(*box.measure(change(box.patterns(60))))
    assert re.search(words, warnings_logged[0])


def test_measurements_that_lag_their_patterns_draw_a_warning(small, warnings_logged):
    v, h = small
    assert calibrate(v[1:], h[:-1]).error_db > -3
    assert "Neither model is good" in warnings_logged[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v, h: (v, h[1:]), r"must be \[n, M\]"),
        (lambda v, h: (v[:9], h[:9]), "9 different patterns"),
        (lambda v, h: (np.angle(v), h), "phases or states"),
        (lambda v, h: (v.real > 0, h), "phases or states"),
        (lambda v, h: (2 * v, h), "modulus of 2"),
        (lambda v, h: (v, abs(h)), "H is real"),
        (lambda v, h: (v, h * 0 + 1), "the same under every pattern"),
        (lambda v, h: (v, np.where(h == h[7], np.nan, h)), "NaN or infinite in the measurements 7"),
        (lambda v, h: (None, h), "v is None"),
    ],
)
def test_bad_measurements_are_refused(small, change, words):
    with pytest.raises(ValueError, match=words):
        calibrate(*change(*small))


def cell(matrices):
    cells = np.empty(len(matrices), object)
    cells[:] = list(matrices)
    return cells


@pytest.mark.parametrize(
    ("saved", "axes", "unit"),
    [
        (lambda v, h: {"v": v, "H": h}, None, None),
        (lambda v, h: {"V": v.T, "h": h.transpose(1, 2, 0)}, None, None),
        (lambda v, h: {"v": np.angle(v, deg=True), "H": cell(h)}, None, "degrees"),
        (lambda v, h: {"v": np.angle(v), "H": h.transpose(2, 0, 1)}, "tnr", "radians"),
    ],
)
def test_matlabs_layouts_are_read(small, saved, axes, unit):
    scipy.io.savemat(path := Path("lab.mat"), saved(*small))
    v, h, _ = read_measurements(Source(path, "v", None), Source(path, "H", axes), unit)
    np.testing.assert_allclose(v, small[0])
    np.testing.assert_array_equal(h, small[1])


@pytest.mark.parametrize("shape", [(40,), (40, 1), (1, 40), (1, 1, 40)])
def test_one_antenna_at_each_end_needs_no_axes(small, shape):
    np.savetxt("phases.csv", np.angle(small[0]), delimiter=",")
    np.save("s21.npy", small[1][:, 0, 0].reshape(shape))
    sources = Source(Path("phases.csv"), "v", None), Source(Path("s21.npy"), "H", None)
    v, h, _ = read_measurements(*sources, "radians")
    np.testing.assert_allclose(v, small[0])
    np.testing.assert_array_equal(h, small[1][:, :1, :1])


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_the_command_goes_from_patterns_to_a_channel_file(command, capsys, ending):
    command("calibrate", "patterns=80", "elements=6", "bits=2", "output=my patterns.npz")
    box, written = Box(), np.load("my patterns.npz")
    assert set(written["state"].flat) == {0, 1, 2, 3}
    np.testing.assert_allclose(written["v"], 1j ** written["state"], atol=1e-12)
    np.testing.assert_array_equal(written["phase_deg"], 90 * written["state"])
    np.savez("à.npz", S21=box.measure(written["v"])[1])
    files = "measurements=à.npz", "v_path=my patterns.npz", f"output=new/twin.{ending}"
    command("calibrate", *files, "h_key=S21")
    printed = capsys.readouterr()
    assert "100%" in printed.err and "72 fitted, 8 held back" in printed.out
    assert re.search(
        r"with coupling +-[34]\d\.\d dB \(kept\)\n +without +-\d+\.\d dB\n", printed.out
    )
    medium = ParallelMedium(FileChannel(f"new/twin.{ending}"))
    v = box.patterns(5)
    read = medium.truth.matrix(torch.tensor(v, dtype=torch.complex64)).numpy()
    assert abs(read - box.matrices(v)).max() < 0.03 * read.std(0).max()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("measurements=lab.npz output=./lab.npz", "would overwrite an input"),
        ("measurements=lab.npz output=alias.npz", "would overwrite an input"),
        ("measurements=H.npz v_path=lab.npz output=lab.npz", "would overwrite an input"),
        ("patterns=20 elements=4 output=lab.npz", "exists"),
        ("measurements=lab.npz output=twin.csv", "must end in"),
        ("measurements=lab.npz output=lab.npz/twin.npz", "cannot be written"),
        ("measurements=lab.npz", "output"),
        ("output=twin.npz", "Give either"),
        ("patterns=20 output=twin.npz", "elements is missing"),
        ("measurements=lab.npz bits=1 output=twin.npz", "bits goes only with patterns"),
        ("measurements=none.npz output=twin.npz", "is not a file"),
        ("measurements=lab.npz h_key=S output=twin.npz", "has no S. It holds v"),
        ("measurements=lab.npz h_key=row output=twin.npz", "h_axes=nr or v_axes=nm h_axes=nt"),
        ("measurements=lab.npz h_key=band output=twin.npz", "at one frequency"),
        ("measurements=lab.npz h_axes=nrr output=twin.npz", "its own letter"),
        ("measurements=lab.npz v_key=phases output=twin.npz", "v_unit=radians"),
        ("measurements=lab.npz v_unit=degrees output=twin.npz", "v is complex"),
        ("-m measurements=lab.npz seed=0,1 output=twin.npz", "does not sweep"),
    ],
)
def test_the_command_refuses_and_leaves_the_files_alone(small, refusal, arguments, words):
    v, h = small
    np.savez("lab.npz", v=v, H=h, row=h[:, 0], band=h[..., None], phases=np.angle(v))
    Path("alias.npz").hardlink_to("lab.npz")
    before = Path("lab.npz").read_bytes()
    assert words in refusal("calibrate", *arguments.split())
    assert Path("lab.npz").read_bytes() == before and not Path("twin.npz").exists()
