"""The errors that a precoder and a combiner leave on a link."""

import torch
from torch import Tensor

from airfc_lightning.layers.energy import energies
from airfc_lightning.physical.amplification import Response
from airfc_lightning.solvers.transceiver import RANK_TOLERANCE


def errors_of(
    precoder: Tensor, combiner: Tensor, matrix: Tensor, weight: Tensor, noise_power: float
) -> tuple[Tensor, Tensor]:
    """Each tile's weight error and noise error."""
    return energies(combiner @ (matrix @ precoder) - weight), noise_power * energies(combiner)


def errors_through(
    response: Response, precoder: Tensor, combiner: Tensor, weight: Tensor, noise_power: float
) -> tuple[Tensor, Tensor]:
    """As :func:`errors_of`, through stages that add noise."""
    weight_error, noise_error = errors_of(precoder, combiner, response.matrix, weight, noise_power)
    return weight_error, noise_error + energies(combiner @ response.noise)


def modes_of(matrix: Tensor, precoder: Tensor, noise_power: float) -> Tensor:
    """How many of each tile's modes arrive above the noise."""
    arriving = torch.linalg.svdvals(matrix @ precoder).square()
    threshold = (RANK_TOLERANCE * arriving[..., :1]).clamp(min=noise_power)
    return (arriving > threshold).sum(-1)


def modes_through(response: Response, precoder: Tensor, noise_power: float) -> Tensor:
    """How many modes arrive above coloured noise, which may be singular."""
    signal = response.matrix @ precoder
    own = noise_power**0.5 * torch.eye(signal.shape[-2], dtype=signal.dtype)
    heard = torch.cat([signal, response.noise, own.expand(len(signal), -1, -1)], -1)
    _, values, whitened = torch.linalg.svd(heard, full_matrices=False)
    whitened = whitened * (values.square() > RANK_TOLERANCE * values[:, :1].square())[..., None]
    return (torch.linalg.svdvals(whitened[..., : signal.shape[-1]]).square() > 0.5).sum(-1)
