"""Discrete phases: round, then search neighbours with the transceiver solved again for each."""

import torch
from torch import Tensor

from airfc_lightning.solvers.problem import History
from airfc_lightning.solvers.transceiver import ReducedCost

MAX_SWEEPS = 20
TRIALS_PER_SWEEP = 256


def round_and_search(cost: ReducedCost, reflection: Tensor, history: History) -> Tensor:
    """The discrete setting nearest to ``reflection``, improved one element at a time."""
    problem = cost.problem
    setting = problem.surface.nearest(reflection)
    if problem.noise_power == 0:
        return setting
    best = cost.value(problem.matrix(setting))
    history.record(best)
    for _ in range(MAX_SWEEPS):
        before = best
        for element, move in _promising_moves(cost, setting):
            trial = setting.clone()
            trial[element] += move
            value = cost.value(problem.matrix(trial))
            if value < best:
                setting, best = trial, value
        history.record(best)
        if best == before:
            break
    return setting


def _promising_moves(cost: ReducedCost, setting: Tensor) -> list[tuple[int, float]]:
    """Single moves ranked by their first-order gain, so large surfaces need not try them all."""
    surface = cost.problem.surface
    reflection = surface(setting)
    _, gradient = cost.value_and_gradient(reflection)
    changes = torch.stack([surface(setting + move) - reflection for move in surface.moves])
    ranked = (gradient.conj() * changes).real.flatten().argsort()[:TRIALS_PER_SWEEP].tolist()
    return [(index % len(setting), surface.moves[index // len(setting)]) for index in ranked]
