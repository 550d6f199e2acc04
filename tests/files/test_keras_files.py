"""Files laid out as Keras 3.16 lays them out. The kernels are square, so a transpose is silent."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from support import close, gaussian

from airfc_lightning.errors import InputError
from airfc_lightning.files.weights import find_weight, read_weight

W, OTHER, BIAS = gaussian(6, 6).real, gaussian(6, 6).imag, np.ones(6)
SCALES = 127 / abs(W).max(1)
INT8 = np.round(W.T * SCALES).astype(np.int8)
SHARD = "m_00001.weights.h5"


def saved(layers, file_name="m.weights.h5"):
    """``layers`` holds a name, or ``None``, and then the variables, under each layer's path."""
    with h5py.File(file_name, "w") as file:
        for place, (name, *variables) in layers.items():
            group = file.create_group(f"{place}/vars")
            if name:
                group.attrs["name"] = name
            for number, variable in enumerate(variables):
                group[str(number)] = variable
                if variable.dtype == "V2":
                    group[str(number)].attrs["dtype"] = "bfloat16"
    return Path(file_name)


@pytest.mark.parametrize(
    "layers", [{"first": ("hidden", W.T, BIAS)}, {"layers/dense": (None, W.T)}]
)
def test_a_subclassed_model_and_a_later_shard_are_transposed(layers):
    close(read_weight(saved(layers)), W, 0)


def test_a_layer_is_found_by_its_name_and_the_optimiser_is_not_offered():
    layers = {"layers/dense": ("hidden", OTHER.T, BIAS), "optimizer": ("adam", OTHER, OTHER)}
    close(read_weight(saved(layers)), OTHER, 0)
    path = saved(layers | {"layers/dense_1": ("head", W.T)})
    with pytest.raises(InputError, match="weight_key=hidden or weight_key=head") as refusal:
        read_weight(path)
    assert "optimizer" not in str(refusal.value)
    close(read_weight(path, "head"), W, 0)
    close(read_weight(path, "layers.dense_1.vars.0"), W, 0)


def test_a_layer_with_two_matrices_needs_a_key():
    with pytest.raises(InputError, match=r"weight_key=cell.vars.0 or weight_key=cell.vars.1"):
        read_weight(saved({"cell": ("rnn", W, OTHER)}), "rnn")


@pytest.mark.parametrize("variables", [(INT8, BIAS, SCALES), (INT8, SCALES)])
def test_an_int8_kernel_is_scaled(variables):
    found = find_weight(saved({"first": ("hidden", *variables)}))
    close(found.matrix, W, 0.01)
    assert "scaled from int8" in found.description


def test_an_int8_kernel_is_scaled_and_named_in_the_older_format(warnings_logged):
    with h5py.File("m.h5", "w") as file:
        file.attrs["model_config"] = "{}"
        layer = file.create_group("model_weights/hidden/sequential/hidden")
        layer["kernel"], layer["bias"], layer["kernel_scale"] = INT8, BIAS, SCALES
    close(read_weight(Path("m.h5"), "hidden"), W, 0.01)
    assert not warnings_logged


@pytest.mark.parametrize(
    ("file_name", "variables"),
    [(SHARD, (INT8,)), (SHARD, (INT8, BIAS)), ("m.weights.h5", (INT8[:3], BIAS, SCALES))],
    ids=["scales in the next shard", "a bias that looks like scales", "packed int4"],
)
def test_a_quantised_kernel_without_its_scales_is_refused(file_name, variables):
    with pytest.raises(InputError, match="is quantised"):
        read_weight(saved({"first": ("hidden", *variables)}, file_name))


def test_a_bfloat16_kernel_is_read():
    kernel = torch.tensor(W.T).bfloat16().contiguous()
    stored = kernel.view(torch.int16).numpy().view("V2")
    close(read_weight(saved({"first": ("hidden", stored)})), kernel.double().T, 0)


def test_the_list_of_shards_points_to_the_shards():
    Path("m.weights.json").write_text('{"weight_map": {}}')
    with pytest.raises(InputError, match="only lists Keras's shards"):
        read_weight(Path("m.weights.json"))
