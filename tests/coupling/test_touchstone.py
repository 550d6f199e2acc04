"""Touchstone files of one small network, against its circuit equations."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, Trap, checkpoint, close, gaussian

import airfc_lightning as air
from airfc_lightning.errors import InputError

PORTS, HERTZ = 9, np.array([3.4e9, 3.5e9, 3.6e9])
TX, RX, ELEMENTS = [6, 0], [2, 3], [1, 4, 5, 7, 8]
ENDS = {"tx_ports": [7, 1], "rx_ports": [3, 4]}
KEYS = (
    "channel=touchstone",
    "channel.path=net.s9p",
    "channel.tx_ports=[7,1]",
    "channel.rx_ports=[3,4]",
)
CARRIER = "channel.carrier_hz=3.5e9"
EYE = np.eye(PORTS)
# Passive, and not reciprocal, so that a transposed block shows.
S = gaussian(3, PORTS, PORTS)
S *= 0.9 / np.linalg.norm(S, 2, axis=(1, 2), keepdims=True)
Z = 50 * np.linalg.solve(EYE - S, EYE + S)


def by_circuit(v, frequency=1):
    """H from the currents, with each element loaded and each antenna behind 50 Ω."""
    loads = np.full(PORTS, 50, complex)
    loads[ELEMENTS] = 50 * (1 + v) / (1 - v)
    return -100 * np.linalg.inv(Z[frequency] + np.diag(loads))[np.ix_(RX, TX)]


def scattering(ohms):
    root = np.sqrt(np.broadcast_to(ohms, PORTS))
    normalised = Z / np.outer(root, root)
    return np.linalg.solve(normalised + EYE, normalised - EYE)


def write(matrices=S, options="GHz S RI R 50", header=(), name="net.s9p", hertz=HERTZ):
    unit, _, form = options.lower().split()[:3]
    size, angle = np.abs(matrices), np.angle(matrices, deg=True)
    pairs = {"ri": (matrices.real, matrices.imag), "ma": (size, angle)}
    pairs["db"] = 20 * np.log10(size), angle
    lines = ["! A test", *["[Version] 2.0"] * bool(header), f"# {options}", *header]
    for frequency, matrix in zip(hertz, np.stack(pairs[form], -1), strict=False):
        rows = [" ".join(map(str, row.flatten())) for row in matrix]
        scale = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}[unit]
        lines += [f"{frequency / scale} {rows[0]}", *rows[1:]]
    Path(name).write_text("\n".join([*lines, *["[End]"] * bool(header), ""]))
    return name


def version_2(*more):
    return ["[Number of Ports] 9", "[Number of Frequencies] 3", *more, "[Network Data]"]


def medium_of(name="net.s9p", surface=None, **options):
    options = ENDS | {"carrier_hz": 3.5e9} | options
    return air.ParallelMedium(air.TouchstoneChannel(name, **options), surface)


def v_of(medium):
    return medium.reflection().detach().numpy().astype(complex)


OHMS = np.arange(40, 130, 10)


@pytest.mark.parametrize(
    "file",
    [
        (S, "GHz S RI R 50"),
        (S, "MHz S MA R 50"),
        (S, "kHz S DB R 50"),
        (scattering(75), "Hz S RI R 75"),
        (Z / 75, "GHz Z MA R 75"),
        (Z, "GHz Z RI R 50", version_2(), "net.ts"),
        (scattering(OHMS), "GHz S DB", version_2(f"[Reference] {' '.join(map(str, OHMS))}")),
    ],
)
def test_every_form_gives_the_circuits_h(file):
    medium = medium_of(write(*file))
    close(medium.matrix(), by_circuit(v_of(medium)))


def test_the_reference_can_be_kept_and_the_coupling_ignored():
    medium = medium_of(write(S, "GHz S RI R 75"), reference_ohm=75)
    close(medium.matrix(), by_circuit(v_of(medium)))
    plain, s = medium_of(write(), coupling=False), S[1]
    close(plain.matrix(), s[RX][:, TX] + s[RX][:, ELEMENTS] * v_of(plain) @ s[ELEMENTS][:, TX])


def test_a_two_port_is_a_direct_path():
    Path("pair.s2p").write_text("# GHz S RI R 50\n1 0 0 0.5 0 0.1 0 0 0\n")
    channel = air.TouchstoneChannel("pair.s2p", tx_ports=1, rx_ports=2)
    close(air.DirectMedium(channel).matrix(), [[0.5]])
    with pytest.raises(InputError, match="none is an element"):
        air.ParallelMedium(channel)


@pytest.mark.parametrize(
    ("choice", "taken", "step"), [("all", [0, 1, 2], 1e8), ([0, 2], [0, 2], 2e8)]
)
def test_frequencies_are_subcarriers(choice, taken, step):
    medium = medium_of(write(), subcarrier=choice, carrier_hz=None)
    close(medium.matrix(), [by_circuit(v_of(medium), own) for own in taken])
    assert medium.channel.bandwidth_hz == pytest.approx(step)
    assert medium_of(write(hertz=[1e9, 2e9, 5e9]), subcarrier="all").channel.bandwidth_hz is None


def test_between_two_frequencies_the_nearer_is_taken_aloud(warnings_logged):
    medium = medium_of(write(), carrier_hz=3.58e9)
    close(medium.matrix(), by_circuit(v_of(medium), 2))
    assert "the nearest is taken: 3.6 GHz" in warnings_logged[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tx_ports": [0, 1]}, "tx_ports.*from 1 to 9"),
        ({"rx_ports": [10]}, "rx_ports.*from 1 to 9"),
        ({"rx_ports": []}, "rx_ports"),
        ({"rx_ports": [2.5]}, "rx_ports"),
        ({"rx_ports": [1, 2]}, r"overlap.*\[1\]"),
        ({"rx_ports": [2, 2]}, r"overlap.*\[2\]"),
        ({"carrier_hz": 3.5}, "outside the file.*3.4 to 3.6 GHz"),
        ({"carrier_hz": np.nan}, "outside the file"),
        ({"carrier_hz": None}, "3 frequencies.*carrier_hz=3500000000"),
        ({"subcarrier": [1, 3]}, "numbered 0 to 2"),
        ({"subcarrier": 0}, "only one of the two"),
        ({"reference_ohm": 0}, "must be positive"),
        ({"surface": air.ActiveSurface()}, "coupling.*does not amplify"),
    ],
)
def test_wrong_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        medium_of(write(), **options)


def test_gain_is_refused_beyond_a_solvers_rounding():
    medium_of(write(S * 1.04 / 0.9))
    with pytest.raises(InputError, match=r"has gain.*1\.06"):
        medium_of(write(S * 1.06 / 0.9))
    with pytest.raises(InputError, match="NaN"):
        medium_of(write(S * np.nan))
    with pytest.raises(InputError, match="Y-parameters in version 1"):
        medium_of(write(S, "GHz Y RI R 50"))


def test_a_cut_off_file_is_refused(warnings_logged):
    text = Path(write()).read_text()
    for length in (0, 20, 60, len(text) // 4, len(text) // 2, len(text) - 50):
        Path("net.s9p").write_text(text[:length])
        with pytest.raises(InputError, match="cut off"):
            medium_of()
    with pytest.raises(InputError, match="announces 3 frequencies and holds 2"):
        medium_of(write(S[:2], header=version_2()))
    Path("net.s9p").write_text(text[:-3])
    medium_of()
    assert "last number may be cut off" in warnings_logged[0]


def test_a_pickle_is_never_opened():
    Path("net.s9p").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="not a Touchstone file"):
        medium_of()
    assert not Path("sprung").exists()


def test_the_wrong_reader_and_a_missing_extra_show_the_way(monkeypatch):
    with pytest.raises(InputError, match="TouchstoneChannel"):
        air.FileChannel(write())
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(InputError, match="extra rf"):
        medium_of()


@pytest.mark.parametrize("choice", [CARRIER, "channel.subcarrier=all"])
def test_a_solution_holds_g_and_serves_as_a_channel_file(command, choice):
    write()
    np.save("w.npy", gaussian(2, 2))
    command("solve", *KEYS, choice, "weight=w.npy", "output=out.npz", "solver.max_iterations=5")
    assert np.load("out.npz")["G"].shape[-2:] == (5, 5)
    medium = air.ParallelMedium(air.FileChannel("out.npz"))
    expected = [by_circuit(v_of(medium), own) for own in range(3)]
    close(medium.matrix(), expected[1] if choice == CARRIER else expected)


SHORT = "solver=joint", "solver.max_iterations=3"
MODES = {
    "centralized": [],
    "distributed": [],
    "emulation": SHORT,
    "coded": SHORT,
}


@pytest.mark.slow
@pytest.mark.parametrize("choice", [CARRIER, "channel.subcarrier=all"])
@pytest.mark.parametrize("mode", MODES)
def test_each_mode_crosses_the_coupling(train, mode, choice):
    write()
    keys = *KEYS, choice, f"mode={mode}", *MODES[mode], "trainer.limit_train_batches=3"
    with_it, without = train("a", *keys), train("b", *keys, "channel.coupling=false")
    assert np.isfinite(with_it["test/loss"])
    assert with_it["link/snr_db"] != without["link/snr_db"]
    assert len(checkpoint("a")["state_dict"]) > len(checkpoint("b")["state_dict"])


@pytest.mark.slow
def test_adaptive_training_needs_several_realisations(train):
    write()
    keys = "mode=adaptive", *SHORT, "adaptive.pool=2", "trainer.limit_train_batches=3"
    with pytest.raises(SystemExit, match="only one realisation"):
        train("one", *KEYS, CARRIER, *keys)
    np.savez("c.npz", H1=gaussian(4, 6, 2), H2=gaussian(4, 2, 6), G=gaussian(6, 6) / 6)
    assert np.isfinite(train("four", "channel=file", "channel.path=c.npz", *keys)["test/loss"])


def test_ignoring_it_leaves_its_key_unread(train, capsys):
    np.savez("c.npz", H1=gaussian(6, 2), H2=gaussian(2, 6), C=gaussian(6, 6) / 6)
    keys = "channel=file", "channel.path=c.npz", "channel.coupling_key=C", "channel.coupling=false"
    train("run", *keys, "trainer.limit_train_batches=1")
    assert "channel.coupling_key is not used" in "".join(capsys.readouterr())


def test_a_run_that_ignored_it_can_be_tested_with_it(train, evaluate):
    write()
    trained = train("run", *KEYS, CARRIER, "channel.coupling=false")
    assert evaluate("run", "channel.coupling=true")["link/snr_db"] != trained["link/snr_db"]


@pytest.mark.parametrize(
    "keys",
    [
        ("mode=distributed", "ris=unit"),
        ("mode=emulation", "solver=alternating"),
        ("impairments.pilots.repeats=1",),
    ],
)
def test_what_needs_a_linear_h_is_refused_before_training(train, keys):
    write()
    with pytest.raises(SystemExit, match="under mutual coupling does not offer"):
        train("run", *KEYS, CARRIER, *keys)
    assert not list(Path().rglob("*.ckpt"))


@pytest.mark.slow
def test_a_stacked_sweep_trains_as_single_runs_do(command, train):
    # The first two hold equally many matrices, and the third has fewer elements.
    h1, h2, g = gaussian(6, 2), gaussian(2, 6), gaussian(6, 6) / 6
    np.savez("0.npz", H1=h1, H2=h2, Hd=gaussian(2, 2))
    np.savez("1.npz", H1=h1, H2=h2, G=g)
    np.savez("2.npz", H1=h1[:4], H2=h2[:, :4], G=g[:4, :4])
    files = "channel=file", "channel.path=0.npz,1.npz,2.npz"
    launcher = "hydra/launcher=stacked", "hydra.launcher.n_jobs=1"
    command("train", "-m", *QUICK, *files, *launcher, "hydra.sweep.dir=sweep")
    for number in (1, 2):
        alone = train(f"alone{number}", "channel=file", f"channel.path={number}.npz")
        stacked = json.loads(Path(f"sweep/{number}/metrics.json").read_text())
        assert stacked["test/loss"] == pytest.approx(alone["test/loss"], rel=1e-3)


def test_a_released_run_goes_on_without_the_g_that_it_ignored(train, evaluate):
    np.savez("c.npz", H1=gaussian(8, 4), H2=gaussian(3, 8), G=0.1 * gaussian(8, 8))
    trained = train("run", "channel=file", "channel.path=c.npz", "channel.coupling=false")
    saved = checkpoint("run")
    del saved["config"]["test"], saved["config"]["channel"]["coupling"]  # As a release saved it.
    torch.save(saved, "run/checkpoints/last.ckpt")
    assert evaluate("run")["test/loss"] == pytest.approx(trained["test/loss"])
