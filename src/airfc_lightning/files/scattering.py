"""Reads the scattering matrices of a Touchstone file, through scikit-rf."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airfc_lightning.errors import InputError, first_line, require

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scattering:
    """What a Touchstone file holds.

    Attributes:
        frequencies_hz: ``[F]``.
        matrices: S, complex ``[F, to, from]``.
        references_ohm: the impedance that each port's waves refer to, ``[F, ports]``.
        waves: scikit-rf's name for their definition, which matters for a complex impedance.
    """

    frequencies_hz: np.ndarray
    matrices: np.ndarray
    references_ohm: np.ndarray
    waves: str

    def referred_to(self, reference_ohm: float, chosen: list[int]) -> np.ndarray:
        """S at the chosen frequencies, with this reference at every port."""
        from skrf.network import renormalize_s

        matrices, references = self.matrices[chosen], self.references_ohm[chosen]
        if (references == reference_ohm).all():
            return matrices
        return renormalize_s(matrices, references, reference_ohm, self.waves)  # type: ignore[arg-type]


def read_touchstone(path: Path) -> Scattering:
    """Read a file of version 1 or 2, as text alone."""
    try:
        # Not skrf.Network, which tries to unpickle a file before it reads it as text.
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise InputError(
            "Reading a Touchstone file needs scikit-rf. Install the extra rf, or run: "
            "pip install scikit-rf"
        ) from error
    require(path.is_file(), f"{path} is not a file.")
    try:
        with np.errstate(all="ignore"):
            file = Touchstone(path)
    except Exception as error:  # Its parser stumbles over damage in many ways.
        raise InputError(
            f"{path} is cut off, damaged or not a Touchstone file ({first_line(error)}). Export it "
            "again, with a name that ends in .sNp for N ports."
        ) from error
    _require_whole(path, file)
    references = np.asarray(file.z0, complex)
    require(
        references.shape == file.s.shape[:2] and bool((references.real > 0).all()),
        f"{path} must give each port a positive reference impedance at each frequency. It may be "
        "cut off. Export it again, renormalised to 50 Ω.",
    )
    # Version 1 holds normalised values, and scikit-rf restores them rightly only in these cases.
    is_plain_z = file.parameter == "z" and (references == references[0, 0]).all()
    require(
        file.version != "1.0" or file.parameter == "s" or bool(is_plain_z),
        f"{path} holds {file.parameter.upper()}-parameters in version 1, which are read only as S, "
        "or as Z with one reference impedance. Export S-parameters.",
    )
    return Scattering(file.f, file.s, references, file.s_def or "power")


def _require_whole(path: Path, file: Any) -> None:
    count, ports = len(file.f), file.rank
    require(count > 0, f"{path} holds no data: it is empty or cut off. Export it again.")
    require(
        file.frequency_nb in (None, count),
        f"{path} announces {file.frequency_nb} frequencies and holds {count}, so it is cut off or "
        "damaged. Export it again.",
    )
    # scikit-rf would spread a single value over the whole matrix.
    require(
        file.s_flat.shape[1] >= ports, f"{path} is cut off in its first matrix. Export it again."
    )
    with path.open("rb") as stream:
        stream.seek(-1, 2)
        if stream.read(1) in b"0123456789.":
            logger.warning("%s ends without a line break, so its last number may be cut off.", path)
