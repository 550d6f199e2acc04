"""The errors that a precoder and a combiner leave on a link."""

from collections.abc import Callable

import torch
from torch import Tensor

from airfc_lightning.layers.energy import energies
from airfc_lightning.physical.response import Response
from airfc_lightning.physical.slots import ONE_SLOT, Slots
from airfc_lightning.seeding import stream
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.units import RANK_TOLERANCE

# A measured distortion is then right to about 2%.
MEASURED_USES = 4096


def errors_of(
    response: Response,
    precoder: Tensor,
    combiner: Tensor,
    weight: Tensor,
    noise_power: float,
    slots: Slots = ONE_SLOT,
) -> tuple[Tensor, Tensor]:
    """Each tile's weight error, and its noise error with what the stages add."""
    weight_error = energies(combiner @ slots.times(response.matrix, precoder) - weight)
    of_stages = energies(combiner @ response.noise) if response.noise.numel() else 0.0
    return weight_error, noise_power * energies(combiner) + of_stages


def measured_errors(
    send: Callable[[Tensor, Tensor], Tensor],
    weighting: Weighting,
    precoder: Tensor,
    combiner: Tensor,
    weight: Tensor,
) -> tuple[Tensor, Tensor]:
    """The same errors where no H says all, by sending Gaussian inputs of the weighting's R.

    The outputs are fitted as A x + B n + e. The weight error is ‖A − W‖² + E‖e‖², and the noise
    error is ‖B‖². The draws have exactly unit covariance, so a linear link gets its exact errors.

    Args:
        send: from a precoded signal and unit noise to what the receiver hears.
    """
    n_in, n_rx = weight.shape[-1], combiner.shape[-1]
    uses = max(MEASURED_USES, 4 * (n_in + n_rx))
    draws = torch.randn(uses, n_in + n_rx, dtype=weight.dtype, generator=stream("measuring"))
    draws = torch.linalg.qr(draws).Q * uses**0.5
    inputs, noise = draws.split([n_in, n_rx], -1)
    heard = send(inputs @ weighting.sent(precoder).mT, noise.expand(len(weight), -1, -1))
    outputs = heard @ combiner.mT
    fitted = draws.mH @ outputs / uses
    gain, noise_gain = fitted.mT.split([n_in, n_rx], -1)
    gain = gain @ weighting.inputs[1] if weighting.inputs else gain
    return energies(gain - weight) + energies(outputs - draws @ fitted) / uses, energies(noise_gain)


def modes_of(
    response: Response, precoder: Tensor, noise_power: float, slots: Slots = ONE_SLOT
) -> Tensor:
    """How many of each tile's modes arrive above the noise, which may be coloured and singular."""
    signal = slots.times(response.matrix, precoder)
    if not response.noise.numel():
        arriving = torch.linalg.svdvals(signal).square()
        return (arriving > (RANK_TOLERANCE * arriving[..., :1]).clamp(min=noise_power)).sum(-1)
    own = noise_power**0.5 * torch.eye(signal.shape[-2], dtype=signal.dtype)
    heard = torch.cat([signal, response.noise, own.expand(len(signal), -1, -1)], -1)
    _, values, whitened = torch.linalg.svd(heard, full_matrices=False)
    whitened = whitened * (values.square() > RANK_TOLERANCE * values[:, :1].square())[..., None]
    return (torch.linalg.svdvals(whitened[..., : signal.shape[-1]]).square() > 0.5).sum(-1)
