"""Fits tiles of a weight to a medium's present realisation."""

from dataclasses import replace

import torch
from torch import Tensor

from airfc_lightning.capabilities import Capability
from airfc_lightning.layers.precision import widen
from airfc_lightning.layers.wide import wide_on_cpu
from airfc_lightning.link.faults import Faults
from airfc_lightning.link.transceivers import FULL, Transceiver
from airfc_lightning.physical.amplification import Levels, driven
from airfc_lightning.physical.gain_control import preamble
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import Given, Opaque, Response
from airfc_lightning.physical.transmission import transmit
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.preparing import one_blas_thread, starts_for
from airfc_lightning.solvers.problem import History, Problem, Solution
from airfc_lightning.solvers.resonance import warn_if_resonant
from airfc_lightning.solvers.scoring import errors_of, measured_errors
from airfc_lightning.solvers.shannon import shannon_limit
from airfc_lightning.solvers.solver import Solver


def fit(
    weight: Tensor,
    medium: SimulatedMedium,
    power: float,
    noise_power: float,
    solver: Solver,
    weighting: Weighting,
    start: Tensor | None = None,
    counts_modes: bool = True,
    *,
    transceiver: Transceiver = FULL,
    levels: Levels | None = None,
    uses: int = 1,
) -> Solution:
    """Solve for tiles ``[tiles, n_out, n_in]`` on the present realisation, and set the surface.

    Args:
        counts_modes: if not, ``modes`` is empty, which saves an SVD for each tile.
        levels: of amplifying stages; by default the surface's own on this link. Each tile's
            combiner is for the gains at which they meet their budgets on the estimate.
    """
    transceiver.check(weight.shape[-1], weight.shape[-2], medium.n_tx, medium.n_rx)
    solver.check_link(medium, transceiver, uses)
    # The joint solver needs autograd, which Lightning's inference mode turns off.
    with torch.inference_mode(False), torch.no_grad(), one_blas_thread():
        weight = widen(weight)
        starts = starts_for(medium, solver.restarts, start)
        posed = medium, weight, power, noise_power, weighting, levels, uses
        problem = Problem.on(
            *posed,
            starts=starts,
            transceiver=transceiver,
            tunable=medium.tunable,
            warm_start=None if start is None else starts[0],
            counts_modes=counts_modes,
        )
        solution = solver(problem)
        warn_if_resonant(problem, solution.setting[0])
        precoder, combiner = _for_hardware(problem, solution.precoder, solution.combiner)
    with torch.no_grad():
        medium.setting.copy_(solution.setting[0])
        weight_error, noise_error, spent = _on_true_channel(
            medium, problem, solution.setting[0], precoder, combiner, weight
        )
    return replace(
        solution,
        precoder=precoder,
        combiner=combiner,
        weight_error=weight_error,
        noise_error=noise_error,
        stage_power=spent,
        transmitter_power=problem.budget.spent_by_each(weighting.sent(precoder))
        / problem.slots.count,
    )


@torch.inference_mode(False)
@torch.no_grad()
def fit_surface(
    weight: Tensor,
    medium: SimulatedMedium,
    power: float,
    noise_power: float,
    solver: Solver,
    start: Tensor | None = None,
    uses: int = 1,
) -> None:
    """Set a tunable surface as ``fit`` does, with no ends or errors, on a link that is checked."""
    starts = starts_for(medium, solver.restarts, start)
    posed = medium, widen(weight), power, noise_power, Weighting(), None, uses
    warm_start = None if start is None else starts[0]
    problem = Problem.on(
        *posed, starts=starts, tunable=True, warm_start=warm_start, counts_modes=False
    )
    with one_blas_thread():
        medium.setting.copy_(solver.best_setting(problem))


@torch.inference_mode(False)
@torch.no_grad()
def fit_transceivers(
    weight: Tensor,
    medium: SimulatedMedium,
    power: float,
    noise_power: float,
    solver: Solver,
    weighting: Weighting,
    levels: Levels | None = None,
    uses: int = 1,
    transceiver: Transceiver = FULL,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As ``fit`` with the surface as it is: full precoders and combiners, and the two errors."""
    weight = widen(weight)
    setting = medium.surface.limit(wide_on_cpu(medium.setting).clone())
    posed = medium, weight, power, noise_power, weighting, levels, uses
    problem = Problem.on(*posed, starts=[setting], tunable=False, transceiver=transceiver)
    with one_blas_thread():
        precoder, combiner = _for_hardware(problem, *solver.search(problem, setting, History())[:2])
    errors = _on_true_channel(medium, problem, setting, precoder, combiner, weight)
    return precoder, combiner, errors[0], errors[1]


@torch.no_grad()
def limit_as_set(
    weight: Tensor,
    medium: SimulatedMedium,
    power: float,
    noise_power: float,
    weighting: Weighting,
    uses: int = 1,
) -> float | None:
    """Shannon's limit for one tile on the true H as it is set, or ``None`` if that is no bound.

    A weighted objective spends P on other inputs than the errors assume. With amplifying stages,
    or anything that is not linear, H and the noise depend on what is sent.
    """
    is_plain = Capability.FOLDABLE | Capability.PASSIVE in medium.offered_capabilities
    if weighting.inputs or weighting.outputs or not is_plain:
        return None
    return shannon_limit(weight, medium.true_matrix(), power, noise_power, uses)


def _on_true_channel(
    medium: SimulatedMedium,
    problem: Problem,
    setting: Tensor,
    precoder: Tensor,
    combiner: Tensor,
    weight: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The weight error, the noise error, and what each amplifying stage spends."""
    sent, truth = problem.weighting.sent(precoder), on_cpu(medium.respond(False))
    response = driven(truth, problem.levels, lambda: sent @ sent.mH)
    # The stages scale themselves again, and tell the receiver by how much.
    combiner = combiner * (problem.respond(setting, sent).gain / response.gain)
    spent, slots = response.spent.expand(len(weight), -1), problem.slots
    if medium.is_linear:
        return *errors_of(response, precoder, combiner, weight, problem.noise_power, slots), spent
    like, kind = medium.truth.matrices[0], problem.transceiver
    ends = medium.link_ends(problem.power / slots.count, problem.noise_power**0.5)
    air = Opaque(lambda signal: widen(medium(signal.to(like)))) if response is truth else response

    def send(signal: Tensor, unit_noise: Tensor) -> Tensor:
        signal, unit_noise = slots.split(signal), slots.split(unit_noise)
        own = Faults(medium, kind).drawn_apart(kind.on_ends(ends), signal)
        passed = transmit(signal, air, own, unit_noise, preamble=lambda: preamble(sent, slots))
        return slots.join(passed.heard)

    return *measured_errors(send, problem.weighting, precoder, combiner, weight), spent


def on_cpu(response: Response) -> Response:
    """A copy in the solvers' precision."""
    return Given(response.channel.map(widen), response.stage.map(widen), widen(response.matrix))


def _for_hardware(problem: Problem, precoder: Tensor, combiner: Tensor) -> tuple[Tensor, Tensor]:
    """Undo the weighting, and the rounding by which that leaves the transceiver's form."""
    precoder, combiner = problem.weighting.restore(precoder, combiner)
    return problem.transceiver.project_precoder(precoder), problem.transceiver.project(combiner)
