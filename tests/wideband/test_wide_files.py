"""Arrays and files with subcarriers, or with paths and their delays."""

import math
import re
import runpy
import shlex

import numpy as np
import pytest
import torch
from support import ROOT

from airfc_lightning import ArrayChannel, FileChannel
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.schema import ChannelSection
from airfc_lightning.errors import InputError

ROUTE = ((0,),)
BAND = {"subcarriers": 8, "spacing_hz": 30e3}


def gaussian(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j] / math.sqrt(2)


def drawn(channel, index=0, route=ROUTE):
    found = channel.draw(route, index, torch.Generator())
    channel.check_drawn(found, route)
    return [matrix.numpy() for matrix in found.matrices]


def keys_in(text):
    return dict(re.findall(r'(\w+)="?(\w+)', text))


@pytest.mark.parametrize("choice", ["all", [1, 2, 3], [4, 0], range(2), np.array([3, 1])])
def test_an_axis_is_taken_whole_or_in_part(choice):
    h1, h2, hd = gaussian(3, 6, 2, 5), gaussian(3, 4, 6, 5), gaussian(4, 2)
    channel = ArrayChannel(h1, h2, hd, subcarrier=choice)
    places = list(range(5) if isinstance(choice, str) else choice)
    first, second, direct = drawn(channel, 2)
    assert np.array_equal(first, np.moveaxis(h1[2], -1, 0)[places])
    assert np.array_equal(second, np.moveaxis(h2[2], -1, 0)[places])
    assert np.array_equal(direct, [hd] * len(places))
    assert "flat over the band: Hd;" in channel.description
    assert ("side by side" in channel.description) == (places[0] > places[1])


def test_a_list_of_one_is_narrowband_and_our_own_layout_needs_no_axes():
    h1, h2 = gaussian(3, 5, 6, 2), gaussian(3, 5, 4, 6)
    assert np.array_equal(drawn(ArrayChannel(h1, h2, subcarrier="all"))[1], h2[0])
    one = ArrayChannel(h1, h2, subcarrier=[3], bandwidth_hz=1e6)
    assert np.array_equal(drawn(one)[0], h1[0, 3]) and one.bandwidth_hz == 1e6


def test_refusals_offer_the_whole_band_and_never_guess_its_axis():
    hd = gaussian(7, 5, 3, 2)
    with pytest.raises(InputError) as refused:
        ArrayChannel(hd=hd)
    offers = re.findall(r'set ([^(]+?="all")\.', str(refused.value).partition("take them all")[2])
    counts = [ArrayChannel(hd=hd, **keys_in(own)).ofdm_band.subcarriers for own in offers]
    assert counts == [2, 5] and "the centre" in str(refused.value)
    with pytest.raises(InputError, match=r'srtf" \(.*F=2\) or hd_axes="sfrt" \(.*F=5\)'):
        ArrayChannel(hd=hd, subcarrier="all")


HOPS = gaussian(3, 6, 2, 5), gaussian(3, 4, 6, 5)
PATHS = {"h1_axes": "smtp", "h2_axes": "srmp"}
TAU = np.arange(5) * 1e-7


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ((HOPS[0], gaussian(3, 4, 6, 7)), {"subcarrier": "all"}, "H1 has 5, H2 has 7"),
        (HOPS, {"h1_axes": "smtf", "h2_axes": "sfmr", "subcarrier": 0}, "H1 has 5, H2 has 4"),
        (HOPS, {"subcarrier": "all", "spacing_hz": 312.5}, "The unit is hertz"),
        (HOPS, {"subcarrier": "all", "prefix_s": 1e-6}, "needs spacing_hz"),
        (HOPS, {"subcarrier": [0, 5]}, "subcarriers 0 to 4"),
        (HOPS, {"subcarrier": [-1, 0]}, "subcarriers 0 to 4"),
        (HOPS, {"subcarrier": [1, 1]}, "twice"),
        (HOPS, {"subcarrier": []}, "must be all"),
        (HOPS, {"subcarrier": "every"}, "must be all"),
        ((gaussian(3, 6, 2), gaussian(3, 4, 6)), {"subcarrier": "all"}, "Name their axis f"),
        (HOPS, BAND, 'subcarrier="all"'),
        (HOPS, PATHS | {"delays_s": TAU, "subcarriers": 8}, "needs spacing_hz"),
        (HOPS, PATHS | BAND | {"delays_s": TAU, "subcarrier": 0}, "one of the two ways"),
        (HOPS, PATHS | BAND | {"delays_s": TAU * 1e9}, "The unit is seconds"),
        (HOPS, PATHS | BAND | {"delays_s": TAU * math.nan}, "a delay of nan"),
        (HOPS, PATHS | BAND | {"delays_s": TAU * 1j}, "is complex"),
        (HOPS, PATHS | BAND | {"delays_s": TAU[:4]}, "each of its 5 paths"),
        (HOPS, PATHS | BAND | {"delays_s": {"H1": TAU}}, "several paths, but no delays"),
        (HOPS, PATHS | BAND | {"delays_s": {"Hd": TAU}}, "the matrices are H1, H2"),
        ((gaussian(6, 2), gaussian(4, 6)), BAND | {"delays_s": TAU}, "Name its axis of paths"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arrays, options, cause):
    with pytest.raises(InputError, match=cause):
        ArrayChannel(*arrays, **options)


@pytest.mark.parametrize("count", [7, 8])
@pytest.mark.parametrize("shape", [(3,), (1, 3), (3, 3), (3, 3, 2, 3), (1, 3, 1, 3)])
def test_delays_of_whole_samples_give_the_fft_of_the_taps(count, shape):
    gains, samples = gaussian(3, 3, 2, 3), np.random.default_rng(0).integers(count, size=shape)
    channel = ArrayChannel(
        hd=gains.conj(),
        hd_axes="srtp",
        conjugate="Hd",
        delays_s=samples / (count * 30e3),
        subcarriers=count,
        spacing_hz=30e3,
    )
    each = np.broadcast_to(samples[:, None, None] if len(shape) == 2 else samples, gains.shape)
    taps = np.stack([(gains * (each == sample)).sum(-1)[1] for sample in range(count)])
    wanted = np.fft.fftshift(np.fft.fft(taps, axis=0), 0)
    assert np.allclose(drawn(channel, 1, ())[0], wanted)


@pytest.mark.parametrize("count", [15, 16])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_the_response_is_sionnas(count, per_antenna):
    sionna = pytest.importorskip("sionna.phy.channel")
    gains = torch.randn(4, 1, 3, 1, 2, 5, 1, dtype=torch.complex128)
    delays = 2e-6 * torch.rand(gains.shape[:-1] if per_antenna else (4, 1, 1, 5)).double()
    offsets = sionna.subcarrier_frequencies(count, 30e3, precision="double", device="cpu")
    theirs = sionna.cir_to_ofdm_channel(offsets, gains, delays)
    band = {"subcarriers": count, "spacing_hz": 30e3}
    for ours in (
        ArrayChannel(hd=gains, hd_axes="s1r1tp1", delays_s=delays, **band),
        ArrayChannel(hd=theirs, subcarrier="all"),
    ):
        found = np.stack([drawn(ours, index, ())[0] for index in range(4)])
        assert abs(found - theirs[:, 0, :, 0, :, 0].movedim(-1, 1).numpy()).max() < 1e-12


def test_the_cdl_example_trains_with_the_keys_that_it_prints(train, warnings_logged):
    pytest.importorskip("sionna.phy.channel")
    example = runpy.run_path(str(ROOT / "examples/sionna_cdl_channels.py"))
    example["main"]("cdl.npz")
    keys = example["__doc__"].partition("airfc-train")[2].partition("\n\n")[0].replace("\\", "")
    found = train("run", *shlex.split(keys), "adaptive.pool=2")
    assert found["link/subcarriers"] == 64 and "cost/joules" not in found
    assert not [said for said in warnings_logged if "prefix" in said]


def test_each_hop_has_its_own_delays_and_padding_is_ignored(warnings_logged):
    h1, h2, hd = gaussian(6, 2, 2), gaussian(3, 4, 6, 3), gaussian(4, 2)
    h2[..., 2] = 0
    tau1, tau2 = np.array([1e-7, 4e-7]), np.array([2e-7, 9e-7, -1])
    axes = {"h1_axes": "mtp", "h2_axes": "srmp"}
    np.savez("one.npz", H1=h1, H2=h2, Hd=hd, tau1=tau1, tau2=tau2)
    np.savez("first.npz", H1=h1, tau=tau1)
    np.savez("second.npz", a=h2, tau=tau2)
    offsets = (np.arange(8) - 4)[:, None] * 30e3
    for channel in (
        FileChannel("one.npz", delay_key=["tau1", "TAU2", None], **axes, **BAND),
        FileChannel("first.npz", h2_path="second.npz", delay_key="tau", **axes, **BAND),
    ):
        for found, gains, tau in zip(drawn(channel), (h1, h2[0]), (tau1, tau2), strict=False):
            turns = np.exp(-2j * np.pi * offsets * tau)
            assert np.allclose(found, np.einsum("abp,fp->fab", gains, turns))
    assert not warnings_logged
    at_carrier = FileChannel("one.npz", delay_key=["tau1", "tau2", None], **axes)
    assert np.allclose(drawn(at_carrier)[0], h1.sum(-1))
    for key, cause in ((["tau1", "tau2"], "each of H1, H2, Hd"), ("delay", "It holds .*tau1")):
        with pytest.raises(InputError, match=cause):
            FileChannel("one.npz", delay_key=key, **axes, **BAND)


def test_the_prefix_is_judged_on_the_ways_that_are_used(warnings_logged):
    # Each hop alone is covered. The last echo holds 1% of the power, and does not count.
    gains, tau = np.array([1, 1, 0.14]), np.array([[0, 1e-7, 9e-6], [0, 1.5e-6, 9e-6]])
    axes = {"h1_axes": "sp", "h2_axes": "sp", "hd_axes": "sp"}
    arrays = [np.stack([gains, gains])] * 3
    channel = ArrayChannel(*arrays, **axes, delays_s=tau, **BAND)
    drawn(channel, route=())
    drawn(ArrayChannel(*arrays, **axes, delays_s=tau, **BAND, prefix_s=3.1e-6))
    assert not warnings_logged
    drawn(channel), drawn(channel, 1)
    (said,) = warnings_logged
    assert "spread over 3 µs" in said and "covers 2.38 µs" in said


@pytest.mark.parametrize(
    ("scale", "options", "bandwidth_hz", "reason"),
    [
        (1e-4, {"spacing_hz": 30e3}, 30e3, "physical, with a gain of -80 dB"),
        (1, {"spacing_hz": 30e3, "gain_db": -80}, 30e3, "physical, with a gain of -80 dB"),
        (1, {"spacing_hz": 30e3}, None, "a gain of 0 dB is too high for a path gain"),
        (1e-4, {"bandwidth_hz": 1e6}, None, "spacing_hz is not given"),
    ],
)
def test_a_band_is_physical_with_a_spacing_and_path_gains(scale, options, bandwidth_hz, reason):
    channel = ArrayChannel(hd=np.full(4, scale), hd_axes="f", subcarrier="all", **options)
    assert channel.bandwidth_hz == bandwidth_hz and reason in channel.description


@pytest.fixture
def with_nulls():
    h1, h2, hd = gaussian(4, 8, 3, 2), gaussian(4, 8, 2, 3), gaussian(4, 8, 2, 2)
    for matrix in (h1, h2, hd):
        matrix[:, [0, 4, 7]] = 0
    np.savez("nulls.npz", H1=h1, H2=h2, Hd=hd)
    return "channel=file", "channel.path=nulls.npz", "channel.subcarrier=all"


PILOTS, ERRORS = "impairments.pilots.repeats=1", "impairments.estimation.error_db=-15"


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        f"mode=centralized {PILOTS}",
        "mode=distributed ris.tunable=true",
        "mode=emulation solver=joint",
        f"mode=emulation solver=joint {ERRORS}",
        "mode=coded",
        f"mode=coded {PILOTS}",
        "mode=adaptive adaptive.pool=2",
        f"mode=adaptive adaptive.pool=2 {ERRORS}",
    ],
)
def test_null_subcarriers_do_no_harm(train, with_nulls, keys):
    found = train("run", *with_nulls, *keys.split(), "solver.max_iterations=2")
    assert found["link/subcarriers"] == 8 and "cost/joules" not in found
    assert all(math.isfinite(own) for own in found.values() if not isinstance(own, str))


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_a_solution_spends_nothing_on_nulls_and_opens_as_a_channel(command, with_nulls, ending):
    np.save("w.npy", gaussian(12, 12))
    solving = "weight=w.npy", "solver=joint", "solver.max_iterations=3"
    command("solve", *solving, f"output=out.{ending}", *with_nulls)
    again = "channel=file", f"channel.path=out.{ending}"
    command("solve", *solving, "output=again.npz", *again)
    file, source = np.load("again.npz"), np.load("nulls.npz")
    assert all(np.allclose(file[name], source[name]) for name in source)
    powers = (abs(file["F1"].reshape(4, 8, -1)) ** 2).sum(-1)
    assert powers[:, [0, 4, 7]].max() < 1e-12 < powers[:, [1, 2, 3, 5, 6]].min()
    assert np.allclose(drawn(FileChannel(f"out.{ending}", subcarrier=2))[0], source["H1"][0, 2])


def test_a_run_on_paths_has_air_time_and_opens_again(train, evaluate):
    np.savez(
        "paths.npz", H1=1e-3 * gaussian(6, 1, 2), H2=1e-3 * gaussian(1, 6, 2), a=TAU[:2], b=TAU[2:4]
    )
    keys = (
        "channel=file channel.path=paths.npz channel.h1_axes=mtp channel.h2_axes=rmp "
        "channel.delay_key=[a,b] channel.subcarriers=4 channel.spacing_hz=60e3 "
        "channel.prefix_s=1e-6 link.noise_db=-130"
    )
    found = train("run", *keys.split())
    assert found["cost/seconds"] == pytest.approx(1 / 60e3 + 1e-6)
    assert evaluate("run")["test/loss"] == pytest.approx(found["test/loss"])


def test_the_new_keys_at_their_defaults_are_not_saved():
    section = plain(compose("train", ["channel=file", "channel.path=room.npz"]))["channel"]
    added = {"delay_key", "subcarriers", "spacing_hz", "prefix_s"}
    assert added <= section.keys() and not added & ChannelSection(**section).options.keys()
