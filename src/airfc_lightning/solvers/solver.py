"""What all solvers share: restarts, rounding to discrete phases, and scoring."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.errors import require
from airfc_lightning.link.transceivers import FULL, Transceiver, transceiver_named
from airfc_lightning.physical.amplification import scaled_reflection
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.solvers.costs.by_transceiver import cost_class
from airfc_lightning.solvers.discrete import round_and_search
from airfc_lightning.solvers.problem import History, Problem, Solution, is_elementwise
from airfc_lightning.solvers.scoring import errors_of, errors_through, modes_of, modes_through
from airfc_lightning.surfaces.surface import Surface


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """A method for :class:`Problem`. Subclass it and define :meth:`search`.

    Attributes:
        tolerance: the relative decrease of the objective below which a search stops.
        max_iterations: where a search stops at the latest.
        restarts: how many starts to try; the best result is kept.
    """

    tolerance: float = 1e-4
    max_iterations: int = 5000
    restarts: int = 1

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "transceiver" not in inspect.signature(cls.check).parameters:
            cls.check = _for_full_only(cls.check)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        require(0 <= self.tolerance < 1, f"tolerance={self.tolerance} must be from 0 to below 1.")
        self._require_count("max_iterations", least=0)
        self._require_count("restarts", least=1)

    def _require_count(self, name: str, least: int) -> None:
        count = getattr(self, name)
        require(
            type(count) is int and count >= least,
            f"{name}={count} must be a whole number of at least {least}.",
        )

    def check(self, channel: Realisation, tunable: bool, transceiver: Transceiver = FULL) -> None:
        """Refuse what this method cannot solve: by default, any transceiver but the full one."""
        require(
            transceiver.mixes,
            f"{type(self).__name__} finds only full precoders and combiners, so it cannot serve "
            f"transceiver={transceiver.name}. Use solver=joint.",
        )

    def check_surface(self, surface: Surface, setting: Tensor, tunable: bool) -> None:
        """Refuse a surface that this method cannot serve: by default, all but passive diag(v)."""
        require(
            not surface.amplifies and is_elementwise(surface, surface(setting)),
            f"{type(self).__name__} knows only passive elements that reflect one by one, so it "
            f"cannot serve {type(surface).__name__}. Use solver=joint.",
        )

    def check_link(self, medium: SimulatedMedium, transceiver: Transceiver = FULL) -> None:
        """Refuse a link that this method cannot solve, before any work."""
        self.check(medium.estimate, medium.tunable, transceiver)
        if medium.route:
            self.check_surface(medium.surface, medium.setting.detach(), medium.tunable)

    def check_problem(self, problem: Problem) -> None:
        """As :meth:`check_link`."""
        self.check(problem.channel, problem.tunable, problem.transceiver)
        if problem.channel.hops:
            self.check_surface(problem.surface, problem.starts[0], problem.tunable)

    @abstractmethod
    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        """From one start and for a continuous surface: the precoder, combiner and setting."""

    def __call__(self, problem: Problem) -> Solution:
        """The best solution over the problem's starts."""
        self.check_problem(problem)
        solutions = [self._solve_from(problem, start) for start in problem.starts]
        return min(solutions, key=_total_error)

    def _solve_from(self, problem: Problem, start: Tensor) -> Solution:
        history = History()
        simpler = cost_class(problem).contains
        if simpler is None or not problem.tunable or start is problem.warm_start:
            return self._search_and_round(problem, start, history)
        inner = replace(problem, transceiver=transceiver_named(simpler), counts_modes=False)
        start = self._search_and_round(inner, start, history).setting[0]
        found = self._search_and_round(problem, start, history)
        # Rounding to discrete phases may lose more than the second search gained.
        kept = self._search_and_round(replace(problem, tunable=False), start, history)
        return min(found, kept, key=_total_error)

    def _search_and_round(self, problem: Problem, start: Tensor, history: History) -> Solution:
        rounds = problem.tunable and bool(problem.surface.moves)
        smooth = replace(problem, surface=problem.surface.continuous()) if rounds else problem
        precoder, combiner, setting = self.search(smooth, start, history)
        if rounds and problem.levels is not None:
            rounded = problem.surface.nearest(smooth.surface(setting))
            precoder, combiner, setting = self.search(
                replace(problem, tunable=False), rounded, history
            )
        elif rounds:
            cost = cost_class(problem)(problem)
            setting = round_and_search(cost, smooth.surface(setting), history)
            precoder, combiner = cost.transceiver(problem.matrix(setting))
        solution = _scored(problem, precoder, combiner, setting, history)
        if not history.costs:
            history.record(_total_error(solution))
        return solution


def _scored(
    problem: Problem, precoder: Tensor, combiner: Tensor, setting: Tensor, history: History
) -> Solution:
    weight, noise_power, tiles = problem.weight, problem.noise_power, len(problem.weight)
    modes = torch.zeros(0).long()
    if problem.levels is None:
        matrix, reflection = problem.matrix(setting), problem.surface(setting)
        errors = errors_of(precoder, combiner, matrix, weight, noise_power)
        modes = modes_of(matrix, precoder, noise_power) if problem.counts_modes else modes
        reflection, spent = reflection.expand(tiles, *reflection.shape), setting.new_zeros(tiles, 0)
    else:
        response = problem.respond(setting, precoder)
        errors = errors_through(response, precoder, combiner, weight, noise_power)
        modes = modes_through(response, precoder, noise_power) if problem.counts_modes else modes
        reflection = scaled_reflection(problem.channel, problem.stage(setting), response.gains)
        spent = response.spent
    setting = setting.expand(tiles, *setting.shape)
    return Solution(precoder, combiner, reflection, setting, *errors, modes, (history,), spent)


def _for_full_only(check: Callable[..., None]) -> Callable[..., None]:
    """Adapt a subclass's ``check(channel, tunable)``, which knows nothing of transceivers."""

    def adapted(
        self: Solver, channel: Realisation, tunable: bool, transceiver: Transceiver = FULL
    ) -> None:
        Solver.check(self, channel, tunable, transceiver)
        check(self, channel, tunable)

    return adapted


def _total_error(solution: Solution) -> float:
    return float(solution.sum_error.sum())
