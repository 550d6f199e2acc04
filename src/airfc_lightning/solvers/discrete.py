"""Discrete phases: round, then search neighbours with the transceiver solved again for each."""

import torch
from torch import Tensor

from airfc_lightning.solvers.costs.cost import Cost
from airfc_lightning.solvers.problem import History

MAX_SWEEPS = 20
TRIALS_PER_SWEEP = 256


def round_and_search(cost: Cost, reflection: Tensor, history: History) -> Tensor:
    """The discrete setting nearest to ``reflection``, improved one element at a time."""
    problem = cost.problem
    setting = problem.surface.nearest(reflection)
    if not cost.has_slope:
        return setting
    best = cost.value(problem.matrix(setting))
    history.record(best)
    sweep = _sweep_by_updates if cost.cheap_trials and problem.is_product_of_hops else _sweep
    for _ in range(MAX_SWEEPS):
        before = best
        setting, best = sweep(cost, setting, best)
        history.record(best)
        if best >= before:
            break
    return setting


def _sweep(cost: Cost, setting: Tensor, best: float) -> tuple[Tensor, float]:
    for element, move in _promising_moves(cost, setting):
        trial = setting.clone()
        trial[element] += move
        value = cost.value(cost.problem.matrix(trial))
        if value < best:
            setting, best = trial, value
    return setting, best


def _sweep_by_updates(cost: Cost, setting: Tensor, best: float) -> tuple[Tensor, float]:
    """One element changes H by a matrix of rank one, so a trial's work does not grow with M."""
    surface, channel = cost.problem.surface, cost.problem.channel
    moves, setting = _promising_moves(cost, setting), setting.clone()
    changes = {move: surface(setting + move) - surface(setting) for move in surface.moves}
    matrix = channel.matrix(surface(setting))
    first, moved = 0, set()
    for stage, size in enumerate(channel.stage_sizes):
        after, before = channel.around(surface(setting))[stage]
        for element, move in moves:
            if first <= element < first + size and element not in moved:
                path = torch.outer(after[:, element - first], before[:, element - first])
                trial = matrix + changes[move][element] * path
                if (value := cost.trial_value(trial)) < best:
                    matrix, best = trial, value
                    setting[element] += move
                    moved.add(element)
        first += size
    return setting, cost.value(matrix) if moved else best


def _promising_moves(cost: Cost, setting: Tensor) -> list[tuple[int, float]]:
    """Single moves ranked by their first-order gain, so large surfaces need not try them all."""
    surface = cost.problem.surface
    reflection = surface(setting)
    _, gradient = cost.value_and_gradient(reflection)
    changes = torch.stack([surface(setting + move) - reflection for move in surface.moves])
    ranked = (gradient.conj() * changes).real.flatten().argsort()[:TRIALS_PER_SWEEP].tolist()
    return [(index % len(setting), surface.moves[index // len(setting)]) for index in ranked]
