"""A channel from positions in metres and a carrier frequency."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from airfc_lightning.channels.fading import FadingChannel, Leg, Node
from airfc_lightning.errors import require
from airfc_lightning.layers.default_device import cpu_by_default
from airfc_lightning.units import to_db

SPEED_OF_LIGHT = 299_792_458.0
THERMAL_NOISE_PER_HZ = 1.380649e-23 * 290
MIN_CARRIER_HZ = 1e6  # Below it, the number was meant in MHz or GHz.
MAX_CORRELATED_ELEMENTS = 4096

Pose = Sequence[float]


class GeometricChannel(FadingChannel):
    """Isotropic elements half a wavelength apart, with the LoS from exact element distances.

    Two elements d metres apart couple by λ/(4π) · d^(−α/2) · exp(−j2πd/λ), which is Friis's law
    at α = 2 and holds in the arrays' near field too. Powers are in watts, so levels are in dBW.

    Args:
        n_tx: the transmit antennas.
        n_rx: the receive antennas.
        elements: M, the elements of all surfaces together.
        surfaces: L. Each has M/L elements, and the first ones take the remainder.
        tx_pose: ``(x, y, z, azimuth)``: the array's centre in metres, and where its broadside
            points, in degrees from the x axis. Arrays stand upright.
        rx_pose: the same for the receiver.
        surface_poses: the same for each surface; the first ``surfaces`` of them are used.
        carrier_hz: the carrier frequency in hertz, of at least 1 MHz.
        array: ``planar`` fills a near-square grid row by row; ``linear`` is one horizontal row.
        path_loss_exponent: α beyond the first metre.
        correlation: of the scatter at neighbouring elements; it falls exponentially with distance.
        bandwidth_hz: B in hertz, which sets the noise to kT₀BF. With several subcarriers, B is
            their spacing instead.
        noise_figure_db: the receiver's noise figure, in dB.
        k_db: the Rician factor K in dB; ``-inf`` is Rayleigh, and ``inf`` a pure line of sight.
        gain_db: scales the power of H, direct path included, in dB.
        direct_db: scales the power of the direct path, in dB. ``None`` blocks it beside surfaces,
            and means 0 dB where there is no surface.
        seed: fixes the geometry, the scatter and the surface's first setting.
        subcarriers: F. With more than one, the link is OFDM and all share one surface setting.
        spacing_hz: between two subcarriers, in hertz.
        delay_spread_s: the RMS spread of each hop's scatter in seconds. Its power falls
            exponentially with the delay. At 0 all subcarriers have the same scatter.
        prefix_s: the cyclic prefix in seconds; by default a fourteenth of a symbol.
        transmitters: how many devices share the ``n_tx`` antennas equally, or a list of each one's
            antennas. Each is an array of its own, with its own line of sight.
        tx_poses: one for each of the ``transmitters``. By default several stand evenly on a level
            circle round ``tx_pose``, whose radius is a quarter of the way to the receiver.

    Example:
        >>> ends = {"tx_pose": (0, 0, 1.5, 45), "rx_pose": (6, 0, 1.5, 135)}
        >>> room = GeometricChannel(4, 4, **ends, surface_poses=[(3, 3, 2, -90)], carrier_hz=3.5e9)
        >>> round(room.noise_db)  # In dBW.
        -137
    """

    @cpu_by_default()
    def __init__(
        self,
        n_tx: int,
        n_rx: int,
        elements: int = 100,
        surfaces: int = 1,
        *,
        tx_pose: Pose,
        rx_pose: Pose,
        surface_poses: Sequence[Pose],
        carrier_hz: float,
        array: Literal["planar", "linear"] = "planar",
        path_loss_exponent: float = 2.0,
        correlation: float = 0.0,
        bandwidth_hz: float = 1e6,
        noise_figure_db: float = 7.0,
        k_db: float = 10.0,
        gain_db: float = 0.0,
        direct_db: float | None = None,
        seed: int = 0,
        subcarriers: int = 1,
        spacing_hz: float = 30e3,
        delay_spread_s: float = 0.0,
        prefix_s: float | None = None,
        transmitters: int | Sequence[int] = 1,
        tx_poses: Sequence[Pose] | None = None,
    ) -> None:
        super().__init__(
            n_tx,
            n_rx,
            elements,
            surfaces,
            k_db=k_db,
            gain_db=gain_db,
            direct_db=direct_db,
            seed=seed,
            subcarriers=subcarriers,
            spacing_hz=spacing_hz,
            delay_spread_s=delay_spread_s,
            prefix_s=prefix_s,
            transmitters=transmitters,
        )
        require(
            surfaces <= len(surface_poses),
            f"{surfaces} surfaces, but surface_poses places {len(surface_poses)}. Add poses.",
        )
        require(array in ("planar", "linear"), f"array={array} must be planar or linear.")
        require(0 < carrier_hz < math.inf, f"carrier_hz={carrier_hz} must be positive.")
        require(
            carrier_hz >= MIN_CARRIER_HZ,
            f"carrier_hz={carrier_hz:g} is a wavelength of {SPEED_OF_LIGHT / carrier_hz:.3g} m. "
            "The unit is hertz: write 3.5 GHz as 3.5e9.",
        )
        require(0 < bandwidth_hz < math.inf, f"bandwidth_hz={bandwidth_hz} must be positive.")
        require(0 <= noise_figure_db <= 100, f"noise_figure_db={noise_figure_db} must be 0 to 100.")
        require(
            0 <= path_loss_exponent <= 10,
            f"path_loss_exponent={path_loss_exponent} must be 0 to 10.",
        )
        require(0 <= correlation < 1, f"correlation={correlation} must be at least 0 and below 1.")
        require(
            correlation == 0 or max(self.surface_sizes) <= MAX_CORRELATED_ELEMENTS,
            f"Correlated surfaces are limited to {MAX_CORRELATED_ELEMENTS} elements each. "
            "Set correlation to 0.",
        )
        require(
            subcarriers == 1 or subcarriers * spacing_hz < carrier_hz,
            f"{subcarriers} subcarriers at spacing_hz={spacing_hz:g} are wider than the carrier.",
        )
        self.wavelength = SPEED_OF_LIGHT / carrier_hz
        bandwidth_hz = spacing_hz if self.ofdm_band.is_wide else bandwidth_hz
        self.path_loss_exponent, self.bandwidth_hz = path_loss_exponent, bandwidth_hz
        self.noise_db = to_db(THERMAL_NOISE_PER_HZ * bandwidth_hz) + noise_figure_db
        poses: dict[Node, Pose] = {"tx": tx_pose, "rx": rx_pose}
        poses.update(enumerate(surface_poses[:surfaces]))
        for node, pose in poses.items():
            _check_pose(node, pose)
        count = len(self.tx_nodes)
        tx_poses = _on_circle(count, tx_pose, rx_pose) if tx_poses is None else tx_poses
        require(
            count <= len(tx_poses),
            f"{count} transmitters, but tx_poses places {len(tx_poses)}. Add poses.",
        )
        del poses["tx"]
        poses = dict(zip(self.tx_nodes, tx_poses, strict=False)) | poses
        self.positions = {node: self._place(node, pose, array) for node, pose in poses.items()}
        self._correlation_factors = {
            node: self._correlation_factor(points, correlation)
            for node, points in self.positions.items()
            if correlation > 0
        }

    def line_of_sight(self, source: Node, target: Node) -> Tensor:
        distance = _distances(self.positions[target], self.positions[source])
        require(
            bool(distance.min() >= self.wavelength),
            f"The arrays {source} and {target} come within a wavelength of each other, where "
            "Friis's law fails. Move their poses apart, or use fewer elements.",
        )
        excess_loss = distance.clamp(min=1.0) ** (1 - self.path_loss_exponent / 2)
        amplitude = self.wavelength / (4 * math.pi * distance) * excess_loss
        return torch.polar(amplitude, -math.tau * distance / self.wavelength)

    def path_delays(self, source: Node, target: Node) -> Tensor:
        return _distances(self.positions[target], self.positions[source]) / SPEED_OF_LIGHT

    def phases_towards(self, surface: int, other: Node, arriving: bool) -> Tensor:
        centre = self.positions[other].mean(0, keepdim=True)
        return -math.tau * _distances(self.positions[surface], centre)[:, 0] / self.wavelength

    def correlate(self, scatter: Tensor, leg: Leg) -> Tensor:
        if not self._correlation_factors:
            return scatter
        sources, targets = leg
        return self._mix_rows(self._mix_rows(scatter, targets).mT, sources).mT

    def _mix_rows(self, scatter: Tensor, nodes: tuple[Node, ...]) -> Tensor:
        blocks = torch.split(scatter, [self.size_of(node) for node in nodes], -2)
        factors = [self._correlation_factors[node] for node in nodes]
        return torch.cat(
            [factor @ block for factor, block in zip(factors, blocks, strict=True)], -2
        )

    def _correlation_factor(self, points: Tensor, correlation: float) -> Tensor:
        kernel = correlation ** (_distances(points, points) / (self.wavelength / 2))
        return torch.linalg.cholesky(kernel).to(torch.complex64)

    def _place(self, node: Node, pose: Pose, array: str) -> Tensor:
        _check_pose(node, pose)
        count, azimuth = self.size_of(node), math.radians(pose[3])
        columns = count if array == "linear" else math.ceil(math.sqrt(count))
        index = torch.arange(count, dtype=torch.float64)
        across, up = index % columns, index // columns
        grid = torch.stack([-math.sin(azimuth) * across, math.cos(azimuth) * across, up], dim=1)
        return (grid - grid.mean(0)) * self.wavelength / 2 + grid.new_tensor(list(pose[:3]))


def _check_pose(node: Node, pose: Pose) -> None:
    require(
        len(pose) == 4 and all(map(math.isfinite, pose)),
        f"The pose of array {node} is {list(pose)}. Give [x, y, z, azimuth].",
    )


def _on_circle(count: int, centre: Pose, receiver: Pose) -> list[Pose]:
    x, y, *others = centre
    radius = math.dist(centre[:3], receiver[:3]) / 4 * (count > 1)
    angles = [math.tau * number / count for number in range(count)]
    return [[x + radius * math.cos(own), y + radius * math.sin(own), *others] for own in angles]


def _distances(first: Tensor, second: Tensor) -> Tensor:
    # The matrix-product shortcut loses digits that the phases need.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
