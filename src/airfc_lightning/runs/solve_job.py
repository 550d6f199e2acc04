"""The job of ``airfc-solve``: from a weight file to a file of hardware settings."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from airfc_lightning.channels.recorded import ArrayChannel
from airfc_lightning.channels.source import loss_db
from airfc_lightning.config.schema import SolveSettings
from airfc_lightning.errors import require
from airfc_lightning.files.weights import Weight, find_weight, read_matrix
from airfc_lightning.files.writing import output_file
from airfc_lightning.layers.precision import widen
from airfc_lightning.link.budget import PowerBudget
from airfc_lightning.link.traffic import by_subcarrier
from airfc_lightning.physical.amplification import Levels, driven
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import Response
from airfc_lightning.physical.slots import Slots
from airfc_lightning.reports.overview import LinkView, draw_overview
from airfc_lightning.reports.solution_file import write_solution
from airfc_lightning.runs.fingerprint import files_in
from airfc_lightning.runs.link_building import build_medium, build_solver
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.preparing import simulated
from airfc_lightning.solvers.problem import Solution
from airfc_lightning.solvers.solving import solve
from airfc_lightning.units import MAX_ANTENNAS, checked_noise, checked_power

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solved:
    """What was read, found and written.

    Attributes:
        loss_db: the power lost on the way, if the channel reports it.
    """

    output: Path
    solution: Solution
    weight: Weight
    medium: SimulatedMedium
    loss_db: float | None
    slots: Slots


def solve_to_file(settings: SolveSettings, warning: str = "") -> Solved:
    """Solve every realisation, and write the settings and their picture.

    Args:
        warning: given once the inputs are found sound, and before the solver starts.
    """
    output = _checked_output(settings)
    found = find_weight(
        Path(settings.weight),
        None if settings.weight_key is None else str(settings.weight_key),
        transpose=settings.weight_transpose,
        pairs=settings.weight_pairs,
        longest_side=MAX_ANTENNAS,
    )
    weight = found.matrix
    n_out, n_in = weight.shape
    if max(n_out, n_in) <= 128:
        torch.set_num_threads(1)  # Threads only slow matrices this small.
    medium = simulated(build_medium(settings, n_in, n_out))
    mean, covariance, sensitivity = _statistics(settings, n_in)
    if warning:
        logger.warning(warning)
    solution = solve(
        weight,
        medium,
        power_db=settings.link.P_max_db,
        noise_db=settings.link.noise_db,
        solver=build_solver(settings),
        realisations=settings.realisations,
        covariance=covariance,
        sensitivity=sensitivity,
        transceiver=settings.link.transceiver,
        uses=settings.link.uses,
        transmitters=settings.link.transmitters,
        progress=True,
    )
    count = len(solution.precoder)
    extras = {"realisation": np.arange(count)}
    if isinstance(medium.channel, ArrayChannel):
        extras["realisation"] = np.array(medium.channel.kept[:count])
    if mean is not None:
        extras |= {"input_mean": mean.numpy(), "output_offset": (weight @ mean).numpy()}
    link = settings.link
    noise_power = checked_noise(medium.noise_db if link.noise_db is None else link.noise_db)
    levels = Levels.of(medium.surface, checked_power(link.P_max_db), noise_power)
    as_set = partial(_as_set, medium.double().eval(), solution, levels, covariance)
    _write(output, solution, medium, extras)
    title = f"{output.name} (channel and phases of the last realisation)"
    slots = Slots(medium.ofdm_band, link.uses)
    sent = Weighting.of(None if covariance is None else widen(covariance), None).sent(
        solution.precoder[-1]
    )
    powers = [own / slots.uses for own in by_subcarrier(slots.split(sent.mT), slots.band)]
    view = LinkView.of(medium, as_set(count - 1), powers)
    draw_overview(output.with_suffix(".png"), title, [], solution.histories, view)
    lost = _loss_db(solution, medium, slots, as_set, covariance)
    return Solved(output, solution, found, medium, lost, slots)


def _checked_output(settings: SolveSettings) -> Path:
    output = output_file(settings.output)
    inputs = [
        settings.weight,
        settings.activations,
        settings.sensitivity,
        *(settings.channel.options.get(key) for key in ("path", "h2_path", "hd_path")),
        *files_in(settings.ris, *settings.impairments.values()),
    ]
    written = {output.resolve(), output.with_suffix(".png").resolve()}
    require(
        not any(path and Path(path).expanduser().resolve() in written for path in inputs),
        f"output={output} would overwrite an input. Name another file.",
    )
    return output


def _statistics(
    settings: SolveSettings, n_in: int
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """μ, R and Q, as far as the objective uses them."""
    objective = settings.solver.objective
    require(
        (settings.activations is None) == (objective == "weights"),
        "solver.objective=activations or task goes together with activations=FILE, a matrix "
        "[samples, inputs] of what the layer receives. Give both or neither.",
    )
    require(
        (settings.sensitivity is None) == (objective != "task"),
        "solver.objective=task goes together with sensitivity=FILE, the matrix Q "
        "[outputs, outputs]. Give both or neither.",
    )
    if settings.activations is None:
        return None, None, None
    samples = read_matrix(Path(settings.activations), "activations")
    require(
        samples.shape[1] == n_in and len(samples) > 1,
        f"activations has shape {list(samples.shape)}; this weight needs [samples, {n_in}].",
    )
    centred = samples - samples.mean(0)
    sensitivity = None
    if settings.sensitivity:
        sensitivity = read_matrix(Path(settings.sensitivity), "sensitivity")
    return samples.mean(0), centred.mT @ centred.conj() / len(samples), sensitivity


def _write(
    output: Path, solution: Solution, medium: SimulatedMedium, extras: dict[str, np.ndarray]
) -> None:
    channels = []
    for index in range(len(solution.precoder)):
        medium.advance(index, coherence=1)
        channels.append(medium.truth.map(Tensor.clone))
    controls = medium.surface.named_controls(solution.setting)
    extras = extras | {name: values.numpy() for name, values in controls.items()}
    write_solution(output, solution, channels, extras, medium.surface.symbol)


@torch.no_grad()
def _as_set(
    medium: SimulatedMedium,
    solution: Solution,
    levels: Levels | None,
    covariance: Tensor | None,
    index: int,
) -> Response:
    """Set the medium for one realisation, and give its response to that one's signal."""
    medium.advance(index, coherence=1)
    medium.setting.copy_(solution.setting[index])
    precoder = solution.precoder[index]
    weighting = Weighting.of(None if covariance is None else covariance.to(precoder.dtype), None)
    sent = weighting.sent(precoder)
    return driven(medium.respond(False), levels, lambda: sent @ sent.mH)


@torch.no_grad()
def _loss_db(
    solution: Solution,
    medium: SimulatedMedium,
    slots: Slots,
    as_set: Callable[[int], Response],
    covariance: Tensor | None,
) -> float | None:
    """The power lost over all realisations, if the channel asks for one."""
    if not (medium.channel.reports_loss and solution.precoder.any()):
        return None
    powers = torch.zeros(2, dtype=torch.float64)
    for index, precoder in enumerate(solution.precoder):
        for place, matrix in enumerate((precoder, slots.times(as_set(index).matrix, precoder))):
            powers[place] += PowerBudget.spent(
                matrix, None if covariance is None else widen(covariance)
            )
    return loss_db(*powers.tolist())
