"""The file of hardware settings that ``airfc-solve`` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.files.versions import SOLUTION_VERSION, VERSION_KEY
from airfc_lightning.files.writing import write_arrays
from airfc_lightning.solvers.problem import Solution


def write_solution(
    path: Path,
    solution: Solution,
    channels: Sequence[Realisation],
    extras: Mapping[str, np.ndarray],
    symbol: str = "v",
) -> None:
    """Write the settings and the channels that they are for, with realisations first.

    Args:
        symbol: the name for ``solution.reflection``.
    """
    names = channels[0].named()
    stacked = map(torch.stack, zip(*(channel.matrices for channel in channels), strict=True))
    tensors = {
        "F1": solution.precoder,
        "F2": solution.combiner,
        symbol: solution.reflection,
        **dict(zip(names, stacked, strict=True)),
        "weight_error": solution.weight_error,
        "noise_error": solution.noise_error,
        "modes": solution.modes,
    }
    if solution.stage_power.numel():
        tensors["stage_power"] = solution.stage_power
    if solution.transmitter_power.numel():
        tensors["transmitter_power"] = solution.transmitter_power
    if solution.shannon_limit.numel():
        tensors["shannon_limit"] = solution.shannon_limit
    arrays = {name: tensor.resolve_conj().numpy() for name, tensor in tensors.items()}
    arrays |= {**extras, VERSION_KEY: np.array(SOLUTION_VERSION)}
    write_arrays(path, arrays)
