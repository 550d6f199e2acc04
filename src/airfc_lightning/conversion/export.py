"""The hardware settings of a converted model, as one file."""

from functools import singledispatch
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from airfc_lightning.conversion.calibration import observing
from airfc_lightning.conversion.passage import Passage, without_gain
from airfc_lightning.conversion.retuning import settable_layers
from airfc_lightning.errors import require
from airfc_lightning.files.atomic import replacing
from airfc_lightning.files.versions import LINKS_VERSION, VERSION_KEY
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.layers.wide import wide_on_cpu


@torch.no_grad()
def export_links(model: nn.Module, path: str | Path) -> None:
    """Write every tile's settings to an ``.npz`` file, with keys ``LAYER/NAME``.

    ``layers`` lists the layers' names. For a row x of a layer's input (a patch, for a convolution),
    with a zero appended for the index −1, tile t does this:

    1. Its symbols are s = x[``inputs``[t, :, 0]] + j·x[``inputs``[t, :, 1]].
    2. It sends ``F1``[t] (s − ``input_mean``[t]) with the surface at ``v``[t]. That crosses
       the true channel ``H`` (``H``[t] if each tile has its own), and meets noise of
       ``noise_power``. The receiver applies ``F2``[t].
    3. That is added to the outputs number ``outputs``[t]; those of −1 are dropped.

    The layer's row is the sum plus ``output_offset``, or its real part if ``real``. ``bias``, if
    there is one, is added last.

    With subcarriers, ``H`` and the hops have an axis ``[F]`` before their last two. Row k·N_tx + a
    of ``F1``[t] is antenna a in slot k = use·F + subcarrier, and so for the columns of ``F2``[t].

    With several transmitters, ``transmitter_inputs`` and ``transmitter_antennas`` give the symbols
    and the antennas of each. ``F1``[t] is zero outside their blocks.

    An ``AdaptiveLinear`` is one tile, set for its medium's present realisation.
    ``H1``, ``H2``, ``Hd``, ``G`` and ``H_between_1``… are the channel, as in solution files.
    A connected surface has ``Theta`` in place of ``v``. An active one has its gains in ``v``, and
    adds noise of ``stage_noise_power`` at each element. A measured table adds ``control``, the
    value that gives each element its ``v``.

    Args:
        model: the result of ``convert`` or ``adapt``, or a model with an ``AdaptiveLinear``.
        path: the file to write, which must end in ``.npz``.

    Example:
        >>> model, inputs = nn.Sequential(nn.Linear(8, 4)), torch.randn(64, 8)
        >>> export_links(convert(model, RicianChannel(6, 6, elements=16), inputs), "links.npz")
        >>> np.load("links.npz")["0/v"].shape  # One tile, and 16 elements.
        (1, 16)
    """
    path = Path(path).expanduser()
    require(path.suffix.lower() == ".npz", f"{path} must end in .npz.")
    layers = settable_layers(model)
    require(
        all(layer.is_analog for layer in layers.values()),
        "A coded link has no F1 and F2 to export. Export a run of mode=emulation.",
    )
    arrays = {"layers": np.array(list(layers)), VERSION_KEY: np.array(LINKS_VERSION)}
    with observing(model, {}), cpu_by_default():
        for name, layer in layers.items():
            for key, tensor in link_settings(layer).items():
                arrays[f"{name}/{key}"] = tensor.detach().cpu().resolve_conj().numpy()
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


@singledispatch
def link_settings(layer: Any) -> dict[str, Tensor]:
    """One layer's entries in the file."""
    tiling, medium = layer.tiling, layer.medium
    (rows, columns), (n_out, width) = tiling.blocks(), tiling.shape
    # Features numbered from 1 go through the tiling, whose padding is 0.
    numbers = torch.arange(1, tiling.groups * width + 1, dtype=torch.float64)
    inputs = tiling.cut_inputs(numbers if tiling.is_real else numbers.to(torch.complex128))
    outputs = tiling.cut_outputs(torch.arange(1, n_out + 1))
    response, levels = Passage(layer).response(), layer.stage_levels()
    channel, stage = response.matrix, response.with_gains(medium.stage())
    reflection = stage.values.expand(*[tiling.count] * (not stage.is_batched), *stage.values.shape)
    each_stage = (
        {} if levels is None else {"stage_noise_power": torch.as_tensor(levels.noise_power)}
    )
    controls = medium.surface.named_controls(medium.setting)
    each_tile = {
        "F1": layer.precoder_matrices(),
        "F2": without_gain(layer.combiner_matrices(), response),
        medium.surface.symbol: reflection,
        **{key: own.expand(tiling.count, -1) for key, own in controls.items()},
        "inputs": torch.view_as_real(inputs)[columns].long() - 1,
        "outputs": outputs[rows] - 1,
        "input_mean": layer.centre[columns],
    }
    settings = {key: own.cpu()[layer.is_sent.cpu()] for key, own in each_tile.items()}
    if layer.bias is not None:
        settings["bias"] = layer.bias if tiling.is_real else torch.view_as_complex(layer.bias)
    if (partition := layer.transceiver.partition) is not None:
        settings["transmitter_inputs"] = torch.tensor(partition.inputs)
        settings["transmitter_antennas"] = torch.tensor(partition.antennas)
    return settings | {
        **medium.truth.named(),
        "H": channel[layer.is_sent] if channel.ndim > 2 + medium.ofdm_band.is_wide else channel,
        **each_stage,
        "output_offset": tiling.join_outputs(layer.times_centre(layer.digital_tiles())),
        "noise_power": wide_on_cpu(layer.noise.amplitude).square(),
        "real": torch.tensor(tiling.is_real),
    }
