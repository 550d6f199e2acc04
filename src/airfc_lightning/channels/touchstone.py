"""A channel from the scattering matrix of the antennas and the surface's elements."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airfc_lightning.channels.band import MIN_SPACING_HZ
from airfc_lightning.channels.recorded import ArrayChannel
from airfc_lightning.channels.subcarriers import Choice, checked_choice, numbers_of
from airfc_lightning.errors import InputError, require
from airfc_lightning.files.scattering import read_touchstone

logger = logging.getLogger(__name__)

# Solvers and analysers give matrices that are a little short of passive.
MAX_SINGULAR_VALUE = 1.05
_SAME_FREQUENCY = 1e-6


class TouchstoneChannel(ArrayChannel):
    """The channel in a Touchstone file of a field solver or a network analyser, with its coupling.

    The ports that are not antennas are the surface's elements, in order. With the antennas
    matched, H = S_RT + S_RS (I − Θ S_SS)⁻¹ Θ S_ST. It needs scikit-rf, which is the extra ``rf``.

    Args:
        path: a file of version 1 or 2, such as ``room.s54p``, with S- or Z-parameters.
        tx_ports: the transmit antennas' ports, counted from 1.
        rx_ports: the receive antennas' ports, counted from 1.
        carrier_hz: the frequency to take. Between two of the file's, the nearer is taken with a
            warning. A file with one frequency needs none.
        subcarrier: frequencies to take as subcarriers: ``"all"``, or their numbers from 0. If
            they are evenly spaced, their step is the spacing.
        coupling: false ignores S_SS, so that H is linear in v.
        reference_ohm: the antennas' terminations, and the impedance that v refers to. The file
            is converted to it.
        surfaces: how many surfaces the elements belong to; it changes only pictures.
        gain_db: scales the power of H.
        bandwidth_hz: on one subcarrier, gives a channel use its time.
        prefix_s: the cyclic prefix; by default a fourteenth of a symbol.
        seed: fixes the surface's first setting.

    Example:
        >>> from pathlib import Path
        >>> rows = "3.5 0 0 .1 0 .2 0", ".1 0 0 0 .2 0", ".2 0 .2 0 .5 0"
        >>> _ = Path("tiny.s3p").write_text("\\n".join(["# GHz S RI R 50", *rows, ""]))
        >>> TouchstoneChannel("tiny.s3p", tx_ports=[1], rx_ports=[2]).surface_sizes
        (1,)
    """

    coupling_may_be_fitted = False
    _way_to_hops = "Every port of the file is in tx_ports or rx_ports, so none is an element."

    def __init__(
        self,
        path: str | Path,
        *,
        tx_ports: int | Sequence[int],
        rx_ports: int | Sequence[int],
        carrier_hz: float | None = None,
        subcarrier: Choice = None,
        coupling: bool = True,
        reference_ohm: float = 50.0,
        surfaces: int = 1,
        gain_db: float = 0.0,
        bandwidth_hz: float | None = None,
        prefix_s: float | None = None,
        seed: int = 0,
    ) -> None:
        require(0 < reference_ohm < math.inf, f"reference_ohm={reference_ohm} must be positive.")
        require(isinstance(coupling, bool), f"coupling={coupling} must be true or false.")
        path = Path(path).expanduser()
        file = read_touchstone(path)
        try:
            tx, rx, elements = _ports(file.matrices.shape[-1], tx_ports, rx_ports)
            chosen = _chosen(file.frequencies_hz, carrier_hz, checked_choice(subcarrier))
            frequencies = file.frequencies_hz[chosen]
            require(
                bool(np.isfinite(file.matrices[chosen]).all()),
                "the matrix holds NaN or infinity. Export it again.",
            )
            matrices = file.referred_to(reference_ohm, chosen)
            _require_passive(matrices, frequencies)

            def block(to: list[int], start: list[int]) -> np.ndarray | None:
                return matrices[:, to][..., start] if to and start else None

            direct = matrices[:, rx][..., tx]
            super().__init__(
                block(elements, tx),
                block(rx, elements),
                direct if direct.any() or not elements else None,
                g=block(elements, elements) if coupling else None,
                h1_axes="fmt" if elements else None,
                h2_axes="frm" if elements else None,
                hd_axes="frt",
                subcarrier="all",
                surfaces=surfaces,
                gain_db=gain_db,
                bandwidth_hz=bandwidth_hz,
                spacing_hz=_even_step(frequencies),
                prefix_s=prefix_s,
                seed=seed,
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        facts = [f"{matrices.shape[-1]} ports at {_in_words(frequencies)}"]
        facts += [f"M={len(elements)}", f"{len(tx)} transmit and {len(rx)} receive antennas"]
        facts.append("mutual coupling" + ("" if coupling else " ignored"))
        if (file.references_ohm[chosen] != reference_ohm).any():
            facts.append(f"converted to {reference_ohm:g} Ω")
        if self.ofdm_band.is_wide:
            # S-parameters are physical, however strong they are.
            self.bandwidth_hz = self.ofdm_band.spacing_hz
            uneven = ", unevenly spaced and so without physical units" * (not self.bandwidth_hz)
            facts.append(f"{len(chosen)} subcarriers{uneven}")
        self.description = "; ".join(facts)


def _ports(
    count: int, tx_ports: int | Sequence[int], rx_ports: int | Sequence[int]
) -> tuple[list[int], list[int], list[int]]:
    """The ports of the transmitter, the receiver and the surface, counted from 0."""
    ends = []
    for name, given in (("tx_ports", tx_ports), ("rx_ports", rx_ports)):
        ports = np.atleast_1d(given)
        is_list = ports.dtype.kind in "iu" and ports.ndim == 1 and ports.size > 0
        require(
            is_list and ports.min() >= 1 and ports.max() <= count,
            f"{name}={given} must list ports from 1 to {count}; they are counted from 1.",
        )
        ends.append([port - 1 for port in ports.tolist()])
    tx, rx = ends
    twice = [port + 1 for port, uses in Counter(tx + rx).items() if uses > 1]
    require(
        not twice,
        f"tx_ports={tx_ports} and rx_ports={rx_ports} overlap: they name {twice} more than once. "
        "Give each antenna its own port.",
    )
    return tx, rx, sorted(set(range(count)) - {*tx, *rx})


def _chosen(frequencies: np.ndarray, carrier_hz: float | None, subcarrier: Choice) -> list[int]:
    """The numbers of the frequencies to take."""
    count, held = len(frequencies), _in_words(frequencies)
    listed = numbers_of(subcarrier, count)
    require(
        all(0 <= number < count for number in listed),
        f"subcarrier={subcarrier}, but the file's frequencies are numbered 0 to {count - 1}.",
    )
    if carrier_hz is None:
        require(
            count == 1 or subcarrier is not None,
            f"the file has {count} frequencies, {held}. Choose one, as in "
            f"carrier_hz={frequencies[count // 2]:.10g}, or take them all with subcarrier=all.",
        )
        return listed
    slack = _SAME_FREQUENCY * frequencies.max()
    require(
        frequencies.min() - slack <= carrier_hz <= frequencies.max() + slack,
        f"carrier_hz={carrier_hz:.10g} is outside the file, which covers {held}. The unit is "
        "hertz: write 3.5 GHz as 3.5e9.",
    )
    if subcarrier is not None:
        taken = frequencies[listed]
        require(
            taken.min() - slack <= carrier_hz <= taken.max() + slack,
            f"carrier_hz={carrier_hz:.10g} is outside subcarrier={subcarrier}, which covers "
            f"{_in_words(taken)}. Give only one of the two.",
        )
        return listed
    # Phases may turn far between two points, so interpolating could invent a channel.
    nearest = int(np.abs(frequencies - carrier_hz).argmin())
    if abs(frequencies[nearest] - carrier_hz) > slack:
        logger.warning(
            "The file has no point at carrier_hz=%.10g, so the nearest is taken: %s.",
            *(carrier_hz, _in_words(frequencies[[nearest]])),
        )
    return [nearest]


def _require_passive(matrices: np.ndarray, frequencies: np.ndarray) -> None:
    gains = np.linalg.norm(matrices, 2, axis=(1, 2))
    require(
        gains.max() <= MAX_SINGULAR_VALUE,
        f"the matrix has gain: at {_in_words(frequencies[[gains.argmax()]])} its largest singular "
        f"value is {gains.max():.3g}. A passive one has at most 1, and {MAX_SINGULAR_VALUE} is "
        "allowed. Check the format in the line that begins with #, and take out any amplifier.",
    )


def _even_step(frequencies: np.ndarray) -> float | None:
    steps = np.diff(frequencies)
    is_even = steps.size and np.allclose(steps, steps.mean(), rtol=1e-2)
    return float(steps.mean()) if is_even and steps.mean() >= MIN_SPACING_HZ else None


def _in_words(frequencies: np.ndarray) -> str:
    ends = dict.fromkeys([frequencies.min(), frequencies.max()])
    return " to ".join(f"{end / 1e9:.10g}" for end in ends) + " GHz"
