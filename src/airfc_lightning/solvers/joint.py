"""Our solver: the best transceiver for each H, and L-BFGS over the surface."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.compat.subclasses import overrides
from airfc_lightning.errors import require
from airfc_lightning.link.transceivers import FULL, Transceiver
from airfc_lightning.solvers.costs.amplified import AmplifiedCost
from airfc_lightning.solvers.costs.by_transceiver import cost_class
from airfc_lightning.solvers.costs.cost import Cost
from airfc_lightning.solvers.costs.full import ReducedCost
from airfc_lightning.solvers.costs.single_precision import ROUNDING, SinglePrecisionCost
from airfc_lightning.solvers.problem import History, Problem
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.surfaces.surface import Surface

SHORTEST_WINDOW = 10


@dataclass(frozen=True, kw_only=True)
class JointSolver(Solver):
    """The default solver, which searches the surface with the best F1 and F2 for each H.

    It minimises log f(H(v)) by L-BFGS, where f is the objective at the best precoder and combiner.
    It needs only a differentiable H, so it serves every simulated medium and element model.

    Args:
        tolerance: it stops when the mean relative decrease over the last third of its iterations
            is below this. A single slow step, as on a plateau, does not stop it.
        max_iterations: the most iterations of one search.
        restarts: how many settings of the surface to start from. The best result is kept.

    Example:
        >>> quick = JointSolver(max_iterations=5)
        >>> solve(torch.eye(4), RicianChannel(4, 4, elements=16), solver=quick).histories[0].stop
        'max_iterations'
    """

    tolerance: float = 2e-4

    def check(self, channel: Realisation, tunable: bool, transceiver: Transceiver = FULL) -> None:
        # A subclass with its own search may know only full matrices.
        if overrides(self, "search"):
            super().check(channel, tunable, transceiver)

    @property
    def pools_slots(self) -> bool:
        return not overrides(self, "search")

    @property
    def separates_transmitters(self) -> bool:
        return not overrides(self, "search")

    def needs(self, tunable: bool) -> Capability:
        return Capability.NOTHING

    def check_surface(self, surface: Surface, setting: Tensor, tunable: bool) -> None:
        super().check_surface(surface, setting, tunable)
        require(
            not (tunable and surface.moves) or surface.is_elementwise(surface(setting)),
            f"{type(surface).__name__} joins its elements, and solvers round only single ones. "
            "Leave its moves empty, and round in its forward.",
        )

    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        if problem.levels is not None:
            return self._search_amplified(AmplifiedCost(problem), setting, history)
        cost = cost_class(problem)(problem)
        has_slope = cost.has_slope and bool(problem.weight.any())
        if problem.tunable and has_slope and self.max_iterations > 0:
            setting = self._best_setting(cost, setting, history)
        return *cost.transceiver(problem.matrix(setting)), setting

    def best_setting(self, problem: Problem) -> Tensor:
        first, *others = problem.starts
        kind = cost_class(problem)
        is_plain = problem.tunable and problem.levels is None and issubclass(kind, ReducedCost)
        is_one_search = not (
            others or problem.surface.moves or overrides(self, "search", "__call__")
        )
        if not (is_plain and is_one_search):
            return super().best_setting(problem)
        if not (self.max_iterations and problem.noise_power and problem.weight.any()):
            return first
        is_rough = self.tolerance > ROUNDING and SinglePrecisionCost.suits(problem, first)
        cost = SinglePrecisionCost(problem) if is_rough else kind(problem)
        return self._best_setting(cost, first, History())

    def _search_amplified(
        self, cost: AmplifiedCost, first: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        problem, settings = cost.problem, [first]
        if problem.tunable and first is not problem.warm_start:
            settings.append(self.search(cost.passive(first), first, History())[2])
        starts = [(own, precoder) for own in settings for precoder in cost.first_precoders(own)]
        setting, precoder = min(starts, key=lambda start: float(cost.value(*start)))
        costs = [float(cost.value(setting, precoder))]
        history.record(costs[0])
        history.stop = "converged"

        def has_converged(value: float) -> bool:
            costs.append(value)
            history.record(value)
            return value <= cost.floor or self._has_stalled(costs)

        if costs[0] > cost.floor and self.max_iterations > 0:
            setting, precoder = cost.descend(setting, precoder, self.max_iterations, has_converged)
        if len(costs) > self.max_iterations:
            history.stop = "max_iterations"
        return precoder, cost.combiner(problem.respond(setting, precoder), precoder), setting

    def _has_stalled(self, costs: list[float], slack: float = 0.0) -> bool:
        window = max(SHORTEST_WINDOW, len(costs) // 3)
        decrease = costs[-1 - window] - costs[-1] if len(costs) > window else math.inf
        return decrease <= self.tolerance * window * (costs[-1] + slack)

    def _best_setting(self, cost: Cost, first: Tensor, history: History) -> Tensor:
        first_cost = cost.value(cost.problem.matrix(first))
        history.record(first_cost)
        history.stop = "converged"
        if first_cost <= cost.floor:
            return first
        start, spent = self._warm_up(cost, first, lambda: history.record(first_cost))
        iterations = self.max_iterations - spent
        costs: list[float] = []

        def has_converged(value: float) -> bool:
            costs.append(value)
            history.record(min(value, first_cost))
            return value <= cost.floor or self._has_stalled(costs, cost.slack)

        found = cost.descend(start, iterations, has_converged)
        if len(costs) >= iterations:
            history.stop = "max_iterations"
        # A warm-up may leave nothing to descend.
        last_cost = costs[-1] if costs else cost.value(cost.problem.matrix(found))
        return found if last_cost < first_cost or (costs and last_cost == first_cost) else first

    def _warm_up(self, cost: Cost, start: Tensor, record: Callable[[], None]) -> tuple[Tensor, int]:
        """A better start, and the iterations that count against the limit: at most half."""
        if start is cost.problem.warm_start:
            return start, 0
        stages = cost.warm_ups(cost.problem.matrix(start))
        wanted, spent = sum(length for _, length in stages), 0
        allowed = min(wanted, self.max_iterations // 2)
        for easier, length in stages:

            def is_exact(value: float, floor: float = easier.floor) -> bool:
                nonlocal spent
                if cost.counts_warm_up:
                    spent += 1
                    record()
                return value <= floor

            # SciPy takes one step even if it is allowed none.
            if (iterations := length * allowed // wanted) or not cost.counts_warm_up:
                start = easier.descend(start, iterations, is_exact)
        return start, spent
