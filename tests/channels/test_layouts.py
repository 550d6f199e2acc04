import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from support import gaussian

from airfc_lightning import ArrayChannel, DirectMedium, FileChannel, ParallelMedium
from airfc_lightning.config.composing import compose, plain
from airfc_lightning.config.overrides import prepare_overrides
from airfc_lightning.config.schema import RunSettings, parse
from airfc_lightning.errors import InputError
from airfc_lightning.runs.fingerprint import fingerprint
from airfc_lightning.runs.link_building import build_medium

H1, H2, HD = gaussian(3, 8, 5), gaussian(3, 6, 8), gaussian(3, 6, 5)
SIDES = ("mt", "rm")
SIZE = st.integers(1, 3)


def holds(channel, *truth):
    drawn = [channel.draw(((0,),), index, None) for index in range(channel.recorded)]
    found = [[*one.hops] + ([] if one.direct is None else [one.direct]) for one in drawn]
    stacks = [np.array(matrices) for matrices in zip(*found, strict=True)]
    return len(stacks) == len(truth) and all(map(np.array_equal, stacks, truth))


def stored_as(hop, sides, layout):
    """The hop [S, rows, columns] in a layout, and the letters of its axes."""
    axes = layout.translate(str.maketrans("ab", sides))
    moved = np.einsum(f"s{sides}->{axes.replace('1', '')}", hop)
    return np.expand_dims(moved, [i for i, letter in enumerate(axes) if letter == "1"]), axes


def settings(*overrides):
    typed = ["channel=file", "data=mnist_sample", *overrides]
    return parse(RunSettings, plain(compose("train", prepare_overrides(typed))))


def opened(*overrides):
    return build_medium(settings(*overrides), 4, 4).channel


def advice(*overrides):
    with pytest.raises(InputError) as refusal:
        opened(*overrides)
    *before, line = str(refusal.value).splitlines()
    assert len(before) <= 1
    return [word.rstrip(".;") for word in shlex.split(line) if re.match(r"channel\.\w+=", word)]


# The sizes, as the digits S M N_tx N_rx, at which a layout's shapes also fit another layout.
# "warned" is read right and "misread" as the other layout, both with a warning that names the axes.
# At all other sizes it is read right in silence.
DOUBTFUL = {
    "sab": {
        "warned": "1121 1131 1211 1311 2122 2132 2212 2312 3123 3133 3213 3313",
        "refused": "1221 1331 2112 2222 2332 3113 3223 3333",
    },
    "abs": {
        "warned": "1211 1311 2221 2321 3231 3331",
        "refused": "1112 1113 1212 1313 2121 2122 2123 2222 2323 3131 3132 3133 3232 3333",
    },
    "sa1b11": {},
    "s1a1b11": {},
    "sab1": {
        "warned": "1112 1113 1121 1131 1211 1212 1221 1311 1313 1331 2112 2122 2132 2212 2222 2312 "
        "2332 3113 3123 3133 3213 3223 3313 3333",
    },
    "1sab": {
        "misread": "2112 3113",
        "refused": "1112 1113 1121 1131 1211 1221 1311 1331 2122 2132 2212 2222 2312 2332 3123 "
        "3133 3213 3223 3313 3333",
    },
    "s1ab": {
        "refused": "1112 1113 1121 1131 1211 1221 1311 1331 2112 2122 2132 2212 2221 2222 2312 "
        "2331 2332 3113 3123 3133 3213 3221 3223 3313 3331 3333",
    },
    "ab1s": {
        "warned": "2111 3111",
        "misread": "1112 1113 1212 1313",
        "refused": "1121 1131 1211 1311 2112 2113 2121 2122 2123 2211 2212 2221 2222 2311 2313 "
        "2321 2323 3112 3113 3131 3132 3133 3211 3212 3231 3232 3311 3313 3331 3333",
    },
    "1abs": {
        # Several realisations here look like one user's subcarriers.
        "warned": "1112 1113 1121 1131 1211 1212 1221 1311 1313 1331 2111 2112 2113 2131 2132 2133 "
        "2211 2212 2213 2223 2231 2232 2233 2311 2312 2313 2322 2331 2332 2333 3111 3112 3113 3121 "
        "3122 3123 3211 3212 3213 3221 3222 3223 3233 3311 3312 3313 3321 3322 3323 3332",
        "refused": "2121 2122 2123 2221 2222 2321 2323 3131 3132 3133 3231 3232 3331 3333",
    },
    "abs1": {
        "misread": "1112 1113 1212 1313 2121 2122 2123 2222 2323 3131 3132 3133 3232 3333",
        "refused": "1121 1131 1211 1311 2221 2321 3231 3331",
    },
}


def outcome(arrays, truth, warnings):
    """What becomes of the arrays, and what the user is told."""
    warnings.clear()
    try:
        is_right = holds(ArrayChannel(*arrays), *truth)
    except InputError as error:
        return "refused", str(error)
    names = ("warned", "misread") if warnings else ("right", "misread in silence")
    return names[not is_right], " ".join(warnings)


@pytest.mark.parametrize("layout", DOUBTFUL)
def test_each_shape_is_read_right_or_warned_of_or_refused(layout, warnings_logged):
    expected = {size: name for name, sizes in DOUBTFUL[layout].items() for size in sizes.split()}
    for size in map("".join, product("123", repeat=4)):
        count, elements, n_tx, n_rx = map(int, size)
        truth = gaussian(count, elements, n_tx), gaussian(count, n_rx, elements, seed=1)
        arrays = [stored_as(*hop, layout)[0] for hop in zip(truth, SIDES, strict=True)]
        found, told = outcome(arrays, truth, warnings_logged)
        assert found == expected.get(size, "right"), size
        offered = re.findall(r'h1_axes="(\w+)", h2_axes="(\w+)"', told)
        assert bool(offered) == (found != "right"), size
        if found != "right":
            offered = [axes for axes in offered if found != "refused" or "f" not in "".join(axes)]
            channels = (ArrayChannel(*arrays, h1_axes=h1, h2_axes=h2) for h1, h2 in offered)
            assert any(holds(channel, *truth) for channel in channels), size


def test_one_antenna_users_are_not_taken_for_a_surface_of_one_element():
    h1, h2 = gaussian(1, 4, 4), gaussian(3, 1, 4)
    with pytest.raises(InputError, match="S=3, N_tx=4, N_rx=1, M=4"):
        ArrayChannel(h1, h2)
    assert holds(ArrayChannel(h1, h2, realisation_axis="first"), h1[[0, 0, 0]], h2)
    assert holds(ArrayChannel(h1[..., None], h2[..., None]), h1[[0, 0, 0]], h2)


@given(SIZE, SIZE, SIZE, SIZE, st.permutations("sab1"), st.permutations("sab11"))
def test_any_layout_is_read_right_with_its_axes_named(count, elements, n_tx, n_rx, first, second):
    truth = gaussian(count, elements, n_tx), gaussian(count, n_rx, elements, seed=1)
    h1, h1_axes = stored_as(truth[0], "mt", "".join(first))
    h2, h2_axes = stored_as(truth[1], "rm", "".join(second))
    assert holds(ArrayChannel(h1, h2, h1_axes=h1_axes, h2_axes=h2_axes), *truth)


@pytest.mark.parametrize("layout", ["sab", "sab1", "s1a1b11"])
def test_axes_that_matlab_drops_are_put_back(layout):
    truth = H1[..., :1], H2
    h1, h2 = (stored_as(hop, sides, layout)[0] for hop, sides in zip(truth, SIDES, strict=True))
    ends = {"H1": h1.shape.index(8) + 1, "H2": h2.shape.index(8) + 1}
    scipy.io.savemat(
        "c.mat", {k: a.reshape(a.shape[: ends[k]]) for k, a in (("H1", h1), ("H2", h2))}
    )
    assert holds(FileChannel("c.mat"), *truth)


@pytest.mark.parametrize("none", [0, [], None])
def test_one_first_hop_serves_several_users_without_a_direct_path(none, warnings_logged):
    np.savez("c.npz", H1=H1[:1], H2=H2, Hd=none)
    for channel in (FileChannel("c.npz"), ArrayChannel(H1[:1], H2, none)):
        assert holds(channel, H1[[0, 0, 0]], H2) and "no direct path" in channel.description
    assert not warnings_logged


@pytest.mark.parametrize(
    "arrays",
    [
        {"H1": H1.transpose(1, 2, 0), "H2": H2.transpose(2, 1, 0).conj()},
        {"H1": np.stack([2 * H1, H1, 3 * H1], -1), "H2": np.stack([2 * H2, H2, 3 * H2], -1)},
        {"H1": np.stack([H1.real, H1.imag]), "H2": np.stack([H2.real, H2.imag])},
        {"H1": H1[None], "H2": H2.conj().swapaxes(1, 2)[None]},
        {"to user": H2, "1": H1},
    ],
)
def test_the_advice_of_a_refusal_can_be_pasted(arrays):
    np.savez("c.npz", **arrays)
    assert holds(opened("channel.path=c.npz", *advice("channel.path=c.npz")), H1, H2)


def test_a_subcarrier_is_picked_and_the_centre_is_suggested(warnings_logged):
    h1, h2 = gaussian(3, 8, 5, 4), gaussian(3, 6, 8, 4)
    assert holds(ArrayChannel(h1, h2, subcarrier=2), h1[..., 2], h2[..., 2])
    with pytest.raises(InputError, match="0 to 3"):
        ArrayChannel(h1, h2, subcarrier=4)
    with pytest.raises(InputError, match=r"the centre, set .* subcarrier=2\."):
        ArrayChannel(h1, h2)
    ArrayChannel(h1[0].reshape(1, 8, 1, 5, 1, 4), h2[0].reshape(1, 6, 1, 8, 1, 4))
    assert "subcarrier=2 takes the centre" in warnings_logged[-1]


def following(told, after, *arrays):
    """The channel as read with the keys of the first advice after the words ``after``."""
    arguments = re.search(r'(\w+=["\w]+(, )?)+', told.partition(after)[2])[0]
    return ArrayChannel(*arrays, **eval(f"dict({arguments})"))


def whole_gaussian(*shape):
    """Whole numbers, whose sum is the same in any order."""
    return np.round(100 * gaussian(*shape))


@pytest.mark.parametrize("as_pairs", [False, True])
@pytest.mark.parametrize(("users", "paths"), [(1, 11), (1, 7), (3, 11), (3, 7)])
def test_ray_traced_paths_are_never_realisations_in_silence(
    users, paths, as_pairs, warnings_logged
):
    h1, h2 = whole_gaussian(1, 16, 1, 8, 11), whole_gaussian(users, 4, 1, 16, paths)
    truth = h1[[0] * users, :, 0].sum(-1), h2[:, :, 0].sum(-1)
    arrays = [np.stack([hop.real, hop.imag]) if as_pairs else hop for hop in (h1, h2)]
    _, told = outcome(arrays, truth, warnings_logged)
    warnings_logged.clear()
    channel = following(told, "Sionna RT's paths", *arrays)
    assert holds(channel, *truth) and "paths summed" in channel.description
    assert not warnings_logged


@pytest.mark.parametrize(("batch", "steps"), [(1, 1), (1, 3), (2, 1), (2, 3)])
def test_the_advice_for_an_impulse_response_sums_its_paths(batch, steps):
    arrays = (
        whole_gaussian(batch, 1, 8, 1, 5, 4, steps),
        whole_gaussian(batch, 1, 6, 1, 8, 7, steps),
    )
    summed = [hop[:, 0, :, 0].sum(-2) for hop in arrays]
    truth = [np.moveaxis(hop[0], -1, 0) if batch == 1 else hop[..., 0] for hop in summed]
    with pytest.raises(InputError) as refusal:
        ArrayChannel(*arrays)
    assert holds(following(str(refusal.value), "impulse response", *arrays), *truth)


def test_the_advice_for_a_frequency_response_steps_through_time_at_the_centre():
    arrays = gaussian(1, 1, 8, 1, 5, 3, 4), gaussian(1, 1, 6, 1, 8, 3, 4)
    truth = [np.moveaxis(hop[0, 0, :, 0, :, :, 2], -1, 0) for hop in arrays]
    with pytest.raises(InputError) as refusal:
        ArrayChannel(*arrays)
    assert holds(following(str(refusal.value), "frequency response", *arrays), *truth)


def test_real_pairs_are_warned_of(warnings_logged):
    pairs = [np.stack([hop[0].real, hop[0].imag], -1) for hop in (H1, H2)]
    assert holds(ArrayChannel(*pairs, h1_axes="mtc", h2_axes="rmc"), H1[:1], H2[:1])
    assert not warnings_logged
    assert "real-valued" in ArrayChannel(*pairs).description
    assert 'h1_axes="mtc", h2_axes="rmc"' in warnings_logged[0]


@pytest.mark.parametrize("key", ["D", "ch.direct", "Hd.0"])
def test_an_unused_direct_path_is_named(key, warnings_logged):
    cell = np.empty(1, object)
    cell[0] = HD
    extra = {"D": HD, "ch.direct": {"direct": HD}, "Hd.0": cell}[key]
    scipy.io.savemat("c.mat", {"H1": H1, "H2": H2, key.partition(".")[0]: extra})
    assert holds(FileChannel("c.mat"), H1, H2)
    assert holds(FileChannel("c.mat", hd_key=key), H1, H2, HD)
    (warning,) = warnings_logged
    assert f'hd_key="{key}"' in warning


def test_a_cell_of_matrices_holds_the_realisations(warnings_logged):
    users, direct = np.empty(3, object), np.empty(3, object)
    for number in range(3):
        users[number], direct[number] = H2[number], HD[number]
    scipy.io.savemat("c.mat", {"ch": {"G": H1, "Hr": users}, "Hd": direct})
    assert holds(FileChannel("c.mat", h1_key="ch.G", h2_key="ch.Hr"), H1, H2, HD)
    assert "hd_key" in warnings_logged[0]
    assert holds(opened("channel.path=c.mat", *advice("channel.path=c.mat")), H1, H2, HD)


def test_a_direct_path_alone_serves_only_the_direct_medium():
    np.savez("c.npz", Hd=HD[:, :5])
    assert np.allclose(DirectMedium(FileChannel("c.npz", index=1)).matrix(), HD[1, :5])
    with pytest.raises(InputError, match="DirectMedium"):
        ParallelMedium(FileChannel("c.npz"))
    with pytest.raises(InputError, match='hd_axes="srt"'):
        ArrayChannel(hd=HD)


def test_limits_are_checked_before_anything_is_loaded(monkeypatch):
    monkeypatch.setattr("airfc_lightning.channels.recorded.arrange", None)
    with pytest.raises(InputError, match="4096"):
        ArrayChannel(np.ones((2, 5000)), np.ones((3, 2)))


def test_hops_in_their_own_files_are_read_and_fingerprinted():
    for name, array in {"g": H1, "to user": H2, "d": HD}.items():
        np.save(name, array)
    keys = ("channel.path=g.npy", "channel.h2_path=to user.npy", "channel.hd_path=d.npy")
    assert holds(opened(*keys), H1, H2, HD)
    assert settings(*keys).channel.options["hd_path"] == str(Path("d.npy").absolute())
    before = fingerprint(settings(*keys))
    np.save("to user", 2 * H2)
    assert fingerprint(settings(*keys)) != before


def test_unset_keys_leave_the_settings_as_older_runs_saved_them():
    added = ("h2_path", "hd_path", "h1_axes", "h2_axes", "hd_axes", "subcarrier", "conjugate")
    older = plain(compose("train", ["channel=file", "data=mnist_sample", "channel.path=c.npz"]))
    for key in added:
        del older["channel"][key]
    assert settings("channel.path=c.npz") == parse(RunSettings, older)
    assert settings("channel.path=c", "channel.h1_axes=111").channel.options["h1_axes"] == "111"


def test_a_run_says_what_it_read(train, capsys):
    np.savez("c.npz", H1=H1, H2=H2)
    train("run", "channel=file", "channel.path=c.npz")
    assert "as srm; S=3; M=8; 5 transmit and 6 receive antennas; no dir" in capsys.readouterr().out
