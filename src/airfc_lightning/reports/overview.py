"""The picture of one run: its progress, the channel's modes, and the surface."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from airfc_lightning.layers.precision import widen
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.response import Response
from airfc_lightning.reports.records import columns_of
from airfc_lightning.reports.style import AXIS_LABELS, COLOURS, add_title, picture, use_log_scale
from airfc_lightning.solvers.problem import History

MAX_HISTORIES = 32
MAX_NUMBERED_LAYERS = 25
MAX_BAND_MODES = 4


@dataclass(frozen=True)
class LinkView:
    """What is drawn of a link: H's singular values in dB, and Θ's diagonal for each surface.

    An amplifying stage's gain follows what it hears, so H is then without those gains, and each
    surface's amplitudes are relative to its largest. With subcarriers the singular values are
    those of all together.

    Attributes:
        band_db: the singular values on each subcarrier, ``[F, modes]``, if there are several.
        band_power: the mean power that each of them radiated.
    """

    spectrum_db: np.ndarray
    surfaces: list[np.ndarray]
    layer_shape: tuple[int, int] | None = None
    amplifies: bool = False
    band_db: np.ndarray | None = None
    band_power: Sequence[float] = ()

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        medium: SimulatedMedium,
        carrying: Response | None = None,
        band_power: Sequence[float] = (),
    ) -> Self:
        """The view of a medium as it is set now, or of its response while ``carrying`` a signal."""
        response, lacks_gains = carrying or medium.respond(False), medium.amplifies and not carrying
        each = torch.linalg.svdvals(widen(response.matrix)).numpy()
        values = -np.sort(-each, axis=None)
        # Anything further down is float32 rounding.
        real_modes = values[values > 1e-7 * values[0]]
        edges = np.cumsum(medium.channel.surface_sizes)[:-1]
        diagonal = response.with_gains(medium.stage()).diagonal().cpu().numpy()
        surfaces = np.split(diagonal, edges) if diagonal.any() else []
        if lacks_gains:
            surfaces = [own / (np.abs(own).max() or 1) for own in surfaces]
        spectrum_db = 20 * np.log10(real_modes)
        alive = np.where(each > 1e-7 * values[0], each, np.nan)
        band_db = 20 * np.log10(alive) if medium.ofdm_band.is_wide else None
        shape = medium.channel.layer_shape
        return cls(spectrum_db, surfaces, shape, lacks_gains, band_db, band_power)


def draw_overview(
    path: Path,
    title: str,
    curves: Sequence[Mapping[str, float]],
    histories: Sequence[History],
    link: LinkView | None,
    metric: str | None = None,
) -> None:
    """Draw the solver's convergence if there is any, else the learning curve; then the link.

    Args:
        metric: the run's result, whose validation twin is drawn beside the losses.
    """
    panels = 1 + (link is not None) + bool(link and link.surfaces)
    rows = 1 + (link is not None and link.band_db is not None)
    with picture(path, size=(max(3.7 * panels, 5.5), 0.6 + 2.7 * rows)) as figure:
        add_title(figure, title)
        grid = figure.add_gridspec(rows, panels)
        axes = [figure.add_subplot(grid[0, column]) for column in range(panels)]
        if link is not None and link.band_db is not None:
            gain, power = map(figure.add_subplot, grid[1, :].subgridspec(1, 2))  # type: ignore[call-overload]
            _draw_band(gain, power, link.band_db, link.band_power)
        if histories:
            _draw_convergence(axes[0], histories)
        else:
            _draw_learning(axes[0], curves, metric or "")
        if link is not None:
            _draw_spectrum(axes[1], link)
        for panel in axes:
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if link is not None and link.surfaces and link.layer_shape:
            _draw_layers(axes[2], link.surfaces, *link.layer_shape)
        elif link is not None and link.surfaces:
            _draw_phases(axes[2], link)


def _draw_learning(axes: Axes, curves: Sequence[Mapping[str, float]], metric: str) -> None:
    def points(name: str, scale: float = 1) -> tuple[list[float], list[float]]:
        rows = [row for row in curves if name in row]
        return [row["epoch"] for row in rows], [scale * row[name] for row in rows]

    names = columns_of(curves)
    losses = [name for name in names if "loss" in name and not name.endswith(("_step", "_epoch"))]
    for name, marker in zip(losses, "osDv", strict=False):
        axes.plot(*points(name), f"{marker}-", label=name)
    axes.set(title="Learning", xlabel="Epoch", ylabel="Loss")
    if losses:
        axes.legend(loc="center right")
    twin = metric.replace("test", "val", 1)
    if twin in names and twin not in losses:
        right = axes.twinx()
        right.plot(*points(twin, 100 if twin == "val/accuracy" else 1), "^-", color=COLOURS[2])
        right.set_ylabel(AXIS_LABELS.get(twin, twin), color=COLOURS[2])
        right.grid(visible=False)


def _draw_convergence(axes: Axes, histories: Sequence[History]) -> None:
    shown = histories[:MAX_HISTORIES]
    for history in shown:
        marker = "o" if len(history.costs) == 1 else None
        axes.plot(history.costs, color=COLOURS[0], alpha=max(0.3, 1 / len(shown)), marker=marker)
    costs = [cost for history in shown for cost in history.costs]
    if 0 < 3 * min(costs) < max(costs):
        use_log_scale(axes)
    axes.set(title="Solver, one line a realisation", xlabel="Iteration", ylabel="Objective")


def _draw_spectrum(axes: Axes, link: LinkView) -> None:
    axes.plot(np.arange(1, len(link.spectrum_db) + 1), link.spectrum_db, "o-", markersize=3)
    title = "H without the stages' gains" if link.amplifies else "Singular values of H"
    axes.set(title=title, xlabel="Mode", ylabel="Power gain (dB)")


def _draw_band(gain: Axes, power: Axes, band_db: np.ndarray, powers: Sequence[float]) -> None:
    for mode, colour in enumerate(COLOURS[: min(MAX_BAND_MODES, band_db.shape[1])]):
        gain.plot(band_db[:, mode], ".-", color=colour, markersize=3, label=f"Mode {mode + 1}")
    if band_db.shape[1] > 1:
        gain.legend(loc="upper left", bbox_to_anchor=(1, 1))
    gain.set(title="H over frequency", xlabel="Subcarrier", ylabel="Power gain (dB)")
    if powers:
        power.stairs(powers, np.arange(len(powers) + 1) - 0.5, fill=True, color=COLOURS[0])
    power.set(title="Where the power went", xlabel="Subcarrier", ylabel="Radiated power, linear")
    for axes in (gain, power):
        axes.set_xlim(-0.5, len(band_db) - 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))


def _draw_layers(axes: Axes, layers: Sequence[np.ndarray], rows: int, columns: int) -> None:
    across, gutter = math.ceil(math.sqrt(len(layers))), math.ceil(rows / 4)
    height, width = rows + gutter, columns + gutter
    mosaic = np.full((math.ceil(len(layers) / across) * height, across * width - gutter), np.nan)
    for number, reflection in enumerate(layers):
        top, left = number // across * height + gutter, number % across * width
        phases = np.angle(reflection, deg=True).reshape(rows, columns)
        mosaic[top : top + rows, left : left + columns] = phases
        if len(layers) <= MAX_NUMBERED_LAYERS:
            axes.text(left - 0.5, top - 0.5, str(number + 1), va="bottom", fontsize=7)
    image = axes.imshow(mosaic, cmap="twilight", vmin=-180, vmax=180, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label="Phase (degrees)", ticks=range(-180, 181, 90))
    axes.set_title("Phases, one image a layer")
    axes.set_axis_off()


def _draw_phases(axes: Axes, link: LinkView) -> None:
    first = 1
    for reflection in link.surfaces:
        elements = np.arange(first, first + len(reflection))
        axes.scatter(elements, np.angle(reflection, deg=True), s=1 + 11 * np.abs(reflection) ** 2)
        first += len(reflection)
    axes.set(title="Phases, one colour a surface", xlabel="Element", ylabel="Phase (degrees)")
    axes.set(ylim=(-195, 195), yticks=range(-180, 181, 90))
