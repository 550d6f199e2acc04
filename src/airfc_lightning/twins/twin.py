"""A fitted channel, with its errors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from airfc_lightning.errors import require
from airfc_lightning.files.writing import ENDINGS, write_arrays
from airfc_lightning.twins.scattering_fit import predicted


@dataclass(frozen=True, eq=False)
class Twin:
    """The model H = Hd + H2 (I − Θ G)⁻¹ Θ H1 of one measured surface, with Θ = diag(v).

    ``calibrate`` makes it. Only H is meaningful: other matrices would give the same H.
    Each error is the squared error on the held-back patterns, over the variance of the measured
    H, in dB. It includes the noise of those measurements.

    Attributes:
        H1: complex ``[M, n_tx]``.
        H2: complex ``[n_rx, M]``.
        Hd: complex ``[n_rx, n_tx]``.
        G: complex ``[M, M]``; zero if the model without coupling was kept.
        coupled_error_db: the error of the model with coupling.
        uncoupled_error_db: the error of the model without.
        held_back: the numbers, from 0, of the measurements that the fit did not use.

    Example:
        >>> v = np.exp(2j * np.pi * np.random.default_rng(0).random((40, 2)))
        >>> from airfc_lightning import calibrate
        >>> twin = calibrate(v, (1 + v @ [0.5, 0.25]).reshape(40, 1, 1))
        >>> print(abs(twin.matrix([1, -1])).round(3))
        [[1.25]]
    """

    H1: np.ndarray
    H2: np.ndarray
    Hd: np.ndarray
    G: np.ndarray
    coupled_error_db: float
    uncoupled_error_db: float
    held_back: np.ndarray

    @property
    def is_coupled(self) -> bool:
        """Whether the model with coupling was kept."""
        return bool(self.G.any())

    @property
    def error_db(self) -> float:
        """The error of the model that was kept."""
        return self.coupled_error_db if self.is_coupled else self.uncoupled_error_db

    def matrix(self, v: ArrayLike) -> np.ndarray:
        """The predicted H ``[..., n_rx, n_tx]`` for the coefficients ``v``, ``[..., M]``."""
        patterns, elements = np.asarray(v), len(self.G)
        require(
            patterns.shape[-1:] == (elements,),
            f"v has the shape {list(patterns.shape)}, but the twin has {elements} elements.",
        )
        flat = predicted(patterns.reshape(-1, elements), self.H1, self.H2, self.Hd, self.G)
        return flat.reshape(*patterns.shape[:-1], *self.Hd.shape)

    def save(self, path: str | Path) -> None:
        """Write a file for ``FileChannel`` to ``path``, which ends in ``.npz`` or ``.mat``."""
        file = Path(path).expanduser()
        require(file.suffix.lower() in ENDINGS, f"path={path} must end in {' or '.join(ENDINGS)}.")
        names = "H1", "H2", "Hd", "G", "coupled_error_db", "uncoupled_error_db"
        write_arrays(file, {name: np.asarray(getattr(self, name)) for name in names})
