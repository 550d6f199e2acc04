"""What a solver is asked, and what it answers."""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.errors import require
from airfc_lightning.layers.precision import widen
from airfc_lightning.link.budget import PowerBudget
from airfc_lightning.link.transceivers import FULL, Transceiver
from airfc_lightning.physical.amplification import Levels, driven
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import ProductOfHops, Response
from airfc_lightning.physical.slots import ONE_SLOT, Slots
from airfc_lightning.solvers.objectives import Weighting
from airfc_lightning.surfaces.stages import Stage
from airfc_lightning.surfaces.surface import Surface

_NO_STAGES = torch.zeros(0, 0, dtype=torch.float64)
_NO_LIMIT = torch.zeros(0, dtype=torch.float64)


@dataclass(frozen=True)
class Problem:
    """Minimise Σ ‖F2 H F1 − W‖² + σ²‖F2‖² over tiles that share one surface, each ‖F1‖² ≤ P.

    Attributes:
        weight: W, complex128 ``[tiles, n_out, n_in]``.
        channel: in complex128.
        starts: float64 settings of the surface to search from.
        tunable: whether the setting may change.
        power: P, linear, of all the slots together.
        noise_power: σ², linear; may be 0.
        warm_start: the one of ``starts`` that is already good, if any.
        transceiver: the form of the hardware's precoder and combiner.
        weighting: what made ``weight`` the target Q^½ W R^½. A solver's F1 and F2 are the
            hardware's times R^½ and Q^½, which matters only if their form is not free.
        levels: if the stages amplify, their budget and noise. H and the noise then depend on F1.
        counts_modes: if not, the solution's ``modes`` is empty, which saves an SVD for each tile.
        response_to: the medium's response, as it is known.
        is_product_of_hops: whether that is ``channel.matrix``, which allows shortcuts.
        slots: the subcarriers and uses of one tile. With several, H stands for their blocks.
    """

    weight: Tensor
    channel: Realisation
    surface: Surface
    starts: Sequence[Tensor]
    tunable: bool
    power: float
    noise_power: float
    warm_start: Tensor | None = None
    transceiver: Transceiver = FULL
    weighting: Weighting = field(default_factory=Weighting)
    levels: Levels | None = None
    counts_modes: bool = True
    response_to: Callable[[Realisation, Stage], Response] = ProductOfHops
    is_product_of_hops: bool = True
    slots: Slots = ONE_SLOT

    def stage(self, setting: Tensor) -> Stage:
        """What the surfaces do at a setting, before any scaling to a budget."""
        return self.surface.stage(self.surface(setting))

    @classmethod
    def on(
        cls,
        medium: SimulatedMedium,
        weight: Tensor,
        power: float,
        noise_power: float,
        weighting: Weighting,
        levels: Levels | None = None,
        uses: int = 1,
        **fields: Any,
    ) -> Self:
        """The problem on the medium's estimate; ``levels`` are by default the surface's own.

        Args:
            power: of one channel use.
        """
        slots = Slots(medium.ofdm_band, uses)
        return cls(
            weight=weighting.target(weight),
            channel=medium.estimate.map(widen),
            surface=copy.deepcopy(medium.surface).cpu().double(),
            power=power * slots.count,
            slots=slots,
            noise_power=noise_power,
            weighting=weighting,
            levels=levels or Levels.of(medium.surface, power, noise_power),
            response_to=lambda channel, stage: medium.respond(True, stage, channel),
            is_product_of_hops=Capability.PRODUCT_OF_HOPS in medium.offered_capabilities,
            **fields,
        )

    @property
    def budget(self) -> PowerBudget:
        """The constraint on each tile's F1."""
        return self.transceiver.budget(self.power)

    def matrix(self, setting: Tensor) -> Tensor:
        """H of passive stages for a setting; differentiable."""
        return self.response_to(self.channel, self.stage(setting)).matrix

    def respond(self, setting: Tensor, precoder: Tensor) -> Response:
        """H, and the noise of any amplifying stages, for each tile's F1; differentiable."""
        unscaled = self.response_to(self.channel, self.stage(setting))
        return driven(unscaled, self.levels, lambda: precoder @ precoder.mH)

    def linearised(
        self, reflection: Tensor, pull_back: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """H, and the map from a gradient in H to the one in ``reflection``.

        Args:
            pull_back: to use in place of ``channel.pull_back``, where that applies.
        """
        if self.is_product_of_hops and self.surface.is_elementwise(reflection):
            pull_back = pull_back or self.channel.pull_back
            return self.channel.matrix(reflection), lambda slope: pull_back(slope, reflection)
        with torch.enable_grad():
            leaf = reflection.detach().requires_grad_()
            matrix = self.response_to(self.channel, self.surface.stage(leaf)).matrix
        require(
            matrix.requires_grad,
            "The medium's H has no gradient in v, so its surface cannot be searched. Compute H "
            "with PyTorch's functions, or keep the surface fixed.",
        )
        return matrix.detach(), lambda slope: torch.autograd.grad(matrix, leaf, slope)[0]


@dataclass
class History:
    """A search's progress: the objective after each iteration, when, and why it stopped."""

    costs: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    stop: str = "closed form"
    started: float = field(default_factory=time.perf_counter, repr=False)

    def record(self, cost: float) -> None:
        """Add an iteration."""
        self.costs.append(cost)
        self.seconds.append(time.perf_counter() - self.started)


@dataclass(frozen=True)
class Solution:
    """Settings for the hardware, in the caller's units, and the errors that they leave.

    The leading axis S counts realisations in the result of ``solve``, and tiles in a solver's.

    Attributes:
        precoder: F1, complex ``[S, n_tx, n_in]``. With subcarriers or uses, row k·n_tx + t is
            antenna t in slot k = use·F + subcarrier.
        combiner: F2, complex ``[S, n_out, n_rx]``, with its columns in that order too.
        reflection: v, complex ``[S, M]``, with any amplifiers' gains in it; for connected
            elements, Θ's blocks ``[S, M/g, g, g]``.
        setting: the surface's own parameters, ``[S, M, ...]``; a warm start for another solve.
        weight_error: ‖F2 H F1 − W‖², ``[S]``.
        noise_error: σ²‖F2‖², plus what F2 passes of the stages' noise, ``[S]``.
        modes: how many modes of F2 H F1 carry more signal than noise, ``[S]``.
        histories: one for each search. Its ``costs`` and ``seconds`` list the objective and the
            time after each iteration, and its ``stop`` says why it ended.
        stage_power: what each amplifying stage radiates, ``[S, stages]``; empty if passive.
        shannon_limit: the least ``sum_error`` of any scheme on the true H at this setting, ``[S]``.
            Only ``solve`` gives it; empty for a weighted objective or amplifying stages.
        transmitter_power: what each of several transmitters radiates in a channel use, ``[S, K]``;
            empty for one.

    Example:
        >>> solution = solve(torch.ones(2, 3), RicianChannel(5, 4, elements=16), realisations=2)
        >>> solution.precoder.shape, solution.combiner.shape, solution.sum_error.shape
        (torch.Size([2, 5, 3]), torch.Size([2, 2, 4]), torch.Size([2]))
    """

    precoder: Tensor
    combiner: Tensor
    reflection: Tensor
    setting: Tensor
    weight_error: Tensor
    noise_error: Tensor
    modes: Tensor
    histories: tuple[History, ...]
    stage_power: Tensor = _NO_STAGES
    shannon_limit: Tensor = _NO_LIMIT
    transmitter_power: Tensor = _NO_STAGES

    @property
    def sum_error(self) -> Tensor:
        """The paper's objective, ``[S]``."""
        return self.weight_error + self.noise_error
