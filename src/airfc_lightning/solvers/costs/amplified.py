"""The cost of a link whose stages amplify. Their budgets tie H to F1, so F1 has no closed form."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.layers.energy import energies
from airfc_lightning.physical.amplification import Amplified, scaled_stage
from airfc_lightning.physical.response import Response
from airfc_lightning.solvers.costs.by_transceiver import cost_class
from airfc_lightning.solvers.descent import descend
from airfc_lightning.solvers.problem import Problem
from airfc_lightning.solvers.scoring import errors_of
from airfc_lightning.solvers.transceiver import mmse_combiner
from airfc_lightning.surfaces.stages import Stage
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.units import RANK_TOLERANCE

# A mode without power has no gradient, so a first precoder gives each a little.
DRY_AMPLITUDE = 0.05


class AmplifiedCost:
    """The objective as a function of the setting and of F1, at the best F2 of the problem's kind.

    F1 and F2 are a solver's: the hardware's times R^½ and Q^½.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.floor = RANK_TOLERANCE * float(energies(problem.weight).sum())
        _, n_out, n_in = problem.weight.shape
        self._first_hop = problem.channel.matrices[0]
        self._precoder_shape = self._first_hop.shape[1], n_in
        # A full matrix absorbs the roots. The copies are never inference tensors.
        inputs, outputs = problem.weighting.inputs, problem.weighting.outputs
        is_free = problem.transceiver.mixes
        self._inputs = None if is_free or not inputs else [root.clone() for root in inputs]
        self._output_root = outputs[0] if outputs else torch.eye(n_out, dtype=torch.complex128)

    def value(self, setting: Tensor, precoder: Tensor) -> Tensor:
        """Differentiable. F2 is optimal, so its own change does not count."""
        problem = self.problem
        response = problem.respond(setting, precoder)
        combiner = self.combiner(response, precoder)
        errors = errors_of(response, precoder, combiner, problem.weight, problem.noise_power)
        return (errors[0] + errors[1]).sum()

    @torch.no_grad()
    def combiner(self, response: Response, precoder: Tensor) -> Tensor:
        """The best F2. The stages' noise counts as more inputs, which should come out as 0."""
        problem, kind = self.problem, self.problem.transceiver
        heard = torch.cat([response.matrix @ precoder, response.noise], -1)
        wanted = functional.pad(problem.weight, (0, response.noise.shape[-1]))
        if kind.mixes:
            return mmse_combiner(heard, wanted, problem.noise_power)
        n_out, n_rx, root = wanted.shape[1], heard.shape[1], self._output_root
        heard, identity = heard[:, :n_out], torch.eye(n_out, dtype=heard.dtype)
        gram = (root.mH @ root) * (heard @ heard.mH + problem.noise_power * identity).mT
        matches = ((root.mH @ wanted) * heard.conj()).sum(-1, keepdim=True)
        # Each antenna's gain, from the kind's free entries.
        free = torch.eye(*kind.shape(n_out, n_rx), dtype=heard.dtype)
        basis = kind.matrix(free, n_out, n_out).diagonal(dim1=-2, dim2=-1)
        gram = basis @ gram @ basis.mT
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        # The slight excess keeps a singular system solvable, in any units.
        diagonal.copy_(torch.where(diagonal.real > 0, diagonal.real * (1 + 1e-12), 1))
        return root @ kind.matrix(torch.linalg.solve(gram, basis @ matches)[..., 0], n_out, n_rx)

    def passive(self, setting: Tensor) -> Problem:
        """A passive problem like this one near ``setting``: constant gains, and white noise."""
        problem = self.problem
        response = cast(Amplified, problem.respond(setting, self._even_precoder()[:1]))
        added = float(energies(response.noise)) / response.noise.shape[-2]
        return replace(
            problem,
            channel=problem.channel.with_gains([1.0, *response.gains[0]]),
            surface=_AtConstantEnergy(problem.surface, problem.channel, setting),
            noise_power=problem.noise_power + added,
            levels=None,
        )

    def first_precoders(self, setting: Tensor) -> list[Tensor]:
        """Those worth starting from at this setting."""
        passive = self.passive(setting)
        matrix, cost = passive.matrix(setting), cost_class(passive)
        precoder = cost(passive).transceiver(matrix)[0]
        if not passive.transceiver.mixes:
            return [self.problem.budget.filled(precoder), self._even_precoder()]
        in_every_mode = cost(replace(passive, noise_power=0.0)).transceiver(matrix)[0]
        return [self.problem.budget.filled(precoder + DRY_AMPLITUDE * in_every_mode)]

    def descend(
        self,
        setting: Tensor,
        precoder: Tensor,
        iterations: int,
        has_converged: Callable[[float], bool],
    ) -> tuple[Tensor, Tensor]:
        """L-BFGS over F1's free entries, and the setting if it is tunable."""
        problem = self.problem
        hardware = precoder @ self._inputs[1] if self._inputs else precoder
        entries = problem.transceiver.entries(hardware).resolve_conj()
        easing = _easing(self._first_hop) if problem.transceiver.mixes else None
        if easing is not None:
            entries = torch.linalg.solve(easing, entries)
        pairs = torch.view_as_real(entries).flatten(1)
        # At this length, a step in F1 matters about as much as the same step in the phases.
        pairs = functional.normalize(pairs, eps=1e-300) * math.sqrt(len(setting) / len(pairs))
        count = setting.numel() if problem.tunable else 0

        def own_setting(point: Tensor) -> Tensor:
            return point[:count].view_as(setting) if count else setting

        def unpack(point: Tensor) -> tuple[Tensor, Tensor]:
            free = torch.view_as_complex(point[count:].view(*entries.shape, 2).clone())
            return own_setting(point), self._precoder(free if easing is None else easing @ free)

        def limit(point: Tensor) -> Tensor:
            limited = problem.surface.limit(own_setting(point))
            return torch.cat([limited.flatten()[:count], point[count:]])

        @torch.enable_grad()
        def value_and_gradient(point: Tensor) -> tuple[float, Tensor]:
            value = self.value(*unpack(point.requires_grad_()))
            return value.item(), torch.autograd.grad(value, point)[0]

        start = torch.cat([setting.flatten()[:count], pairs.flatten()])
        found = descend(value_and_gradient, start, limit, iterations, has_converged, len(setting))
        return unpack(found)

    def _even_precoder(self) -> Tensor:
        shape = self.problem.transceiver.entries(torch.empty(self._precoder_shape)).shape
        is_free = self.problem.transceiver.mixes
        entries = torch.eye(*shape) if is_free else torch.ones(shape)
        return self._precoder(entries.to(torch.complex128).expand(len(self.problem.weight), *shape))

    def _precoder(self, entries: Tensor) -> Tensor:
        matrix = self.problem.transceiver.matrix(entries, *self._precoder_shape)
        return self.problem.budget.filled(matrix @ self._inputs[0] if self._inputs else matrix)


def _easing(hop: Tensor) -> Tensor:
    """Shortens F1's steps along the first hop's strong modes, which drain the stage's budget."""
    powers, vectors = torch.linalg.eigh(hop.mH @ hop)
    if powers[-1] <= 0:
        return vectors
    typical = powers[powers > 100 * RANK_TOLERANCE * powers[-1]].median()
    return vectors * (2 / (1 + powers.clamp(min=0) / typical)).sqrt()


class _AtConstantEnergy(Surface):
    """Holds each stage's ‖Θ‖² where it was, so that a passive search gets no gain for free."""

    def __init__(self, surface: Surface, channel: Realisation, setting: Tensor) -> None:
        super().__init__()
        self.surface, self.channel = surface, channel
        stage = surface.stage(surface(setting))
        self.kind, self.held = type(stage), self._energies(stage)

    def forward(self, setting: Tensor) -> Tensor:
        stage = self.surface.stage(self.surface(setting))
        return scaled_stage(self.channel, stage, (self.held / self._energies(stage)).sqrt()).values

    def stage(self, reflection: Tensor) -> Stage:
        return self.kind(reflection)

    def limit(self, setting: Tensor) -> Tensor:
        return self.surface.limit(setting)

    def _energies(self, stage: Stage) -> Tensor:
        return torch.stack([own.energy() for own in self.channel.stages(stage)]).clamp(min=1e-150)
