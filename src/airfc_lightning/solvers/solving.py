"""``solve``: a link for one weight, on each of a channel's realisations."""

from dataclasses import fields
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from airfc_lightning.channels.source import Channel
from airfc_lightning.choices import TransceiverName
from airfc_lightning.errors import require
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.layers.precision import widen
from airfc_lightning.link.separate import shared_among
from airfc_lightning.link.transceivers import transceiver_named
from airfc_lightning.link.transmitters import TransmitterChoice
from airfc_lightning.physical.medium import Medium
from airfc_lightning.progress import progress_bar
from airfc_lightning.solvers.fit import fit, limit_as_set
from airfc_lightning.solvers.joint import JointSolver
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.solvers.preparing import simulated, warn_if_hopeless
from airfc_lightning.solvers.problem import Solution
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.units import MAX_ANTENNAS, checked_noise, checked_power


def solve(
    weight: Tensor | ArrayLike,
    medium: Medium | Channel,
    *,
    power_db: float = 10.0,
    noise_db: float | None = None,
    solver: Solver | None = None,
    realisations: int | Literal["present"] | None = None,
    start: Tensor | None = None,
    covariance: Tensor | ArrayLike | None = None,
    sensitivity: Tensor | ArrayLike | None = None,
    transceiver: TransceiverName = "full",
    uses: int = 1,
    transmitters: TransmitterChoice = 1,
    progress: bool = False,
) -> Solution:
    """Find the precoder, surface setting and combiner that make a link compute ``weight``.

    The solver sees the medium's estimate; the errors returned are those on the true channel.

    Args:
        weight: W, real or complex ``[n_out, n_in]``.
        medium: carries the signal, and is left unchanged. A bare channel means
            ``ParallelMedium(channel)``.
        power_db: the limit P in dB on ‖F1‖², or on E‖F1 x‖² if ``covariance`` is given.
        noise_db: σ² per antenna in dB; ``-inf`` is noiseless, and ``None`` takes the channel's.
        solver: ``JointSolver()`` by default.
        realisations: how many to solve, from number 0 of the channel's sequence on, whichever the
            medium is at; by default all that are recorded, or one from a model. ``"present"``
            solves the one that the medium is at, as ``redraw`` or ``advance`` left it.
        start: a warm start: ``Solution.setting``, for each realisation or one for all.
        covariance: R ``[n_in, n_in]`` of the centred inputs, for the ``activations`` objective.
        sensitivity: Q ``[n_out, n_out]``, which weighs the outputs for the ``task`` objective.
        transceiver: the form of F1 and F2: ``full``, ``diagonal`` or ``scalar``.
        uses: the channel uses in time that the layer takes, on each of the channel's subcarriers.
            Every such slot brings a budget of P and its own noise.
        transmitters: the separate devices that hold the inputs: a number of equal ones, each with
            P/K, or a list of :class:`Transmitter`. F1 is then block diagonal.
        progress: show a progress bar.

    Returns:
        The settings and their errors, each with the realisations along its first axis.

    Example:
        >>> weight, channel = torch.eye(4), RicianChannel(4, 4, elements=16)
        >>> weak = solve(weight, channel, power_db=-20)
        >>> strong = solve(weight, channel, power_db=0, start=weak.setting)
        >>> strong.sum_error.item() < weak.sum_error.item()
        True
    """
    with torch.inference_mode(False), cpu_by_default():
        target = _as_matrix("weight", weight)
        n_out, n_in = target.shape
        weighting = Weighting.of(
            None if covariance is None else _as_matrix("covariance", covariance, n_in),
            None if sensitivity is None else _as_matrix("sensitivity", sensitivity, n_out),
        )
        link = simulated(medium).copy().cpu().double().eval()
        kind = shared_among(transmitters, transceiver_named(transceiver), n_in, link)
        count: Any = (link.channel.recorded or 1) if realisations is None else realisations
        count = 1 if count == "present" else count
        require(
            not isinstance(count, str) and 1 <= count <= (link.channel.recorded or count),
            f"realisations={count!r} must be 'present', or from 1 to as many as the channel holds.",
        )
        power = checked_power(power_db)
        noise_power = checked_noise(link.noise_db if noise_db is None else noise_db)
        warn_if_hopeless(link, power, noise_power)
        starts = _starts_for_each(start, count, link.setting)
        solutions, limits = [], []
        with progress_bar("Solving", count, shown=progress) as bar:
            for index, own_start in enumerate(starts):
                if realisations != "present":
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
                        uses=uses,
                    )
                )
                limits.append(limit_as_set(target, link, power, noise_power, weighting, uses))
                bar.update()
    tensors = {
        field.name: torch.cat([getattr(solution, field.name) for solution in solutions])
        for field in fields(Solution)
        if field.name != "histories"
    }
    if None not in limits:
        tensors["shannon_limit"] = torch.tensor(limits, dtype=torch.float64)
    return Solution(**tensors, histories=tuple(solution.histories[0] for solution in solutions))


def _as_matrix(name: str, values: Tensor | ArrayLike, square: int | None = None) -> Tensor:
    matrix = (
        widen(values)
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
