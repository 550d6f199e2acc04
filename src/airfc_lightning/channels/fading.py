"""Rician fading around a line of sight that subclasses describe."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from airfc_lightning.channels.band import Band, Span
from airfc_lightning.channels.realisation import Realisation
from airfc_lightning.channels.source import Channel, Route, check_coefficients, equal_parts
from airfc_lightning.errors import require
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.units import MAX_GAIN_DB, from_db

Node = str | int
"""``"tx"``, ``"rx"`` or a surface's number. Several transmitters are ``"tx1"``, ``"tx2"``…"""
Leg = tuple[tuple[Node, ...], tuple[Node, ...]]
# 95% of an exponential profile's power arrives within this many RMS spreads.
MOST_SPREADS = 3


class FadingChannel(Channel):
    """Each hop is √(K/(1+K)) LoS + √(1/(1+K)) scatter, the scatter as strong as the LoS.

    Args:
        k_db: the Rician factor K; ``-inf`` is Rayleigh and ``inf`` pure line of sight.
        gain_db: scales the power of H, direct path included.
        direct_db: scales the power of the direct path. ``None`` blocks it beside surfaces, and
            means 0 dB where there is no surface.
        subcarriers: F. With more than one, the link is OFDM and all share one surface setting.
        spacing_hz: between two subcarriers.
        delay_spread_s: the RMS spread of each hop's scatter, whose power falls exponentially
            from the line of sight's delay on. At 0 all subcarriers have the same scatter.
        prefix_s: the cyclic prefix; by default a fourteenth of a symbol.
        transmitters: how many devices share the ``n_tx`` antennas equally, or a list of each one's
            antennas. Each is an array of its own, with its own line of sight.
    """

    @cpu_by_default()
    def __init__(
        self,
        n_tx: int,
        n_rx: int,
        elements: int = 100,
        surfaces: int = 1,
        *,
        k_db: float = 10.0,
        gain_db: float = 0.0,
        direct_db: float | None = None,
        seed: int = 0,
        subcarriers: int = 1,
        spacing_hz: float = 30e3,
        delay_spread_s: float = 0.0,
        prefix_s: float | None = None,
        transmitters: int | Sequence[int] = 1,
    ) -> None:
        super().__init__(n_tx, n_rx, elements, surfaces, seed)
        self.tx_sizes = _antennas_of(transmitters, n_tx)
        self.ofdm_band = Band.of(subcarriers, spacing_hz, prefix_s)
        self._delay_spread_s, self._taps = delay_spread_s, _taps(self.ofdm_band, delay_spread_s)
        require(not math.isnan(k_db), "k_db is NaN. Give a level in dB, -inf or inf.")
        require(abs(gain_db) <= MAX_GAIN_DB, f"gain_db={gain_db} must be within ±{MAX_GAIN_DB:g}.")
        require(
            direct_db is None or direct_db <= MAX_GAIN_DB,
            f"direct_db={direct_db} must be at most {MAX_GAIN_DB:g}.",
        )
        los_share, scatter_share = torch.tensor([k_db, -k_db]).double().mul(math.log(10) / 10)
        self._los_amplitude = float(los_share.sigmoid().sqrt())
        self._scatter_amplitude = float(scatter_share.sigmoid().sqrt())
        self.fades = self._scatter_amplitude > 0
        self.gain_db, self.direct_db = gain_db, direct_db
        self._parts: dict[Route, list[tuple[Leg, Tensor, Tensor]]] = {}

    @abstractmethod
    def line_of_sight(self, source: Node, target: Node) -> Tensor:
        """The LoS matrix between two arrays, path loss included: complex ``[target, source]``."""

    @abstractmethod
    def phases_towards(self, surface: int, other: Node, arriving: bool) -> Tensor:
        """The phase that the LoS from or to ``other`` has on each element of ``surface``."""

    def path_delays(self, source: Node, target: Node) -> Tensor:
        """The seconds that the LoS takes between two arrays, ``[target, source]``."""
        return torch.zeros(self.size_of(target), self.size_of(source), dtype=torch.float64)

    def correlate(self, scatter: Tensor, leg: Leg) -> Tensor:
        """Give white scatter its spatial correlation."""
        return scatter

    def size_of(self, node: Node) -> int:
        """The number of antennas or elements of an array."""
        if isinstance(node, int):
            return self.surface_sizes[node]
        if node in ("tx", "rx"):
            return self.n_tx if node == "tx" else self.n_rx
        return self.tx_sizes[self.tx_nodes.index(node)]

    @property
    def tx_nodes(self) -> tuple[str, ...]:
        """The transmitters' arrays, in the order of their antennas."""
        count = len(self.tx_sizes)
        return tuple(f"tx{number + 1}" for number in range(count)) if count > 1 else ("tx",)

    def draw(self, route: Route, index: int, generator: torch.Generator) -> Realisation:
        matrices = []
        for leg, mean, spread in self._parts_of(route):
            matrices.append(torch.addcmul(mean, spread, self._scatter(leg, mean, generator)))
        return Realisation.from_matrices(matrices, _hop_count(route))

    def mean(self, route: Route) -> Realisation:
        means = [mean for _, mean, _ in self._parts_of(route)]
        return Realisation.from_matrices(means, _hop_count(route))

    def aligned_phases(self, route: Route) -> Tensor:
        """Each surface cancels its arrival and departure phases, which maximises the LoS gain."""
        stops = self._stops(route)
        phases = [
            -self._arrival(surface, before) - self.phases_towards(surface, after[0], arriving=False)
            for before, stage, after in zip(stops, route, stops[2:], strict=False)
            for surface in stage
        ]
        return torch.cat(phases).remainder(math.tau).float() if phases else torch.zeros(0)

    def _arrival(self, surface: int, sources: tuple[Node, ...]) -> Tensor:
        """The phase on each element of one array's LoS, or of several transmitters' sum."""
        if len(sources) == 1 or sources != self.tx_nodes:
            return self.phases_towards(surface, sources[0], arriving=True)
        phases = [self.phases_towards(surface, source, arriving=True) for source in sources]
        return torch.exp(1j * torch.stack(phases)).sum(0).angle()

    def _stops(self, route: Route) -> list[tuple[Node, ...]]:
        return [self.tx_nodes, *route, ("rx",)]

    def _scatter(self, leg: Leg, like: Tensor, generator: torch.Generator) -> Tensor:
        taps = self._taps.shape[1:] if self.ofdm_band.is_wide else ()
        white = torch.randn(*taps, *like.shape[-2:], dtype=like.dtype, generator=generator)
        scatter = self.correlate(white, leg)
        return torch.tensordot(self._taps, scatter, 1) if taps else scatter

    def _parts_of(self, route: Route) -> list[tuple[Leg, Tensor, Tensor]]:
        """Each matrix's leg, mean and scatter amplitude; computed once, as geometry stays."""
        if route not in self._parts:
            # The gain is spread over the hops so that none of them leaves float32's range.
            legs = [(leg, self.gain_db / (len(route) + 1)) for leg in pairwise(self._stops(route))]
            legs = legs[: _hop_count(route)]
            if self.direct_db is not None or not route:
                legs.append(((self.tx_nodes, ("rx",)), self.gain_db + (self.direct_db or 0.0)))
            entries = sum(
                sum(map(self.size_of, sources)) * sum(map(self.size_of, targets))
                for (sources, targets), _ in legs
            )
            if (band := self.ofdm_band).is_wide:
                entries *= max(self._taps.shape)
            check_coefficients(entries)
            if band.is_wide:
                spans = [self._span(leg) for leg, _ in legs]
                band.warn_if_uncovered([spans[: _hop_count(route)], spans[_hop_count(route) :]])
            self._parts[route] = [self._part(leg, gain_db) for leg, gain_db in legs]
        return self._parts[route]

    def _part(self, leg: Leg, gain_db: float) -> tuple[Leg, Tensor, Tensor]:
        los = _along(leg, self.line_of_sight) * from_db(gain_db) ** 0.5
        mean, spread = self._los_amplitude * los, self._scatter_amplitude * los.abs()
        if self.ofdm_band.is_wide:
            turns = self.ofdm_band.turns(_along(leg, self.path_delays))
            mean, spread = mean * turns, spread * turns
        return leg, mean.to(torch.complex64), spread.to(torch.complex64)

    def _span(self, leg: Leg) -> Span:
        delays, echoes = _along(leg, self.path_delays), MOST_SPREADS * self._delay_spread_s
        return float(delays.min()), float(delays.max()) + echoes * self.fades


def _taps(band: Band, delay_spread_s: float) -> Tensor:
    """From independent taps of unit power to the scatter on each subcarrier, ``[F, taps]``."""
    delays = band.tap_delays(delay_spread_s)
    check_coefficients(band.subcarriers * len(delays))
    powers = (-delays / (delay_spread_s or 1)).softmax(0)
    return (band.turns(delays) * powers.sqrt()).to(torch.complex64)


def _along(leg: Leg, between: Callable[[Node, Node], Tensor]) -> Tensor:
    """One matrix for a leg, from one for each pair of its arrays."""
    sources, targets = leg
    rows = [torch.cat([between(source, target) for source in sources], 1) for target in targets]
    return torch.cat(rows)


def _antennas_of(transmitters: int | Sequence[int], n_tx: int) -> tuple[int, ...]:
    if not isinstance(transmitters, Sequence):
        return equal_parts(transmitters, {"transmit antennas": n_tx})[0]
    require(
        all(type(own) is int and own >= 1 for own in transmitters) and sum(transmitters) == n_tx,
        f"transmitters={list(transmitters)} must list each device's antennas, {n_tx} in all.",
    )
    return tuple(transmitters)


def _hop_count(route: Route) -> int:
    return len(route) + 1 if route else 0
