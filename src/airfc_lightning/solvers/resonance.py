"""Notices a solution that depends on a sharp resonance of coupled elements."""

import torch
from torch import Tensor

from airfc_lightning.python_terms import logger_for_callers
from airfc_lightning.solvers.problem import Problem

# How near an eigenvalue of G Θ may come to 1. A turn of 1° or a loss of 0.1 dB moves it further.
LEAST_MARGIN = 0.01

logger = logger_for_callers(__name__)


def warn_if_resonant(problem: Problem, setting: Tensor) -> None:
    """Eigenvalues judge it, as they are the same for a fitted D G D⁻¹."""
    if not problem.tunable or (coupling := problem.channel.coupling) is None:
        return
    round_trips = torch.linalg.eigvals(problem.stage(setting).times(coupling))
    if (1 - round_trips).abs().min() < LEAST_MARGIN:
        logger.warning(
            "The solved surface sits on a sharp resonance of its coupled elements, so a phase "
            "error of 1° or a loss of 0.1 dB may undo the result. If G has a little gain, as a "
            "field solver's may, the error can be lower than any passive surface allows. Model the "
            "elements' loss, and test with impairments.phase_error.std_deg=1."
        )
