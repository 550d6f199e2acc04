"""Simulated media: a channel and a surface, joined along a route."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from typing import Self

import torch
from torch import Tensor, nn

from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.source import Channel, Route
from airfc_lightning.errors import require
from airfc_lightning.physical.amplification import Levels, Response, respond
from airfc_lightning.physical.impairments import Hardware, Impairment
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.pilots import Sounding, sounding_for
from airfc_lightning.seeding import stream
from airfc_lightning.surfaces.elements import UnitSurface
from airfc_lightning.surfaces.stages import Stage
from airfc_lightning.surfaces.surface import Surface

_KEPT = "_kept_matrix"


class SimulatedMedium(Medium):
    """Signals cross the true channel, while :meth:`matrix` and :meth:`predict` use the estimate.

    Args:
        channel: draws the realisations.
        surface: the element model; unit modulus by default.
        impairments: what sets the truth apart from the estimate.

    Attributes:
        setting: the surface's parameters. They start at random phases if the surface is tunable,
            and come from the geometry if not.
    """

    _sounding: Sounding | None = None

    def __init__(
        self,
        channel: Channel,
        surface: Surface | None = None,
        impairments: Sequence[Impairment] = (),
    ) -> None:
        super().__init__(channel.n_tx, channel.n_rx)
        self.channel, self.noise_db = channel, channel.noise_db
        self.surface = UnitSurface() if surface is None else surface
        self.route = self.plan_route(len(channel.surface_sizes))
        if self.route:
            self.surface = self.surface.mounted(channel.surface_sizes)
        require(
            bool(self.route) or not self.surface.amplifies,
            "A medium without a surface has nothing that could amplify. Use ris=unit with it.",
        )
        self.impairments = [impairment for impairment in impairments if impairment.active]
        for impairment in self.impairments:
            impairment.check(channel, self.route)
        self.tunable = self.surface.tunable and bool(self.route)
        self.true_channel = _ComplexBuffers()
        self.known_channel = _ComplexBuffers() if self.impairments else None
        self.redraw(0)
        self.hardware = self._build_hardware() if self.impairments else None
        phases = self.random_phases() if self.tunable else channel.aligned_phases(self.route)
        self.setting = nn.Parameter(self.surface.setting_for(phases), requires_grad=self.tunable)
        # Pilots cross the hardware and the setting, so they come last.
        if sounding := sounding_for(self, self.impairments):
            self._sounding, self.pilot_uses = sounding, sounding.uses
            self.redraw(0)

    @staticmethod
    @abstractmethod
    def plan_route(surfaces: int) -> Route:
        """The order in which a signal meets the surfaces."""

    @property
    def truth(self) -> Realisation:
        """The realisation that signals cross."""
        return Realisation.from_matrices(self.true_channel.read(), self._hop_count)

    @property
    def estimate(self) -> Realisation:
        """The realisation as training and solvers know it."""
        held = self.true_channel if self.known_channel is None else self.known_channel
        return Realisation.from_matrices(held.read(), self._hop_count)

    def copy(self) -> Self:
        """A medium with its own setting and realisation; channel sources have no state to copy."""
        return deepcopy(self, {id(self.channel): self.channel})

    @property
    def is_linear(self) -> bool:
        """Whether H says all: a subclass may do anything in a ``forward`` of its own."""
        kind = type(self)
        return kind.forward is SimulatedMedium.forward and kind.predict is SimulatedMedium.predict

    def reflection(self) -> Tensor:
        """v ``[M]``, or Θ's blocks, as asked for: outside training, within what hardware can do.

        An active stage scales this to its budget, which only a link can know.
        """
        return self.surface(self.setting if self.training else self.surface.limit(self.setting))

    def stage(self) -> Stage:
        """:meth:`reflection` as a linear map."""
        return self.surface.stage(self.reflection())

    def true_stage(self) -> Stage:
        """What the hardware makes of :meth:`stage`."""
        stage = self.stage()
        return stage if self.hardware is None else stage.spoiled(self.hardware.read()[0])

    def feedback_gains(self) -> Sequence[Tensor | float]:
        """The mismatch of the chains on the way back: at the receiver, and at the transmitter."""
        return (1.0, 1.0) if self.hardware is None else self.hardware.read()[1:]

    @property
    def amplifies(self) -> bool:
        """Whether the stages add noise and have budgets; see :meth:`respond`."""
        return self.surface.amplifies

    def respond(
        self, moments: Tensor, levels: Levels, is_known: bool, gains: Tensor | None = None
    ) -> Response:
        """H and the noise of amplifying stages, as they are known or as they truly are."""
        channel = self.estimate if is_known else self.truth
        stages = channel.stages(self.stage() if is_known else self.true_stage())
        return respond(channel, stages, moments, levels, gains)

    @property
    def stage_sizes(self) -> tuple[int, ...]:
        """The elements that a signal meets at each reflection."""
        return tuple(self.channel.elements_on((stage,)) for stage in self.route)

    @property
    def probed_sizes(self) -> tuple[int, ...]:
        return self.stage_sizes

    def probed_phases(self) -> Tensor:
        if self.setting.ndim == 1:
            return self.setting
        ones = self.setting.new_ones(len(self.setting))
        direction = self.surface.setting_for(ones) - self.surface.setting_for(0 * ones)
        return (self.setting * direction).sum(-1)

    def check_probing(self) -> None:
        surface, phases = self.surface, torch.linspace(0.1, 6.0, len(self.setting))
        plain, turned = (surface(surface.setting_for(phases + own)) for own in (0, math.pi / 2))
        require(
            plain.ndim == 1
            and not self.amplifies
            and torch.allclose(turned, 1j * plain, atol=1e-4),
            "Without channel knowledge the phases are learnt by probing, which needs single "
            "passive elements that turn by 90° at the same amplitude. This "
            f"{type(surface).__name__} has none: set ris.tunable=false, or use ris=unit or two "
            "bits or more.",
        )
        require(self.is_linear, "Probing needs a medium that is linear in v. Use ris=fixed.")

    def send_turned(self, signal: Tensor, turns: Tensor) -> Tensor:
        # Each row has a reflection of its own, and an element that is not turned stays as it is.
        truth, factors = self.truth, torch.complex(1 - turns.abs(), turns)
        wave = signal @ truth.hops[0].mT
        for stage, hop in zip(
            truth.stages(self.true_stage().values * factors), truth.hops[1:], strict=True
        ):
            wave = (wave * stage.values) @ hop.mT
        return wave if truth.direct is None else wave + signal @ truth.direct.mT

    def random_phases(self, *name: int | str) -> Tensor:
        """Uniform phases ``[M]`` from the stream ``name`` of the channel's seed."""
        generator = stream(self.channel.seed, "phases", *name)
        return math.tau * torch.rand(self.channel.elements_on(self.route), generator=generator)

    def forward(self, signal: Tensor) -> Tensor:
        return self._carry(signal, reverse=False)

    def reverse(self, signal: Tensor) -> Tensor:
        if self.hardware is None:
            return self._carry(signal, reverse=True)
        _, at_rx, at_tx = self.hardware.read()
        return self._carry(signal * at_rx, reverse=True) * at_tx

    def _carry(self, signal: Tensor, reverse: bool) -> Tensor:
        if (kept := self._buffers.get(_KEPT)) is None:
            return self.truth.carry(signal, self.true_stage(), reverse)
        matrix = torch.view_as_complex(kept)
        return signal @ (matrix if reverse else matrix.mT)

    @torch.no_grad()
    def keep_matrix(self) -> None:
        """Send through one stored H, which only :meth:`advance` renews.

        It is for a loop that leaves the surface and all else alone, until :meth:`forget_matrix`.
        """
        pairs = torch.view_as_real(self.true_matrix())
        if (kept := self._buffers.get(_KEPT)) is None:
            self.register_buffer(_KEPT, pairs.clone(), persistent=False)
        else:
            kept.copy_(pairs)

    def forget_matrix(self) -> None:
        """Send over the hops again."""
        if _KEPT in self._buffers:
            delattr(self, _KEPT)

    def matrix(self) -> Tensor:
        return self.estimate.matrix(self.stage())

    def true_matrix(self) -> Tensor:
        """The H that signals really cross. It is for reports: no design may use it."""
        return self.truth.matrix(self.true_stage())

    def predict(self, signal: Tensor) -> Tensor:
        return self.estimate.carry(signal, self.stage())

    def excess(self) -> Tensor | float:
        return self.surface.excess(self.setting)

    def advance(self, batch: int, coherence: int | None = None, phase: str = "train") -> bool:
        redrawn = False
        if coherence is not None and batch % coherence == 0:
            self.redraw(batch // coherence, phase)
            redrawn = True
        if self.impairments:
            truth = self.truth.map(Tensor.cpu)
            for impairment in self.impairments:
                generator = self._stream(impairment, "ageing", phase, batch)
                truth = impairment.age(truth, self.channel, self.route, generator)
            self.true_channel.write(truth.matrices)
        if (redrawn or self.impairments) and _KEPT in self._buffers:
            self.keep_matrix()
        return redrawn

    def redraw(self, index: int, phase: str = "train") -> None:
        """Switch to realisation number ``index`` of the sequence called ``phase``."""
        generator = stream(self.channel.seed, "scatter", phase, index)
        known = truth = self.channel.draw(self.route, index, generator)
        self._hop_count = len(truth.hops)
        self.true_channel.write(truth.matrices)
        if self._sounding is not None:
            generator = stream(self.channel.seed, "pilots", phase, index)
            known = self._sounding.estimate(self, truth, generator)
        if self.known_channel is not None:
            for impairment in self.impairments:
                generator = self._stream(impairment, "estimate", phase, index)
                known = impairment.estimate(known, generator)
            self.known_channel.write(known.matrices)

    def _build_hardware(self) -> "_ComplexBuffers":
        sizes = (self.channel.elements_on(self.route), self.n_rx, self.n_tx)
        hardware = Hardware(*(torch.ones(size, dtype=torch.complex64) for size in sizes))
        for impairment in self.impairments:
            hardware = impairment.build(hardware, self._stream(impairment, "hardware"))
        held = _ComplexBuffers()
        held.write([hardware.elements, hardware.feedback_rx, hardware.feedback_tx])
        return held

    def _stream(self, impairment: Impairment, *name: int | str) -> torch.Generator:
        return stream(self.channel.seed, type(impairment).__name__, *name)


class ParallelMedium(SimulatedMedium):
    """The paper's medium: one reflection off all surfaces at once, H = H2 diag(v) H1 (+ Hd)."""

    @staticmethod
    def plan_route(surfaces: int) -> Route:
        return (tuple(range(surfaces)),)


class CascadeMedium(SimulatedMedium):
    """Multi-hop: the signal bounces over the surfaces in turn."""

    @staticmethod
    def plan_route(surfaces: int) -> Route:
        return tuple((surface,) for surface in range(surfaces))


class DirectMedium(SimulatedMedium):
    """Plain MIMO, H = Hd: the baseline without a surface."""

    @staticmethod
    def plan_route(surfaces: int) -> Route:
        return ()


class _ComplexBuffers(nn.Module):
    """A list of complex tensors kept as real buffers, so that ``.to()`` and DDP handle them."""

    def read(self) -> list[Tensor]:
        return [
            torch.view_as_complex(pairs) for pairs in self._buffers.values() if pairs is not None
        ]

    def write(self, tensors: Sequence[Tensor]) -> None:
        for position, tensor in enumerate(tensors):
            pairs, held = (
                torch.view_as_real(tensor.resolve_conj()),
                self._buffers.get(str(position)),
            )
            if held is None:
                self.register_buffer(str(position), torch.empty(pairs.shape).copy_(pairs))
            else:
                # In place, because a stacked sweep holds views of these buffers.
                held.copy_(pairs)
