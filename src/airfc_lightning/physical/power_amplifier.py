"""The power amplifier at each sending antenna: Rapp's curve, or a measured one."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from airfc_lightning.errors import require
from airfc_lightning.files.containers import open_tree
from airfc_lightning.physical.impairments import ChainStage
from airfc_lightning.units import from_db, to_db

# Where a measured gain is fitted, as shares of the largest input. Smaller samples are mostly
# noise, so the gain is flat below the first.
KNOTS = np.linspace(1 / 8, 1, 15)
WORST_FIT_DB = -6.0


@dataclass(frozen=True)
class GainCurve:
    """A complex gain without memory, which is linear in |u| between the ``KNOTS``.

    Attributes:
        gains: at the knots, in the measurement's own units.
        error_db: what the fit leaves of the measured output, relative to that.
    """

    gains: tuple[complex, ...]
    error_db: float

    @classmethod
    def fit(cls, inputs: np.ndarray, outputs: np.ndarray) -> Self:
        """By least squares on aligned samples."""
        peak = abs(inputs).max()
        unit, each = inputs / peak, np.eye(len(KNOTS))
        design = np.stack([unit * np.interp(abs(unit), KNOTS, own) for own in each], 1)
        # A slight cost on bending settles the knots that no sample is near.
        rows = np.concatenate([design, 1e-3 * np.diff(each, 2, axis=0)])
        gains = np.linalg.lstsq(rows, np.pad(outputs, (0, len(KNOTS) - 2)), rcond=None)[0]
        error = np.linalg.norm(design @ gains - outputs) / np.linalg.norm(outputs)
        return cls(tuple((gains / peak).tolist()), to_db(float(error) ** 2))

    @classmethod
    def read(cls, path: Path) -> Self:
        """Fit the variables ``input`` and ``output`` of a file of arrays."""
        tree = open_tree(path)
        require(
            "input" in tree and "output" in tree,
            f"{path} needs the samples as two variables, input and output, as a .npz or .mat file "
            f"can hold them. It holds {tree.describe()}.",
        )
        inputs, outputs = (
            tree[key].load().squeeze().astype(complex) for key in ("input", "output")
        )
        require(
            inputs.ndim == 1 and inputs.shape == outputs.shape and len(inputs) > 1,
            f"{path}: input is {list(inputs.shape)} and output is {list(outputs.shape)}. Give two "
            "complex vectors of the same length.",
        )
        require(bool(np.isfinite([inputs, outputs]).all()), f"{path} holds NaN or infinity.")
        require(bool(inputs.any() and outputs.any()), f"{path}: input or output is all zero.")
        require(
            all(own.imag.any() or own.real.min() >= 0 for own in (inputs, outputs)),
            f"{path}: the samples are real and some are negative. Give complex baseband samples "
            "or linear amplitudes, not dBm.",
        )
        sizes = abs(inputs[inputs != 0])
        require(
            sizes.min() <= sizes.max() / 4,
            f"{path}: no input is below a quarter of the largest, so the small-signal gain is not "
            "known. Measure with a signal whose amplitude varies.",
        )
        curve = cls.fit(inputs, outputs)
        require(
            curve.error_db <= WORST_FIT_DB,
            f"{path}: the output is no function of the input, as the best curve leaves an error "
            f"of {curve.error_db:.1f} dB. Align the two in time and in frequency.",
        )
        return curve

    def at(self, size: Tensor) -> Tensor:
        """The gain over the small-signal gain, for inputs of this size over the largest."""
        relative = [own / self.gains[0] for own in self.gains]
        pairs = size.new_tensor([(own.real, own.imag) for own in relative])
        last = len(KNOTS) - 1
        place = ((size - KNOTS[0]) / (KNOTS[1] - KNOTS[0])).clamp(0, last)
        below = place.detach().nan_to_num().floor().clamp(max=last - 1)
        low, high = pairs[below.long()], pairs[below.long() + 1]
        gain = (low + (high - low) * (place - below).unsqueeze(-1)) / size.clamp(min=1)[..., None]
        return torch.complex(*gain.unbind(-1))


@dataclass(frozen=True)
class Amplifier(ChainStage):
    """A power amplifier on each sending antenna, with a gain of 1 for small signals.

    It follows Rapp's curve u / (1 + (|u|/A)^2p)^(1/2p), which saturates at the amplitude A.

    Args:
        backoff_db: A² over the antenna's share P/N_tx of the budget; ``inf`` is ideal.
        smoothness: p, from 0.1 to 100. The larger it is, the more sharply the curve bends.
        path: a file with aligned ``input`` and ``output`` samples, whose fitted gain and phase
            replace Rapp's curve. Its largest input is taken as A, above which the output holds.

    Attributes:
        curve: what was fitted to the file, with its ``error_db``.

    Example:
        >>> medium = ParallelMedium(RicianChannel(4, 4, 16), impairments=[Amplifier(backoff_db=3)])
    """

    backoff_db: float = math.inf
    smoothness: float = 2.0
    path: str | Path | None = None
    curve: GainCurve | None = field(init=False, default=None, repr=False)

    switch = "backoff_db"
    passes_pilots = False

    def __post_init__(self) -> None:
        require(
            abs(self.backoff_db) <= 100 or self.backoff_db == math.inf,
            f"backoff_db={self.backoff_db} must be from -100 to 100, or inf for no limit.",
        )
        require(0.1 <= self.smoothness <= 100, f"smoothness={self.smoothness} must be 0.1 to 100.")
        if self.path is not None:
            require(
                self.active,
                f"backoff_db must be finite for the measured amplifier {self.path}. It says how "
                "far the mean power lies below the largest measured input.",
            )
            object.__setattr__(self, "curve", GainCurve.read(Path(self.path).expanduser()))

    @property
    def active(self) -> bool:  # type: ignore[override]
        return self.backoff_db < math.inf

    def transmit(self, signal: Tensor, power: Tensor | float) -> Tensor:
        limit = (power / signal.shape[-1]) ** 0.5 * from_db(self.backoff_db) ** 0.5
        size = (signal / limit).abs()
        if self.curve is not None:
            return signal * self.curve.at(size)
        # In logarithms, as |u|^2p soon overflows.
        logarithm, order = size.clamp(min=torch.finfo(size.dtype).tiny).log(), 2 * self.smoothness
        return signal * (-softplus(order * logarithm, threshold=40) / order).exp()
