"""The look of every picture, and how pictures are saved."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from airfc_lightning.files.atomic import write_atomically

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<P>"

_STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "font.size": 9,
    "grid.alpha": 0.25,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    # Labels hold users' text, in which a dollar sign is not mathematics.
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
}

AXIS_LABELS = {
    "link.P_max_db": "Transmit power P (dB)",
    "link.noise_db": "Noise power σ² (dB)",
    "channel.K_db": "Rician factor K (dB)",
    "channel.gain_db": "Channel gain (dB)",
    "ris.M": "Surface elements M",
    "ris.L": "Surfaces L",
    "ris.bits": "Bits per element",
    "optimizer.lr": "Learning rate",
    "mode": "Mode",
    "ris": "Surface",
    "medium": "Medium",
    "channel": "Channel",
    "solver": "Solver",
    "data": "Data set",
    "link/snr_db": "Received SNR (dB)",
    "link/power_db": "Power per channel use (dB)",
    "link/noise_db": "Noise power σ² (dB)",
    "link/radiated_power": "Radiated power per channel use",
    "cost/channel_uses": "Channel uses per sample",
    "cost/energy": "Power × channel uses per sample",
    "cost/digital_macs": "Transceiver multiplications per sample",
    "cost/replaced_macs": "Replaced multiplications per sample",
    "cost/network_macs": "Digital multiplications per sample",
    "cost/pilot_uses": "Channel uses for pilots",
    "cost/training_uses": "Channel uses for training",
    "cost/control_values": "Control values sent in training",
    "cost/seconds": "Air time per sample (s)",
    "cost/joules": "Energy per sample (J)",
    "cost/digital_joules": "Replaced layers' energy per sample (J)",
    "test/accuracy": "Test accuracy (%)",
    "val/accuracy": "Validation accuracy (%)",
    "emulation/sum_error": "Sum error",
    "emulation/shannon_limit": "Shannon's limit",
    "emulation/weight_error": "Weight error",
    "emulation/noise_error": "Noise error",
}


def metric_text(name: str, value: float) -> str:
    """A result in a few characters; accuracies are in per cent."""
    return f"{value:.1%}" if name in ("test/accuracy", "val/accuracy") else f"{name} {value:.4g}"


@contextmanager
def picture(
    *paths: Path, size: tuple[float, float], dpi: int = 120, style: Any = None
) -> Iterator[Figure]:
    """A figure to draw on, saved afterwards to each path in the format of its ending."""
    with matplotlib.rc_context(_STYLE | (style or {})):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        for path in paths:
            content = io.BytesIO()
            figure.savefig(content, format=path.suffix[1:], dpi=dpi)
            write_atomically(path, content.getvalue())


def add_title(figure: Figure, *lines: str) -> None:
    """A title that fits the figure's width. Matplotlib's own wrapping would parse dollar signs."""
    width = int(figure.get_figwidth() * 13)
    figure.suptitle("\n".join(textwrap.fill(line, width) for line in lines))


def use_log_scale(axes: Any) -> None:
    """A logarithmic y axis with plain numbers on it."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 300 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
