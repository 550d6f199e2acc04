from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import assume, given
from hypothesis import strategies as st
from support import gaussian

from airfc_lightning import ArrayChannel, DirectMedium, FileChannel
from airfc_lightning.errors import InputError

H1, H2 = gaussian(3, 8, 5), gaussian(3, 6, 8)


def hops(channel):
    found = [channel.draw(((0,),), index, None).hops for index in range(channel.recorded)]
    return [np.array([realisation[side].numpy() for realisation in found]) for side in (0, 1)]


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            pairs = np.empty(array.T.shape, [("real", "f8"), ("imag", "f8")])
            pairs["real"], pairs["imag"] = array.T.real, array.T.imag
            file[name] = pairs
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


LAST = {"H1": np.moveaxis(H1, 0, -1), "H2": np.moveaxis(H2, 0, -1)}
FORMS = {
    "clean.npz": lambda path: np.savez(path, H1=H1, H2=H2),
    "lower.npz": lambda path: np.savez(path, h1=H1, h2=H2, frequency=3.5e9, note="hello"),
    "sionna.npz": lambda path: np.savez(
        path, H1=H1.reshape(3, 1, 8, 1, 5, 1, 1), H2=H2.reshape(3, 1, 6, 1, 8, 1, 1)
    ),
    "v7.mat": lambda path: scipy.io.savemat(path, LAST | {"about": {"a": 1}}, do_compression=True),
    "v73.mat": lambda path: save_v73(path, **LAST),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_a_file_reads_the_same(name):
    FORMS[name](name)
    found = hops(FileChannel(name))
    assert np.array_equal(found[0], H1) and np.array_equal(found[1], H2)


@given(*(st.integers(1, 4) for _ in range(4)), st.booleans())
def test_axes_are_read_right_or_refused(count, elements, n_tx, n_rx, last):
    assume(count * elements * n_tx * n_rx > 1)
    h1, h2 = gaussian(count, elements, n_tx), gaussian(count, n_rx, elements, seed=1)
    given_arrays = [np.moveaxis(hop, 0, -1) if last else hop for hop in (h1, h2)]
    try:
        channel = ArrayChannel(*given_arrays)
    except InputError as error:
        assert "realisation_axis" in str(error) and str(list(given_arrays[0].shape)) in str(error)
        channel = ArrayChannel(*given_arrays, realisation_axis="last" if last else "first")
    assert np.array_equal(hops(channel)[0], h1) and np.array_equal(hops(channel)[1], h2)


def test_realisations_run_in_order_from_the_index():
    assert np.array_equal(hops(ArrayChannel(H1, H2, index=2))[0], H1[[2, 0, 1]])
    assert np.array_equal(hops(ArrayChannel(H1[1], H2[1]))[1], H2[1:2])


def test_other_names_are_listed_and_can_be_mapped():
    np.savez("c.npz", G=H1, Hr=H2)
    with pytest.raises(InputError, match=r"G \[3, 8, 5\], Hr \[3, 6, 8\].*h1_key"):
        FileChannel("c.npz")
    assert np.array_equal(hops(FileChannel("c.npz", h1_key="G", h2_key="Hr"))[0], H1)


@pytest.mark.parametrize("spoilt", [0, np.nan, np.inf])
def test_a_dead_realisation_is_named_or_skipped(spoilt):
    h1 = H1.copy()
    h1[1] = spoilt
    with pytest.raises(InputError, match=r"realisation 1 .*skip_dead"):
        ArrayChannel(h1, H2)
    assert np.array_equal(hops(ArrayChannel(h1, H2, skip_dead=True))[0], H1[[0, 2]])


def test_hops_that_disagree_or_a_missing_direct_path_are_refused():
    with pytest.raises(InputError, match=r"\[3, 7, 5\].*disagree"):
        ArrayChannel(H1[:, :7], H2)
    with pytest.raises(InputError, match="needs Hd"):
        DirectMedium(ArrayChannel(H1, H2))
