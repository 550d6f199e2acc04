"""Solving for a medium: ``fit`` for its present realisation, and ``solve`` for many."""

import copy
import logging
from dataclasses import fields, replace
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController
from torch import Tensor

from airfc_lightning.channels.source import Channel
from airfc_lightning.choices import TransceiverName
from airfc_lightning.errors import InputError, require
from airfc_lightning.physical.amplifiers import Levels, respond
from airfc_lightning.physical.media import ParallelMedium, SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.noise import checked_noise
from airfc_lightning.physical.power import checked_power
from airfc_lightning.physical.transceivers import FULL, Transceiver, transceiver_named
from airfc_lightning.progress import progress_bar
from airfc_lightning.solvers.joint import JointSolver
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.problem import History, Problem, Solution
from airfc_lightning.solvers.scoring import energies, errors_of, errors_through
from airfc_lightning.solvers.shannon import shannon_limit
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.units import MAX_ANTENNAS, to_db

HOPELESS_SNR_DB = -20.0

logger = logging.getLogger(__name__)


def solve(
    weight: Tensor | ArrayLike,
    medium: Medium | Channel,
    *,
    power_db: float = 10.0,
    noise_db: float | None = None,
    solver: Solver | None = None,
    realisations: int | None = None,
    start: Tensor | None = None,
    covariance: Tensor | ArrayLike | None = None,
    sensitivity: Tensor | ArrayLike | None = None,
    transceiver: TransceiverName = "full",
    progress: bool = False,
) -> Solution:
    """The precoder, surface setting and combiner that make a link compute ``weight``.

    The solver sees the medium's estimate; the errors returned are those on the true channel.

    Args:
        weight: W, real or complex ``[n_out, n_in]``.
        medium: is left unchanged. A bare channel means the paper's medium with unit modulus.
        power_db: the limit P on ‖F1‖², or on E‖F1 x‖² if ``covariance`` is given.
        noise_db: σ² per antenna; ``-inf`` is noiseless, and ``None`` takes the channel's.
        solver: ``JointSolver()`` by default.
        realisations: how many to solve; by default all that are recorded, or one from a model.
        start: a warm start: ``Solution.setting``, for each realisation or one for all.
        covariance: R of the centred inputs, for the ``activations`` objective.
        sensitivity: Q, which also weighs the outputs, for the ``task`` objective.
        transceiver: the form of F1 and F2: ``full``, ``diagonal`` or ``scalar``.
        progress: show a progress bar.
    """
    with torch.inference_mode(False):
        target = _as_matrix("weight", weight)
        n_out, n_in = target.shape
        weighting = Weighting.of(
            None if covariance is None else _as_matrix("covariance", covariance, n_in),
            None if sensitivity is None else _as_matrix("sensitivity", sensitivity, n_out),
        )
        link = ParallelMedium(medium) if isinstance(medium, Channel) else simulated(medium)
        link = link.copy().cpu().double().eval()
        kind = transceiver_named(transceiver)
        count = (link.channel.recorded or 1) if realisations is None else realisations
        require(
            1 <= count <= (link.channel.recorded or count),
            f"realisations={count} must be at least 1, and no more than the channel holds.",
        )
        power = checked_power(power_db)
        noise_power = checked_noise(link.noise_db if noise_db is None else noise_db)
        warn_if_hopeless(link, power, noise_power)
        starts = _starts_for_each(start, count, link.setting)
        solutions, limits = [], []
        with progress_bar("Solving", count, shown=progress) as bar:
            for index, own_start in enumerate(starts):
                link.advance(index, coherence=1)
                solutions.append(
                    fit(
                        target[None],
                        link,
                        power,
                        noise_power,
                        solver or JointSolver(),
                        weighting,
                        own_start,
                        transceiver=kind,
                    )
                )
                limits.append(limit_as_set(target, link, power, noise_power, weighting))
                bar.update()
    tensors = {
        field.name: torch.cat([getattr(solution, field.name) for solution in solutions])
        for field in fields(Solution)
        if field.name != "histories"
    }
    if None not in limits:
        tensors["shannon_limit"] = torch.tensor(limits, dtype=torch.float64)
    return Solution(**tensors, histories=tuple(solution.histories[0] for solution in solutions))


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
) -> Solution:
    """Solve for tiles ``[tiles, n_out, n_in]`` on the present realisation, and set the surface.

    Args:
        counts_modes: if not, ``modes`` is empty, which saves an SVD for each tile.
        levels: of amplifying stages; by default the surface's own on this link. Each tile's
            combiner is for the gains at which they meet their budgets on the estimate.
    """
    transceiver.check(weight.shape[-1], weight.shape[-2], medium.n_tx, medium.n_rx)
    # The joint solver needs autograd, which Lightning's inference mode turns off. SciPy's BLAS
    # threads would only fight PyTorch's on matrices this small.
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        _thread_pools().limit(limits=1, user_api="blas"),
    ):
        weight = _widen(weight)
        if medium.tunable:
            starts = [] if start is None else [start]
            starts += [
                medium.surface.setting_for(medium.random_phases("start", number))
                for number in range(solver.restarts - len(starts))
            ]
        else:
            starts = [medium.setting]
        starts = [
            medium.surface.limit(setting.to("cpu", torch.float64, copy=True)) for setting in starts
        ]
        problem = replace(
            _pose(weight, medium, power, noise_power, weighting, transceiver, levels, starts),
            tunable=medium.tunable,
            warm_start=None if start is None else starts[0],
        )
        # A subclass's own __call__ may take nothing but the problem.
        is_plain = counts_modes or type(solver).__call__ is not Solver.__call__
        solution = solver(problem) if is_plain else solver(problem, counts_modes=False)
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
    )


@torch.inference_mode(False)
@torch.no_grad()
def fit_transceivers(
    weight: Tensor,
    medium: SimulatedMedium,
    power: float,
    noise_power: float,
    solver: Solver,
    weighting: Weighting,
    *,
    transceiver: Transceiver = FULL,
    levels: Levels | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As ``fit``, with the surface as it is: precoders, combiners, weight and noise errors."""
    weight = _widen(weight)
    setting = medium.surface.limit(medium.setting.to("cpu", torch.float64, copy=True))
    problem = _pose(weight, medium, power, noise_power, weighting, transceiver, levels, [setting])
    transceiver.check(weight.shape[-1], weight.shape[-2], medium.n_tx, medium.n_rx)
    solver.check_problem(problem)
    with _thread_pools().limit(limits=1, user_api="blas"):
        precoder, combiner = _for_hardware(problem, *solver.search(problem, setting, History())[:2])
    errors = _on_true_channel(medium, problem, setting, precoder, combiner, weight)
    return precoder, combiner, errors[0], errors[1]


@torch.no_grad()
def limit_as_set(
    weight: Tensor, medium: SimulatedMedium, power: float, noise_power: float, weighting: Weighting
) -> float | None:
    """Shannon's limit for one tile on the true H as it is set, or ``None`` if that is no bound.

    A weighted objective spends P on other inputs than the errors assume, and amplifying stages
    make H and the noise depend on what is sent.
    """
    if weighting.inputs or weighting.outputs or medium.surface.amplifies:
        return None
    return shannon_limit(weight, medium.true_matrix(), power, noise_power)


def _pose(
    weight: Tensor,
    medium: SimulatedMedium,
    power: float,
    noise_power: float,
    weighting: Weighting,
    transceiver: Transceiver,
    levels: Levels | None,
    starts: list[Tensor],
) -> Problem:
    """The problem on the medium's estimate, with the surface held where it starts."""
    return Problem(
        weight=weighting.target(weight),
        channel=medium.estimate.map(_widen),
        surface=copy.deepcopy(medium.surface).cpu().double(),
        starts=starts,
        tunable=False,
        power=power,
        noise_power=noise_power,
        transceiver=transceiver,
        weighting=weighting,
        levels=_levels(medium, power, noise_power, levels),
    )


def _levels(
    medium: SimulatedMedium, power: float, noise_power: float, given: Levels | None
) -> Levels | None:
    own = Levels.of(medium.surface, power, noise_power)
    if not (own and given):
        return own
    return replace(given, power=float(given.power), noise_power=float(given.noise_power))


def _on_true_channel(
    medium: SimulatedMedium,
    problem: Problem,
    setting: Tensor,
    precoder: Tensor,
    combiner: Tensor,
    weight: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The weight error, the noise error, and what each amplifying stage spends."""
    if problem.levels is None:
        matrix = _widen(medium.true_matrix())
        errors = errors_of(precoder, combiner, matrix, weight, problem.noise_power)
        return *errors, setting.new_zeros(len(weight), 0)
    sent = problem.weighting.sent(precoder)
    truth, stage = medium.truth.map(_widen), medium.true_stage()
    stages = truth.stages(type(stage)(_widen(stage.values)))
    response = respond(truth, stages, sent @ sent.mH, problem.levels)
    # The stages scale themselves again, and tell the receiver by how much.
    combiner = combiner * (problem.respond(setting, sent).gain / response.gain)
    errors = errors_through(response, precoder, combiner, weight, problem.noise_power)
    return *errors, response.spent


def _for_hardware(problem: Problem, precoder: Tensor, combiner: Tensor) -> tuple[Tensor, Tensor]:
    """Undo the weighting, and the rounding by which that leaves the transceiver's form."""
    kind = problem.transceiver
    precoder, combiner = (
        kind.matrix(kind.entries(end), *end.shape[-2:])
        for end in problem.weighting.restore(precoder, combiner)
    )
    return precoder, combiner


def simulated(medium: Medium) -> SimulatedMedium:
    """``medium``, if solvers can work on it."""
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
            collected = power * float(energies(medium.respond(even, levels, False).matrix))
    if noise_power > 0 and to_db(collected / noise_power) < HOPELESS_SNR_DB:
        logger.warning(
            "The signal is far below the noise: at best %.0f dB with this surface setting. If the "
            "channel is in physical units, set link.noise_db and link.P_max_db in the same units.",
            to_db(collected / noise_power),
        )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)

    return ThreadpoolController()


def _widen(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.complex128, copy=True)


def _as_matrix(name: str, values: Tensor | ArrayLike, square: int | None = None) -> Tensor:
    matrix = (
        _widen(values)
        if isinstance(values, Tensor)
        else torch.from_numpy(np.array(values, np.complex128))
    )
    require(
        matrix.ndim == 2 and matrix.numel() > 0 and max(matrix.shape) <= MAX_ANTENNAS,
        f"{name} has shape {list(matrix.shape)}. Give a matrix with sides of 1 to {MAX_ANTENNAS}.",
    )
    require(
        square is None or matrix.shape == (square, square),
        f"{name} has shape {list(matrix.shape)}, and this weight needs [{square}, {square}].",
    )
    require(bool(matrix.isfinite().all()), f"{name} holds NaN or infinity.")
    return matrix


def _starts_for_each(start: Tensor | None, count: int, like: Tensor) -> list[Tensor | None]:
    if start is None:
        return [None] * count
    require(
        not start.is_complex()
        and start.shape in (like.shape, (1, *like.shape), (count, *like.shape)),
        f"start must be a real Solution.setting of shape {[count, *like.shape]}.",
    )
    return list(start.expand(count, *like.shape))
