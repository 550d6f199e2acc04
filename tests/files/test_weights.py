import shlex
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from safetensors.torch import save_file

from airfc_lightning import ComplexLinear
from airfc_lightning.errors import InputError
from airfc_lightning.files.weights import find_weight, read_matrix, read_weight
from airfc_lightning.training.checkpoints import STAMP

W = np.arange(6.0).reshape(2, 3)
DATA = np.ones((20, 3))


def ragged():
    layers = np.empty(2, object)
    layers[0], layers[1] = W, np.eye(4)
    return layers


def test_data_is_not_solved_in_place_of_weights_in_a_cell():
    scipy.io.savemat("w.mat", {"W": ragged(), "X": DATA})
    with pytest.raises(InputError, match=r"W.0 \[2, 3\], W.1 \[4, 4\], X \[20, 3\].*key=W.0"):
        read_weight(Path("w.mat"))
    with pytest.raises(InputError, match=r"Try weight_key=W\.0"):
        read_weight(Path("w.mat"), "W")
    assert np.array_equal(read_weight(Path("w.mat"), "W.0"), W)


@pytest.mark.parametrize("hidden", [ragged(), {"W": W}])
def test_objects_that_may_hide_the_weight_stop_the_guess(hidden):
    np.savez("w.npz", W=hidden, X=DATA)
    with pytest.raises(InputError, match=r"not readable: W .*weight_key=X"):
        read_weight(Path("w.npz"))
    assert np.array_equal(read_weight(Path("w.npz"), "X"), DATA)


def test_settings_biases_and_placeholders_do_not():
    np.savez("w.npz", W=W, b=W[:1], args={"lr": np.float64(1)}, mask=None, unused=np.zeros((0, 4)))
    assert np.array_equal(read_weight(Path("w.npz")), W)


@pytest.mark.parametrize("key", ["0", "0.10", "1.weight", "layer 1", "a,b", "null", "kernel:0"])
def test_a_suggested_key_survives_the_shell_and_hydra(key):
    np.savez("w.npz", **{key: W, "X": DATA})
    with pytest.raises(InputError) as refusal:
        read_weight(Path("w.npz"))
    pasted = shlex.split(str(refusal.value).partition("as with ")[2])[0]
    assert OverridesParser.create().parse_override(pasted).value() == key


def test_two_taps_are_pairs_only_if_the_user_says_so():
    layer = torch.nn.Conv1d(3, 4, 2)
    torch.save(layer.state_dict(), "w.pt")
    for key in (None, "weight"):
        with pytest.raises(InputError, match="weight_pairs=true"):
            read_weight(Path("w.pt"), key)
    expected = torch.view_as_complex(layer.weight.detach().double())
    assert torch.equal(find_weight(Path("w.pt"), pairs=True).matrix, expected)


@pytest.mark.parametrize("save", [torch.save, save_file])
def test_the_state_dict_of_a_complex_layer_needs_no_key(save):
    layer = ComplexLinear(3, 4)
    save(layer.state_dict(), "layer")
    expected = torch.view_as_complex(layer.weight.detach().double())
    for key in (None, "weight"):
        assert torch.equal(read_weight(Path("layer"), key), expected)


def test_our_checkpoints_hold_pairs_except_in_a_users_own_layers():
    pairs = torch.arange(24.0).reshape(4, 3, 2)
    state = {"fc.weight": pairs, "fc.bias": torch.ones(4, 2), "conv.weight": pairs}
    torch.save(STAMP | state | {"config": {"network": {"_target_": "my.Net"}}}, "own.ckpt")
    torch.save(STAMP | state | {"config": {"network": {"_target_": None}}}, "ours.ckpt")
    expected = torch.view_as_complex(pairs.double())
    assert torch.equal(read_weight(Path("ours.ckpt"), "conv.weight"), expected)
    assert torch.equal(read_weight(Path("own.ckpt"), "fc.weight"), expected)
    with pytest.raises(InputError, match="weight_pairs=true"):
        read_weight(Path("own.ckpt"), "conv.weight")


def test_a_vector_is_one_row_and_the_summary_says_so():
    np.save("w.npy", W[1])
    found = find_weight(Path("w.npy"))
    assert np.array_equal(found.matrix, W[1:])
    assert "one row" in found.description
    assert find_weight(Path("w.npy"), transpose=True).matrix.shape == (3, 1)


@pytest.mark.parametrize("name", ["two.h5", "three.h5", "model.keras"])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_keras_kernel_is_transposed_once(name, transpose):
    with h5py.File("two.h5", "w") as file:
        file.attrs["keras_version"] = "2.15.0"
        file["dense/dense/kernel:0"], file["dense/dense/bias:0"] = W.T, W[:, 0]
    with h5py.File("three.h5", "w") as file:
        file.create_group("vars")
        file["layers/dense/vars/0"], file["layers/dense/vars/1"] = W.T, W[:, 0]
    with zipfile.ZipFile("model.keras", "w") as archive:
        archive.write("three.h5", "model.weights.h5")
    found = find_weight(Path(name), transpose=transpose)
    assert np.array_equal(found.matrix, W)
    assert "transposed" in found.description


def test_a_kernel_in_another_file_draws_a_warning(warnings_logged):
    np.savez("w.npz", kernel=W)
    assert np.array_equal(read_weight(Path("w.npz")), W)
    assert np.array_equal(find_weight(Path("w.npz"), transpose=True).matrix, W.T)
    assert ["weight_transpose=true" in line for line in warnings_logged] == [True]


def test_activations_are_not_told_to_use_the_weights_keys():
    np.savez("x.npz", X=DATA, Y=DATA)
    with pytest.raises(InputError, match=r"activations=x.npz.*file of its own") as refusal:
        read_matrix(Path("x.npz"), "activations")
    assert "weight_key" not in str(refusal.value)


def test_the_command_says_what_it_read(command, capsys):
    torch.save([torch.tensor(W), torch.tensor(DATA)], "w.pt")
    command("solve", "weight=w.pt", "weight_key=0", "weight_transpose=true", "output=out.npz")
    assert "0 in w.pt: 3 outputs × 2 inputs, real, transposed" in capsys.readouterr().out
    assert np.load("out.npz")["F1"].shape[-1] == 2


@pytest.mark.parametrize("key", ["h2_path", "hd_path"])
def test_a_hops_own_file_is_not_overwritten(refusal, key):
    files = ("weight=w.npy", "channel=file", "channel.path=c.npz", f"++channel.{key}=hop.npz")
    assert "overwrite" in refusal("solve", *files, "output=hop.npz")
