import io
import pickle
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import save_file
from support import Trap, gaussian

from airfc_lightning.errors import InputError
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.files.weights import read_weight

WRITERS = {
    "npy": np.save,
    "npz": lambda path, weight: np.savez_compressed(path, W=weight, b=weight[0]),
    "mat": lambda path, weight: scipy.io.savemat(path, {"W": weight}),
    "csv": lambda path, weight: np.savetxt(path, weight, delimiter=","),
    "pt": lambda path, weight: torch.save({"net": {"fc.weight": torch.tensor(weight)}}, path),
    "safetensors": lambda path, weight: save_file({"W": torch.tensor(weight)}, path),
}


@pytest.mark.parametrize("ending", WRITERS)
@given(st.integers(1, 4), st.integers(1, 4), st.booleans(), st.integers(-20, 20))
def test_a_weight_comes_back_as_it_was_saved(ending, rows, columns, real, exponent):
    weight = gaussian(rows, columns) * 10.0**exponent
    weight = weight.real.copy() if real or ending == "safetensors" else weight
    WRITERS[ending](f"w.{ending}", weight)
    assert np.array_equal(read_weight(Path(f"w.{ending}")), weight)


@pytest.mark.parametrize("ending", ["npy", "npz", "pt", "safetensors", "mat"])
@given(st.floats(0, 0.9))
def test_a_truncated_file_is_refused_by_name(ending, share):
    path = Path(f"w.{ending}")
    WRITERS[ending](path, gaussian(9, 9).real.copy())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=path.name):
        read_weight(path)


def test_several_matrices_need_a_key():
    np.savez("w.npz", first=np.eye(2), second=np.ones((2, 3)))
    with pytest.raises(InputError, match=r"first \[2, 2\], second \[2, 3\].*weight_key"):
        read_weight(Path("w.npz"))
    assert read_weight(Path("w.npz"), "second").shape == (2, 3)


def test_pickles_are_refused_and_never_run():
    objects = np.array([Trap()], dtype=object)
    np.save("objects.npy", objects)
    np.savez("objects.npz", W=objects)
    torch.save(Trap(), "object.pt")
    Path("pickle.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("objects.npy", "objects.npz", "object.pt", "pickle.npy"):
        with pytest.raises(InputError, match=name):
            read_weight(Path(name))
    assert not Path("sprung").exists()


def test_small_files_that_unpack_to_terabytes_are_refused():
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile("big.npz", "w") as archive:
        archive.writestr("W.npy", header.getvalue())
    with h5py.File("big73.mat", "w") as file:
        file.create_dataset("W", (10**6, 10**6), "f8", chunks=(64, 64))
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    Path("big7.mat").write_bytes(
        b"MATLAB".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    for name in ("big.npz", "big73.mat", "big7.mat"):
        with pytest.raises(InputError, match="limit"):
            read_weight(Path(name))


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "result", "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space.*result"):
        write_atomically(tmp_path / "result", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
