"""Simulated media: a channel and a surface, joined along a route."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from airfc_lightning.capabilities import Capability, require_capabilities
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.source import Channel, Route
from airfc_lightning.compat.subclasses import own_matrix
from airfc_lightning.errors import require
from airfc_lightning.layers.default_device import built_on_cpu, cpu_by_default
from airfc_lightning.layers.precision import widen
from airfc_lightning.layers.wide import moved
from airfc_lightning.physical.amplification import Amplified, Levels, mean_moments
from airfc_lightning.physical.impairments import ChainStage, Hardware, Impairment
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.pilots import Sounding, pilots_among
from airfc_lightning.physical.response import (
    Given,
    MutualCoupling,
    OverBand,
    ProductOfHops,
    Response,
)
from airfc_lightning.physical.slots import Slots
from airfc_lightning.physical.transmitter_faults import TransmitterFault
from airfc_lightning.seeding import stream
from airfc_lightning.surfaces.elements import UnitSurface
from airfc_lightning.surfaces.stages import Stage
from airfc_lightning.surfaces.surface import Surface

_KEPT = "_kept_matrix"


class SimulatedMedium(Medium):
    """What ``ParallelMedium``, ``CascadeMedium`` and ``DirectMedium`` have in common.

    Signals cross the true channel, while :meth:`matrix` and :meth:`predict` use the estimate.

    Args:
        channel: draws the realisations.
        surface: the element model; ``UnitSurface()`` by default.
        impairments: the ways in which the link falls short of the ideal.

    Attributes:
        setting: the surface's parameters. They start at random phases if the surface is tunable,
            and come from the geometry if not.
        response_class: makes H of a realisation and a setting; a subclass may name its own.
            By default it is the product of the hops, with the mutual coupling if there is a G.
        held_out: how many of a recorded channel's realisations are kept apart from a pool.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, elements=16))
        >>> first = medium.matrix()
        >>> medium.redraw(1)
        >>> torch.equal(medium.matrix(), first)
        False
    """

    response_class: type[Response] = ProductOfHops
    held_out = 0
    _is_coupled = False
    _sounding: Sounding | None = None
    _way_to_probing = "Set ris.tunable=false, or use ris=unit or two bits or more."

    @built_on_cpu
    def __init__(
        self,
        channel: Channel,
        surface: Surface | None = None,
        impairments: Sequence[Impairment] = (),
    ) -> None:
        super().__init__(channel.n_tx, channel.n_rx)
        self.channel, self.noise_db, self.ofdm_band = channel, channel.noise_db, channel.ofdm_band
        self.surface = UnitSurface() if surface is None else surface
        self.route = self.plan_route(len(channel.surface_sizes))
        if self.route:
            self.surface = self.surface.mounted(channel.surface_sizes)
        require(
            bool(self.route) or not self.surface.amplifies,
            "A medium without a surface has nothing that could amplify. Use ris=unit with it.",
        )
        require(
            not (self.ofdm_band.is_wide and self.surface.amplifies),
            "An amplifying surface works on one subcarrier only. Use ris=unit, or one subcarrier.",
        )
        self.impairments = [impairment for impairment in impairments if impairment.active]
        for impairment in self.impairments:
            impairment.check(channel, self.route)
        stages = (own for own in self.impairments if isinstance(own, ChainStage))
        self._chain_stages = sorted(stages, key=lambda stage: stage.place)
        self.transmitter_faults = [
            own for own in self.impairments if isinstance(own, TransmitterFault)
        ]
        self.tunable = self.surface.tunable and bool(self.route)
        self.true_channel = _ComplexBuffers()
        self.known_channel = _ComplexBuffers() if self.impairments else None
        self.redraw(0)
        if self._is_coupled:
            self._take_coupling()
        self.hardware = self._build_hardware() if self.impairments else None
        require(
            not self.surface.is_absent or self.truth.direct is not None,
            "Without its surface this channel carries nothing, as the direct path is blocked. Open "
            "that with channel.direct_db, or take ris=random as the control.",
        )
        is_random = self.tunable or self.surface.fixed_at_random
        phases = self.random_phases() if is_random else channel.aligned_phases(self.route)
        self.setting = nn.Parameter(self.surface.setting_for(phases), requires_grad=self.tunable)
        if self._is_coupled:
            require(
                bool(self.respond(False).matrix.isfinite().all()),
                "I − Θ G has no inverse at this setting, so H is not defined. G must hold the "
                "S-parameters among the elements, which are 0 without coupling.",
            )
        # Pilots cross the hardware and the setting, so they come last.
        if pilots := pilots_among(self.impairments):
            self.require_capabilities(
                "Sending pilots", Capability.STEADY, "Use EstimationError in their place."
            )
            tunable = self.surface if self.tunable else None
            self._sounding = Sounding(pilots, self, self.truth, tunable)
            self.pilot_uses = self._sounding.uses
            self.redraw(0)

    @staticmethod
    @abstractmethod
    def plan_route(surfaces: int) -> Route:
        """The order in which a signal meets the surfaces."""

    @property
    def truth(self) -> Realisation:
        """The realisation that signals cross."""
        return Realisation.from_matrices(
            self.true_channel.read(), self._hop_count, self._is_coupled
        )

    @property
    def estimate(self) -> Realisation:
        """The realisation as training and solvers know it."""
        held = self.true_channel if self.known_channel is None else self.known_channel
        return Realisation.from_matrices(held.read(), self._hop_count, self._is_coupled)

    def copy(self) -> Self:
        """A medium with its own setting and realisation; channel sources have no state to copy."""
        return deepcopy(self, {id(self.channel): self.channel})

    def declared_capabilities(self) -> Capability:
        offered = Capability.KNOWN | Capability.LINEAR | self.response_class.offers
        with torch.no_grad():
            offered |= (
                self.surface.capabilities_at(self.setting) if self.route else Capability.OF_SURFACES
            )
            for capability, holds in (
                (Capability.LINEAR_ENDS, not self._chain_stages),
                (Capability.STEADY, not self.transmitter_faults),
                (Capability.TUNABLE, self.tunable),
                (Capability.ONE_REFLECTION, len(self.route) <= 1),
                (Capability.QUARTER_TURNS, self.tunable and self._turns_by_quarters()),
            ):
                offered |= capability if holds else Capability.NOTHING
        return offered

    @property
    def is_linear(self) -> bool:
        """Whether H says all, so that a layer over this medium can be folded."""
        return Capability.FOLDABLE in self.offered_capabilities

    @property
    def amplifies(self) -> bool:
        """Whether the stages add noise and have budgets."""
        return self.surface.amplifies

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
        return self._as_built(self.stage())

    def respond(
        self, known: bool, stage: Stage | None = None, channel: Realisation | None = None
    ) -> Response:
        """The response as it is known, or as it truly is. Only here is that choice made.

        Args:
            stage: to ask of the surface, in place of its present setting.
            channel: in place of the present realisation; it needs a ``stage``.
        """
        response = self._declared_response(known, stage, channel)
        matrix = own_matrix(self, known, stage, channel)
        if matrix is None:
            return response
        return self._over_band(Given(response.channel, response.stage, matrix), response.stage)

    def respond_back(self, radiated: Tensor, levels: Levels) -> Response:
        """The true way back through amplifying stages, which scale themselves again for it."""
        at_rx, at_tx = (1.0, 1.0) if self.hardware is None else self.hardware.read()[1:]
        back = Amplified(self.respond(False), mean_moments(radiated * at_rx), levels, reverse=True)
        before, after = (torch.as_tensor(own, device=back.matrix.device) for own in (at_rx, at_tx))
        return back.between(before, after.reshape(-1, 1))

    @property
    def stage_sizes(self) -> tuple[int, ...]:
        """The elements that a signal meets at each reflection."""
        return tuple(self.channel.elements_on((stage,)) for stage in self.route)

    probed_sizes = stage_sizes

    def probed_phases(self) -> Tensor:
        if self.setting.ndim == 1:
            return self.setting
        ones = self.setting.new_ones(len(self.setting))
        direction = self.surface.setting_for(ones) - self.surface.setting_for(0 * ones)
        return (self.setting * direction).sum(-1)

    def send_turned(self, signal: Tensor, turns: Tensor) -> Tensor:
        # Each row has a reflection of its own, and an element that is not turned stays as it is.
        turned = self.stage().map(lambda v: v * torch.complex(1 - turns.abs(), turns))
        return (
            self.respond(False, turned).carry(signal.unsqueeze(-2)).reshape(*signal.shape[:-1], -1)
        )

    @cpu_by_default()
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
            return self.respond(False).carry(signal, reverse)
        matrix = torch.view_as_complex(kept)
        return Slots(self.ofdm_band).carry(matrix.mT if reverse else matrix, signal)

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
        return self._declared_response(True).matrix

    def true_matrix(self) -> Tensor:
        """The H that signals really cross. It is for reports: no design may use it."""
        return self._declared_response(False).matrix

    def predict(self, signal: Tensor) -> Tensor:
        return self.respond(True).carry(signal)

    def excess(self) -> Tensor | float:
        return self.surface.excess(self.setting)

    def advance(self, batch: int, coherence: int | None = None, phase: str = "train") -> bool:
        redrawn = False
        if coherence is not None and batch % coherence == 0:
            self.redraw(batch // coherence, phase)
            redrawn = True
        if self.impairments:
            truth = self.truth.map(Tensor.cpu)
            for impairment, generator in self._streams("ageing", phase, batch):
                with cpu_by_default():
                    truth = impairment.age(truth, self.channel, self.route, generator)
            self.true_channel.write(truth.matrices)
        if (redrawn or self.impairments) and _KEPT in self._buffers:
            self.keep_matrix()
        return redrawn

    @cpu_by_default()
    def redraw(self, index: int, phase: str = "train") -> None:
        """Switch to realisation number ``index`` of the sequence called ``phase``."""
        generator = stream(self.channel.seed, "scatter", phase, index)
        truth = self.channel.draw(self.route, self._recorded(index, phase), generator)
        self.channel.check_drawn(truth, self.route)
        self._hop_count, self._is_coupled = len(truth.hops), truth.coupling is not None
        self.true_channel.write(truth.matrices)
        self._estimate(truth, phase, index)

    @torch.no_grad()
    def estimate_again(self, number: int) -> None:
        """Learn the truth as it is now, after ageing, through the same pilots and errors.

        Each ``number`` has its own pilot noise and estimation error.
        """
        self._estimate(self.truth.map(Tensor.cpu), "again", number)

    def _estimate(self, truth: Realisation, phase: str, index: int) -> None:
        known = truth
        if self._sounding is not None:
            generator = stream(self.channel.seed, "pilots", phase, index)
            respond = partial(self.respond, False, channel=truth.map(widen))
            known = self._sounding.estimate(self, truth, self.stage(), respond, generator)
        if self.known_channel is not None:
            for impairment, generator in self._streams("estimate", phase, index):
                known = impairment.estimate(known, generator)
            self.known_channel.write(known.matrices)

    def hold_out(self, count: int) -> None:
        """Leave all but the first ``count`` recorded realisations to a pool and to validation."""
        is_new, self.held_out = count != self.held_out, count
        if is_new and self._recorded(0, "train") != 0:
            self.redraw(0)

    def _recorded(self, index: int, phase: str) -> int:
        if not self.held_out:
            return index
        # In the file's own order, so that the split does not move with where it is begun.
        numbers = getattr(self.channel, "kept", range(self.channel.recorded or 0))
        order = sorted(range(len(numbers)), key=numbers.__getitem__)
        part = order[self.held_out :] if phase in ("pool", "validation") else order[: self.held_out]
        return part[index % len(part)]

    def redraw_faults(self, number: int) -> None:
        """Switch to hardware number ``number``; a medium is built with number 0."""
        if self.hardware is None:
            return
        self.hardware.write(self._build_hardware(number).read())
        if self._sounding is not None:
            # The same pilots cross the new hardware. The truth may have aged since, and stays.
            truth = self.truth.map(Tensor.clone)
            self.redraw(0)
            self.true_channel.write(truth.matrices)

    @cpu_by_default()
    def has_fading(self) -> bool:
        """Whether realisations differ."""
        draws = (self.channel.draw(self.route, n, stream("fades", n)).matrices for n in range(8))
        first = next(draws)
        return any(not all(map(torch.equal, first, other)) for other in draws)

    @cpu_by_default()
    def has_random_faults(self) -> bool:
        """Whether other hardware would carry a signal differently; feedback does not count."""
        elements = (self._build_hardware(number).read()[0] for number in range(32))
        first = next(elements)
        return any(not torch.equal(first, other) for other in elements)

    @cpu_by_default()
    def _build_hardware(self, number: int = 0) -> "_ComplexBuffers":
        sizes = (self.channel.elements_on(self.route), self.n_rx, self.n_tx)
        hardware = Hardware(*(torch.ones(size, dtype=torch.complex64) for size in sizes))
        for impairment, generator in self._streams(
            "hardware", *([f"draw {number}"] if number else [])
        ):
            hardware = impairment.build(hardware, generator)
        held = _ComplexBuffers()
        held.write([hardware.elements, hardware.feedback_rx, hardware.feedback_tx])
        return held

    def _streams(self, *name: int | str) -> Iterator[tuple[Impairment, torch.Generator]]:
        """Each impairment's stream is named after its class, and numbered from the second on."""
        kinds = [type(impairment).__name__ for impairment in self.impairments]
        for position, (impairment, kind) in enumerate(zip(self.impairments, kinds, strict=True)):
            repeat = kinds[:position].count(kind)
            yield impairment, stream(self.channel.seed, kind, *name, *[repeat][:repeat])

    def _declared_response(
        self, known: bool, stage: Stage | None = None, channel: Realisation | None = None
    ) -> Response:
        if known:
            channel, stage = channel or self.estimate, stage or self.stage()
        else:
            channel = channel or self.truth
            stage = self.true_stage() if stage is None else self._as_built(stage)
        shared = stage.with_last_axis() if self.ofdm_band.is_wide else stage
        return self._over_band(self.response_class(channel, shared), stage)

    def _take_coupling(self) -> None:
        """Respond with the channel's G, or refuse the parts that cannot."""
        if self.response_class is ProductOfHops:
            self.response_class = MutualCoupling
        self._way_to_probing = "Set ris.tunable=false, or train centralized on a calibrated twin."
        way_out = "Set channel.coupling=false to ignore it."
        require(
            not self.response_class.offers & (Capability.LINEAR_IN_V | Capability.PRODUCT_OF_HOPS),
            f"{self.response_class.__name__} is linear in v, so it cannot use G. {way_out}",
        )
        offered = self.surface.capabilities_at(self.surface.setting_for(self.random_phases()))
        user, needs = "Mutual coupling", Capability.PASSIVE
        if self.channel.coupling_may_be_fitted:
            user, needs = "The mutual coupling G of a channel file", Capability.OF_SURFACES
        require_capabilities(user, needs, type(self.surface).__name__, offered, way_out)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        if self._is_coupled and f"{prefix}true_channel.0" in state:
            require(
                f"{prefix}true_channel.{len(self.truth.matrices) - 1}" in state,
                "These weights were saved without mutual coupling, and this channel has a G, which "
                "earlier releases ignored. Set channel.coupling=false to load them.",
            )
        super()._load_from_state_dict(state, prefix, *others)

    def _over_band(self, each: Response, stage: Stage) -> Response:
        return OverBand(each, stage, Slots(self.ofdm_band)) if self.ofdm_band.is_wide else each

    def _as_built(self, stage: Stage) -> Stage:
        if self.hardware is None:
            return stage
        return stage.spoiled(self.hardware.read()[0].to(stage.values.device))

    def _turns_by_quarters(self) -> bool:
        surface, like = self.surface, self.setting
        phases = torch.linspace(0.1, 6.0, sum(self.stage_sizes)).to(like)
        plain, turned = (surface(surface.setting_for(phases + own)) for own in (0, math.pi / 2))
        return like.is_meta or torch.allclose(turned, 1j * plain, atol=1e-4)

    def _refusal_label(self) -> str:
        parts = [self.surface] * bool(self.route) + [*self._chain_stages, *self.transmitter_faults]
        label = " with ".join(type(part).__name__ for part in (self, *parts))
        return label + " under mutual coupling" * self._is_coupled


class ParallelMedium(SimulatedMedium):
    """The paper's medium: one reflection off all surfaces at once, H = H2 diag(v) H1 (+ Hd).

    Args:
        channel: draws the realisations.
        surface: the element model; ``UnitSurface()`` by default.
        impairments: the ways in which the link falls short of the ideal.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 2, elements=16, surfaces=2))
        >>> [tuple(hop.shape) for hop in medium.truth.hops]
        [(16, 4), (2, 16)]
    """

    @staticmethod
    def plan_route(surfaces: int) -> Route:
        return (tuple(range(surfaces)),)


class CascadeMedium(SimulatedMedium):
    """A medium of several hops, in which the signal meets the surfaces in turn.

    Args:
        channel: draws the realisations.
        surface: the element model; ``UnitSurface()`` by default.
        impairments: the ways in which the link falls short of the ideal.

    Example:
        >>> medium = CascadeMedium(RicianChannel(4, 2, elements=16, surfaces=2))
        >>> [tuple(hop.shape) for hop in medium.truth.hops]
        [(8, 4), (8, 8), (2, 8)]
    """

    @staticmethod
    def plan_route(surfaces: int) -> Route:
        return tuple((surface,) for surface in range(surfaces))


class DirectMedium(SimulatedMedium):
    """Plain MIMO without a surface, in which H is the direct path Hd.

    Args:
        channel: draws the realisations.
        surface: is not used, and must not amplify.
        impairments: the ways in which the link falls short of the ideal.

    Example:
        >>> medium = DirectMedium(RicianChannel(4, 2))
        >>> torch.equal(medium.matrix(), medium.truth.direct)
        True
    """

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
                held.copy_(moved(pairs, held.device))


def require_amplifiable(medium: Medium) -> None:
    """Refuse amplifying stages in a medium that is more than its hops."""
    medium.require_capabilities(
        "An amplifying surface",
        Capability.LINEAR | Capability.PRODUCT_OF_HOPS,
        "Use a passive surface with it, or make it a black box (Medium).",
    )


def as_medium(medium: Medium | Channel) -> Medium:
    """A bare channel means the paper's medium."""
    return ParallelMedium(medium) if isinstance(medium, Channel) else medium
