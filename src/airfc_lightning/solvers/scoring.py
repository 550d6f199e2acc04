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
# Past this many received values, as on a wide band, a fit on all their noise takes gigabytes.
MOST_FITTED_NOISES = 1024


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
    n_in = weight.shape[-1]
    draws, noise = _exact_draws(n_in, combiner)
    uses, inputs = len(draws), draws[:, :n_in]
    heard = send(inputs @ weighting.sent(precoder).mT, noise.expand(len(weight), -1, -1))
    outputs = heard @ combiner.mT
    fitted = draws.mH @ outputs / uses
    gain, noise_gain = fitted.mT.tensor_split([n_in], -1)
    gain = gain @ weighting.inputs[1] if weighting.inputs else gain
    return energies(gain - weight) + energies(outputs - draws @ fitted) / uses, energies(noise_gain)


def _exact_draws(n_in: int, combiner: Tensor) -> tuple[Tensor, Tensor]:
    """Rows of inputs and of the noise to fit, with unit covariance, and the whole noise."""
    n_rx, generator = combiner.shape[-1], stream("measuring")

    def white(least_rows: int, columns: int) -> Tensor:
        rows = max(least_rows, 4 * columns)
        draws = torch.randn(rows, columns, dtype=combiner.dtype, generator=generator)
        return torch.linalg.qr(draws).Q * rows**0.5

    if n_rx <= MOST_FITTED_NOISES:
        draws = white(MEASURED_USES, n_in + n_rx)
        return draws, draws[:, n_in:]
    combined = torch.linalg.qr(combiner.flatten(0, -2).mT).Q.conj()
    draws = white(MEASURED_USES * MOST_FITTED_NOISES // n_rx, n_in + combined.shape[-1])
    noise = torch.randn(len(draws), n_rx, dtype=combiner.dtype, generator=generator)
    # Only the directions that a combiner passes are made exact.
    return draws, noise + (draws[:, n_in:] - noise @ combined.conj()) @ combined.mT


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
