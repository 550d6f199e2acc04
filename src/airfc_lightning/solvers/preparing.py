"""What comes before any search on a medium: checks, the starts, and the solvers' precision."""

from contextlib import AbstractContextManager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from airfc_lightning.channels.source import Channel
from airfc_lightning.errors import InputError
from airfc_lightning.layers.energy import energies
from airfc_lightning.layers.wide import wide_on_cpu
from airfc_lightning.physical.amplification import Amplified, Levels
from airfc_lightning.physical.media import SimulatedMedium, as_medium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.python_terms import logger_for_callers
from airfc_lightning.units import to_db

HOPELESS_SNR_DB = -20.0

logger = logger_for_callers(__name__)


def simulated(medium: Medium | Channel) -> SimulatedMedium:
    """``medium``, if solvers can work on it. A bare channel means the paper's medium."""
    medium = as_medium(medium)
    if not isinstance(medium, SimulatedMedium):
        raise InputError(
            f"Solvers need a channel and a surface, and {type(medium).__name__} is a black box. "
            "Record its channel and use ArrayChannel, or train it distributed."
        )
    return medium


def warn_if_hopeless(medium: Medium, power: float, noise_power: float) -> None:
    """Point out physical amplitudes that meet a noise level meant for normalised ones."""
    collected = power * medium.sound() * medium.n_rx * medium.n_tx
    if isinstance(medium, SimulatedMedium) and medium.amplifies and not medium.setting.is_meta:
        levels = Levels.of(medium.surface, power, noise_power)
        assert levels is not None
        even = torch.eye(medium.n_tx, device=medium.setting.device) * (power / medium.n_tx)
        with torch.no_grad():
            collected = power * float(
                energies(Amplified(medium.respond(False), even, levels).matrix)
            )
    if noise_power > 0 and to_db(collected / noise_power) < HOPELESS_SNR_DB:
        logger.warning(
            "The signal is far below the noise: at best %.0f dB with this surface setting. If the "
            "channel is in physical units, set link.noise_db and link.P_max_db in the same units.",
            to_db(collected / noise_power),
        )


def starts_for(medium: SimulatedMedium, count: int, first: Tensor | None = None) -> list[Tensor]:
    """``first`` and random settings, ``count`` in all; a fixed surface has only its own."""
    starts: list[Tensor] = [medium.setting]
    if medium.tunable:
        starts = [] if first is None else [first]
        phases = [medium.random_phases("start", number) for number in range(count - len(starts))]
        starts += map(medium.surface.setting_for, phases)
    return [medium.surface.limit(wide_on_cpu(own).clone()) for own in starts]


def one_blas_thread() -> AbstractContextManager[object]:
    """SciPy's BLAS threads would only fight PyTorch's on matrices this small."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)

    return ThreadpoolController()
