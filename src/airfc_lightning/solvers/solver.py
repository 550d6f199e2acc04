"""What all solvers share: restarts, rounding to discrete phases, and scoring."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from airfc_lightning.capabilities import Capability, require_capabilities
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.compat.subclasses import (
    require_own_matrix_follows,
    solver_needs,
    taking_transceiver,
)
from airfc_lightning.errors import require
from airfc_lightning.link.spreading import slots_on
from airfc_lightning.link.transceivers import FULL, Transceiver, transceiver_named
from airfc_lightning.physical.media import SimulatedMedium, require_amplifiable
from airfc_lightning.solvers.costs.by_transceiver import cost_class
from airfc_lightning.solvers.discrete import round_and_search
from airfc_lightning.solvers.problem import History, Problem, Solution
from airfc_lightning.solvers.scoring import errors_of, modes_of
from airfc_lightning.surfaces.surface import Surface

_WAY_OUT = "Use solver=joint."


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """A method that finds the precoder, the combiner and the surface's setting for a weight.

    Subclass it and define :meth:`search`. Restarts, rounding to discrete phases and the errors are
    then done for you. Give it to ``solve`` or ``convert`` as ``solver=``. Your own solver serves
    the full transceiver and passive elements that reflect one by one, on one subcarrier and use.

    Args:
        tolerance: the relative decrease of the objective below which a search stops.
        max_iterations: the most iterations of one search.
        restarts: how many settings of the surface to start from. The best result is kept.

    Example:
        >>> class ZeroForcing(Solver):
        ...     def search(self, problem, setting, history):
        ...         weight, matrix = problem.weight, problem.matrix(setting)
        ...         precoder = torch.eye(matrix.shape[1], weight.shape[2], dtype=weight.dtype)
        ...         precoder = precoder * problem.power**0.5 / precoder.norm()
        ...         combiner = weight @ torch.linalg.pinv(matrix @ precoder)
        ...         return precoder.expand(len(weight), -1, -1), combiner, setting
        >>> solution = solve(torch.eye(3), RicianChannel(4, 4, elements=16), solver=ZeroForcing())
        >>> solution.weight_error.item() < 1e-9
        True
    """

    tolerance: float = 1e-4
    max_iterations: int = 5000
    restarts: int = 1

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.check = taking_transceiver(cls.check, Solver.check)  # type: ignore[method-assign]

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
            f"transceiver={transceiver.name}. {_WAY_OUT}",
        )

    @property
    def pools_slots(self) -> bool:
        """Whether :meth:`search` knows what to do with several ``problem.slots``."""
        return False

    @property
    def separates_transmitters(self) -> bool:
        """Whether :meth:`search` keeps to the blocks and budgets of several transmitters."""
        return False

    def needs(self, tunable: bool) -> Capability:
        """What this method asks of a medium whose surface it may, or may not, change."""
        return Capability.OF_SURFACES

    def check_surface(self, surface: Surface, setting: Tensor, tunable: bool) -> None:
        """Refuse a surface that lacks what this method :meth:`needs`."""
        needs = solver_needs(self, self.needs(tunable)) & Capability.OF_SURFACES
        offered = surface.capabilities_at(setting)
        require_capabilities(type(self).__name__, needs, type(surface).__name__, offered, _WAY_OUT)

    def check_link(
        self, medium: SimulatedMedium, transceiver: Transceiver = FULL, uses: int = 1
    ) -> None:
        """Refuse a link that this method cannot solve, before any work."""
        require(
            slots_on(medium, uses, transceiver).count == 1 or self.pools_slots,
            f"{type(self).__name__} solves for one subcarrier and one use. {_WAY_OUT}",
        )
        require(
            transceiver.partition is None or self.separates_transmitters,
            f"{type(self).__name__} solves for one transmitter, not for several transmitters. "
            f"{_WAY_OUT}",
        )
        transceiver.check_medium(medium)
        self.check(medium.estimate, medium.tunable, transceiver)
        if medium.route:
            self.check_surface(medium.surface, medium.setting.detach(), medium.tunable)
        needs = self.needs(medium.tunable) & ~Capability.OF_SURFACES
        medium.require_capabilities(type(self).__name__, needs, _WAY_OUT)
        require_own_matrix_follows(medium)
        if medium.amplifies:
            require_amplifiable(medium)

    @abstractmethod
    def search(
        self, problem: Problem, setting: Tensor, history: History
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Search from one start, with continuous phases.

        Args:
            problem: has the ``weight``, complex128 ``[tiles, n_out, n_in]``, whose tiles share the
                surface. Its ``power`` is the limit on each tile's ‖F1‖² and ``noise_power`` is
                σ², both linear. ``problem.matrix(setting)`` gives H, and can be differentiated.
            setting: the surface's setting to start from. Keep it unless ``problem.tunable``.
            history: takes the objective after each iteration, by ``history.record(cost)``.

        Returns:
            F1 ``[tiles, n_tx, n_in]``, F2 ``[tiles, n_out, n_rx]`` and the setting.
        """

    def __call__(self, problem: Problem) -> Solution:
        """The best solution over the problem's starts."""
        solutions = [self._solve_from(problem, start) for start in problem.starts]
        return min(solutions, key=_total_error)

    def best_setting(self, problem: Problem) -> Tensor:
        """Only the surface's setting, for a caller that works out the ends itself."""
        return self(problem).setting[0]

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
        surface, searched = problem.surface, problem.surface.searched()
        if rounds and problem.levels is not None:
            rounded = surface.nearest(smooth.surface(setting))
            precoder, combiner, setting = self.search(
                replace(problem, tunable=False), rounded, history
            )
        elif rounds:
            cost = cost_class(problem)(replace(problem, surface=searched))
            setting = round_and_search(cost, smooth.surface(setting), history)
            setting = setting if searched is surface else surface.nearest(searched(setting))
            precoder, combiner = cost.transceiver(problem.matrix(setting))
        solution = _scored(problem, precoder, combiner, setting, history)
        if rounds and searched is not surface:
            finer = self.search(replace(problem, warm_start=setting), setting, history)
            solution = min(solution, _scored(problem, *finer, history), key=_total_error)
        if not history.costs:
            history.record(_total_error(solution))
        return solution


def _scored(
    problem: Problem, precoder: Tensor, combiner: Tensor, setting: Tensor, history: History
) -> Solution:
    noise_power, tiles = problem.noise_power, len(problem.weight)
    response, stage = problem.respond(setting, precoder), problem.stage(setting)
    errors = errors_of(response, precoder, combiner, problem.weight, noise_power, problem.slots)
    modes = (
        modes_of(response, precoder, noise_power, problem.slots)
        if problem.counts_modes
        else torch.zeros(0)
    )
    reflection = response.with_gains(stage).values.expand(tiles, *stage.values.shape)
    setting, spent = setting.expand(tiles, *setting.shape), response.spent.expand(tiles, -1)
    return Solution(
        precoder, combiner, reflection, setting, *errors, modes.long(), (history,), spent
    )


def _total_error(solution: Solution) -> float:
    return float(solution.sum_error.sum())
