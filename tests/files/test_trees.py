import argparse
import collections
import pickle
import struct
import subprocess
import sys
import warnings
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import save_file
from support import Trap

from airfc_lightning.errors import InputError
from airfc_lightning.files.containers import open_tree

W = np.arange(6.0).reshape(2, 3)
MAT_HEADER = b"MATLAB".ljust(124) + b"\0\1IM"


@st.composite
def arrays(draw):
    shape = draw(st.lists(st.integers(1, 3), min_size=2, max_size=4))
    parts = np.random.default_rng(draw(st.integers(0, 99))).normal(size=(2, *shape)) * 50
    dtype = draw(st.sampled_from(["f4", "f8", "i2", "c8", "c16"]))
    return (parts[0] + 1j * parts[1] if "c" in dtype else parts[0]).astype(dtype)


def records(values):
    return st.dictionaries(st.sampled_from(["W", "ch", "a_1"]), values, min_size=1)


nestings = records(
    st.recursive(
        arrays(),
        lambda inner: records(inner) | st.lists(inner, min_size=1, max_size=3),
        max_leaves=4,
    )
)


def children(node):
    return node.items() if isinstance(node, dict) else enumerate(node)


def flat(node, key=""):
    if isinstance(node, np.ndarray):
        return {key[1:]: node}
    return {k: v for name, child in children(node) for k, v in flat(child, f"{key}.{name}").items()}


def rebuilt(node, leaf, sequence=list):
    if isinstance(node, np.ndarray):
        return leaf(node)
    inner = {name: rebuilt(child, leaf, sequence) for name, child in children(node)}
    return inner if isinstance(node, dict) else sequence(list(inner.values()))


def cell(items):
    result = np.empty(len(items), object)
    for index, item in enumerate(items):
        result[index] = item
    return result


def put_hdf5(group, name, node, matlab):
    if isinstance(node, np.ndarray):
        if matlab and np.iscomplexobj(node):
            node = np.rec.fromarrays([node.real, node.imag], names="real,imag")
        group[name], kind = (node.T if matlab else node), "double"
    elif matlab and isinstance(node, list):
        store, references = group.file.require_group("#refs#"), []
        for item in node:
            holder = store.create_group(str(len(store)))
            references.append([put_hdf5(holder, "item", item, matlab).ref])
        group[name], kind = np.array(references, h5py.ref_dtype), "cell"
    else:
        inner, kind = group.create_group(name), "struct"
        for field, child in children(node):
            put_hdf5(inner, str(field), child, matlab)
    if matlab:
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
    return group[name]


def save_hdf5(content, matlab):
    with h5py.File("file", "w", userblock_size=512 * matlab) as file:
        for name, node in content.items():
            put_hdf5(file, name, node, matlab)


def saved_by(write):
    def save(content):
        with Path("file").open("wb") as file:
            write(file, content)

    return save


WRITERS = {
    "npz": saved_by(lambda file, content: np.savez(file, **flat(content))),
    "mat6": saved_by(
        lambda file, content: scipy.io.savemat(file, rebuilt(content, np.array, cell))
    ),
    "mat7": saved_by(
        lambda file, content: scipy.io.savemat(
            file, rebuilt(content, np.array, cell), do_compression=True
        )
    ),
    "mat73": lambda content: save_hdf5(content, matlab=True),
    "hdf5": lambda content: save_hdf5(content, matlab=False),
    "torch": lambda content: torch.save(rebuilt(content, torch.tensor), "file"),
    "numpy in torch": lambda content: torch.save(rebuilt(content, np.asfortranarray), "file"),
    "legacy torch": lambda content: torch.save(
        rebuilt(content, torch.tensor), "file", _use_new_zipfile_serialization=False
    ),
}


def loaded(name):
    return {key: entry.load() for key, entry in open_tree(Path(name)).items()}


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=20)
@given(nestings)
def test_any_nesting_comes_back_whatever_the_file_is_called(form, content):
    WRITERS[form](content)
    tree, expected = open_tree(Path("file")), flat(content)
    assert set(tree) == set(expected)
    assert tree.is_matlab == form.startswith("mat")
    for key, array in expected.items():
        assert (tree[key].shape, tree[key].is_complex) == (array.shape, np.iscomplexobj(array))
        assert np.array_equal(tree[key].load(), array)


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize("matrix", [W, W * (1 + 2j), W > 2, 0 * W])
def test_sparse_matlab_matrices_beside_text(version, matrix):
    scipy.io.savemat("w.mat", {"S": scipy.sparse.csc_matrix(matrix), "note": "hi"}, format=version)
    tree = open_tree(Path("w.mat"))
    assert np.array_equal(tree["S"].load(), matrix)
    assert tree.unreadable == {"note": "text"}


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def variable(kind, shape, name, body=b""):
    sizes = element(5, struct.pack("<2i", *shape)) if shape else b""
    return element(14, element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name) + body)


def test_struct_arrays_and_matlab_strings():
    layers = np.array([(W,), (2 * W,)], dtype=[("W", object)])
    scipy.io.savemat("w.mat", {"layers": layers})
    with Path("w.mat").open("ab") as file:
        file.write(variable(17, (), b"title", element(1, b"MCOS") + element(1, b"string")))
        file.write(variable(9, (1, 8), b"", element(2, bytes(8))))
    tree = open_tree(Path("w.mat"))
    assert list(tree) == ["layers.0.W", "layers.1.W"]
    assert np.array_equal(tree["layers.1.W"].load(), 2 * W)
    assert tree.unreadable == {"title": "a MATLAB string"}


def test_hdf5_placeholders_links_and_cycles():
    with h5py.File("other.h5", "w") as file:
        file["W"] = W
    with h5py.File("w.mat", "w") as file:
        file["Hd"] = np.zeros(2, "u8")
        file["Hd"].attrs["MATLAB_empty"] = 1
        file["outside"] = h5py.ExternalLink("other.h5", "W")
        file["detour"] = h5py.SoftLink("/outside")
        loop = file.create_dataset("loop", (1,), h5py.ref_dtype)
        loop[0] = loop.ref
    tree = open_tree(Path("w.mat"))
    assert {key: entry.shape for key, entry in tree.items()} == {"Hd": (0, 0)}
    assert set(tree.unreadable) == {"outside", "detour", "loop.0"}


@pytest.mark.parametrize("zipped", [True, False])
def test_tensors_of_every_kind_beside_objects_that_never_run(zipped):
    base = torch.tensor(W) * (1 + 2j)
    with warnings.catch_warnings(action="ignore"):
        tensors = {
            "view": base.T[1:, 1:],
            "conjugated": base.conj(),
            "negated": base.clone().conj().imag,
            "expanded": base[0].expand(4, 3),
            "parameter": torch.nn.Parameter(base),
            "bf16": base.real.bfloat16(),
            "coo": base.to_sparse(),
            "csr": torch.tensor(W).to_sparse_csr(),
        } | ({"f8": base.real.to(torch.float8_e4m3fn)} if zipped else {})
    model, cycle = torch.nn.Sequential(torch.nn.Linear(3, 2)), []
    cycle.append(cycle)
    others = {"args": argparse.Namespace(lr=1), "trap": Trap(), "best": np.float64(0.5)}
    others |= {"model": model, "cycle": cycle, "counts": collections.defaultdict(list, a=[1])}
    torch.save(tensors | others, "w.bin", _use_new_zipfile_serialization=zipped)
    found = loaded("w.bin")
    for key, tensor in (tensors | {"model.0.weight": model[0].weight}).items():
        assert found[key].tolist() == tensor.to_dense().to(torch.complex128).tolist(), key
    assert found["best"] == 0.5
    assert {"args", "trap"} <= set(open_tree(Path("w.bin")).unreadable)
    assert not Path("sprung").exists()


def test_safetensors_with_narrow_types():
    types = (torch.float8_e4m3fn, torch.float8_e5m2, torch.bfloat16, torch.int8, torch.float64)
    save_file({str(dtype): torch.tensor(W).to(dtype) for dtype in types}, "w.safetensors")
    assert [array.tolist() for array in loaded("w.safetensors").values()] == [W.tolist()] * 5


def test_near_relatives_are_refused_as_what_they_are():
    Path("octave.mat").write_text("# Created by Octave 9.2.0\n# name: W\n# type: matrix\n")
    with warnings.catch_warnings(action="ignore"):
        torch.jit.trace(torch.nn.Linear(2, 2), torch.ones(2)).save("script.pt")
    Path("w.pkl").write_bytes(pickle.dumps(W))
    for name, advice in {
        "octave.mat": "save -v7",
        "script.pt": "state_dict",
        "w.pkl": "savez",
    }.items():
        with pytest.raises(InputError, match=advice):
            open_tree(Path(name))


UNDER_A_CAP = """
import resource, sys
from pathlib import Path
from airfc_lightning import FileChannel
from airfc_lightning.errors import InputError
from airfc_lightning.files.weights import read_weight
import h5py, scipy.io
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
for path in sorted(Path().glob("big*")):
    try:
        print(path, {"weight": read_weight, "channel": FileChannel}[sys.argv[1]](path))
    except InputError as error:
        print(str(error).replace(str(path), path.name)[:2000])
"""


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")


def all_refused_under_a_cap(kind):
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP, kind], capture_output=True, text=True)
    lines = run.stdout.splitlines()
    assert len(lines) == len(list(Path().glob("big*"))), run.stderr
    assert [line for line in lines if "limit" not in line and "1 to 4096" not in line] == []


@pytest.mark.slow
@on_linux
def test_the_limits_of_weights_hold_under_a_cap_on_memory():
    huge = 10**6
    sparse = scipy.sparse.csc_matrix(([1.0], ([0], [0])), shape=(huge, 10**4))
    scipy.io.savemat("big_sparse.mat", {"s": {"c": cell([sparse])}}, do_compression=True)
    scipy.io.savemat("big_sparse4.mat", {"s": sparse}, format="4")
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + variable(2, (1, 1), b"s")[8:])
    Path("big_struct.mat").write_bytes(MAT_HEADER + struct.pack("<II", 15, len(packed)) + packed)
    cells = variable(1, (huge, 1), b"c", element(14, b"") * huge)
    Path("big_cells.mat").write_bytes(MAT_HEADER + cells)
    deep = b""
    for _ in range(2000):
        deep = variable(1, (1, 1), b"c", deep)
    Path("big_depth.mat").write_bytes(MAT_HEADER + deep)
    with h5py.File("big_cell.h5", "w") as file:
        file.create_dataset("c", (huge, huge), h5py.ref_dtype, chunks=(8, 8))
    with h5py.File("big_group.h5", "w") as file:
        file.create_dataset("a/b/W", (huge, huge), "f8", chunks=(8, 8))
    torch.save([torch.ones(1).expand(huge, huge)], "big_expanded.pt")
    torch.save(torch.zeros(huge, huge, layout=torch.sparse_coo), "big_sparse.pt")
    doubled = [torch.ones(1)]
    for _ in range(25):
        doubled = [doubled, doubled]
    torch.save(doubled, "big_doubled.pt")
    with zipfile.ZipFile("big_pickle.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/data.pkl", b"\x80\2" + b"]" * 20 * huge)
    all_refused_under_a_cap("weight")


@pytest.mark.slow
@on_linux
def test_the_limits_of_channels_hold_under_a_cap_on_memory():
    shapes = {
        "elements": {"H1": (10**6, 4), "H2": (5, 10**6)},
        "antennas": {"H1": (8, 10**7), "H2": (5, 8)},
        "coefficients": {"H1": (10**5, 400), "H2": (300, 10**5)},
        "realisations": {"H1": (10**8, 8, 4), "H2": (10**8, 5, 8)},
        "shared": {"H1": (1, 8, 4), "H2": (10**8, 5, 8)},
        "together": {"H1": (5 * 10**6, 8, 4), "H2": (5 * 10**6, 5, 8)},
        "direct": {"Hd": (10**5, 10**5)},
        "sionna": {"H1": (10**8, 1, 8, 1, 4, 1, 1), "H2": (10**8, 1, 5, 1, 8, 1, 1)},
        "list": {"H1": (4000, 400)} | {f"H2/{user}": (300, 4000) for user in range(1000)},
    }
    for name, arrays in shapes.items():
        with h5py.File(f"big_{name}.h5", "w") as file:
            for key, shape in arrays.items():
                file.create_dataset(key, shape, "f4", chunks=True, fillvalue=1)
        views = {key: torch.ones(1).expand(shape) for key, shape in arrays.items()}
        torch.save({key.replace("/", "."): view for key, view in views.items()}, f"big_{name}.pt")
    all_refused_under_a_cap("channel")
