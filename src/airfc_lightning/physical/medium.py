"""The seam between a layer and the air."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from airfc_lightning.capabilities import Capability, require_capabilities
from airfc_lightning.channels.band import NARROWBAND, Band
from airfc_lightning.compat.subclasses import inferred_capabilities, overrides
from airfc_lightning.errors import InputError, require
from airfc_lightning.layers.precision import FullPrecision
from airfc_lightning.layers.wide import wide_anywhere
from airfc_lightning.physical.impairments import ChainStage
from airfc_lightning.physical.transmission import Ends
from airfc_lightning.physical.transmitter_faults import TransmitterFault

_EACH_TURNS = Capability.TUNABLE | Capability.ELEMENTWISE | Capability.QUARTER_TURNS
PROBING_NEEDS = _EACH_TURNS | Capability.PASSIVE | Capability.LINEAR_IN_V


class Medium(FullPrecision, ABC):
    """Whatever carries signals between the two arrays, without the receiver's noise.

    A black box, or a pair of real radios, defines :meth:`forward` and :meth:`reverse` and can
    then be trained with ``AirLinear(..., distributed=True)``. Neither needs to be differentiable.
    If it also gives ``elements`` and defines :meth:`set_phases`, its surface is learnt by probing.

    Args:
        n_tx: the transmit antennas.
        n_rx: the receive antennas.
        elements: M, the phases that can be set; for a cascade, a count for each stage in turn.

    Attributes:
        probed_sizes: the elements that probing can turn, for each reflection on the way.
        noise_db: the σ² that a link uses unless it is given one.
        pilot_uses: the channel uses that estimating one realisation takes.
        ofdm_band: its subcarriers. With several, signals are ``[..., F, antennas]``, and H is
            ``[F, n_rx, n_tx]``.

    Example:
        >>> class Cable(Medium):
        ...     def forward(self, signal):
        ...         return 0.5 * signal
        ...     reverse = forward
        >>> AirLinear(8, 2, Cable(4, 4), distributed=True)(torch.ones(32, 8)).shape
        torch.Size([32, 2])
    """

    # Users' subclasses share this namespace, so a new member must not take an everyday name.
    noise_db: float = 0.0
    pilot_uses: int = 0
    ofdm_band: Band = NARROWBAND
    transmitter_faults: Sequence[TransmitterFault] = ()
    _settable: tuple[int, ...] = ()
    _chain_stages: Sequence[ChainStage] = ()
    _way_to_probing = (
        "Give Medium its elements and define set_phases(phases), or keep it fixed (ris=fixed)."
    )

    def __init__(self, n_tx: int, n_rx: int, elements: int | Sequence[int] = ()) -> None:
        super().__init__()
        self.n_tx, self.n_rx = n_tx, n_rx
        self._settable = (elements,) if isinstance(elements, int) else tuple(elements)
        require(
            overrides(self, "set_phases") or not self._settable,
            f"{type(self).__name__} gives elements but defines no set_phases(phases). Define it.",
        )
        if self._settable:
            self.setting = nn.Parameter(torch.zeros(sum(self._settable)))

    @property
    def probed_sizes(self) -> tuple[int, ...]:
        return self._settable

    def set_phases(self, phases: Tensor) -> None:
        """Set the surface to ``phases``, ``[M]`` in radians, for all that is sent from now on."""
        raise NotImplementedError

    def probed_phases(self) -> Tensor:
        """The phases ``[M]`` that probing trains."""
        return self.setting

    def apply_probed_phases(self) -> None:
        """Before a transmission: tell a black box of its trained phases."""
        if self._settable:
            self.set_phases(self.setting.detach().remainder(math.tau))

    def declared_capabilities(self) -> Capability:
        """What this medium offers. If a subclass does not say, its methods decide."""
        offered = Capability.RECIPROCAL | Capability.PASSIVE | Capability.LINEAR_ENDS
        offered |= Capability.STEADY
        # Probing finds out nothing else of a black box, so it is taken at its word.
        return offered | PROBING_NEEDS if self._settable else offered

    @cached_property
    def offered_capabilities(self) -> Capability:
        """What solvers and modes may count on."""
        return inferred_capabilities(self, self.declared_capabilities())

    def require_capabilities(self, user: str, needs: Capability, way_out: str) -> None:
        """Refuse ``user``, unless this medium offers all that it needs."""
        require_capabilities(user, needs, self._refusal_label(), self.offered_capabilities, way_out)

    def link_ends(self, power: Tensor | float, noise_amplitude: Tensor | float) -> Ends:
        """This medium's transmit and receive chains, on a link with these levels."""
        return Ends(self._chain_stages, power, noise_amplitude, self.ofdm_band.is_wide)

    def check_probing(self) -> None:
        """Refuse to be trained without channel knowledge, unless the phases can be probed."""
        user = "Tuning a surface by probing, without channel knowledge,"
        for needs in (Capability.TUNABLE, PROBING_NEEDS):
            self.require_capabilities(user, needs, self._way_to_probing)

    def _refusal_label(self) -> str:
        return type(self).__name__

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "offered_capabilities"}

    def send_turned(self, signal: Tensor, turns: Tensor) -> Tensor:
        """:meth:`forward`, with each element turned by ``turns`` · 90° for each row."""
        rows, heard = signal.reshape(-1, 1, self.n_tx), []
        patterns = self.setting.detach() + math.pi / 2 * turns.reshape(len(rows), -1)
        try:
            for row, pattern in zip(rows, patterns.remainder(math.tau), strict=True):
                self.set_phases(pattern)
                heard.append(self(row))
        finally:
            self.apply_probed_phases()
        return torch.cat(heard).reshape(*signal.shape[:-1], self.n_rx)

    @abstractmethod
    def forward(self, signal: Tensor) -> Tensor:
        """H x for each row of ``signal``: complex ``[..., n_tx]`` to ``[..., n_rx]``."""

    @abstractmethod
    def reverse(self, signal: Tensor) -> Tensor:
        """Hᵀ x for each row of ``signal``: complex ``[..., n_rx]`` to ``[..., n_tx]``."""

    def matrix(self) -> Tensor:
        """H as far as it is known, complex ``[n_rx, n_tx]``."""
        raise InputError(
            f"{type(self).__name__} does not know its matrix H, so it serves distributed training "
            "only: use mode=distributed."
        )

    def predict(self, signal: Tensor) -> Tensor:
        """What :meth:`forward` would give if the known H were exact; differentiable."""
        return signal @ self.matrix().mT

    def excess(self) -> Tensor | float:
        """How far the surface amplifies, which training penalises."""
        return 0.0

    def advance(self, batch: int, coherence: int | None = None, phase: str = "train") -> bool:
        """Age the channel by one batch, or redraw it if that is due, and say whether it was.

        Args:
            batch: the number of the batch that comes next, from 0.
            coherence: batches that a realisation lasts; ``None`` keeps the present one.
            phase: names the sequence of realisations, so that tests do not replay training's.
        """
        return False

    def unit_pilots(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """A signal with one row for each antenna, which sends a 1 on every subcarrier."""
        pilots = torch.eye(self.n_tx, dtype=dtype, device=device)
        return pilots.expand(*self.ofdm_band.shape, -1, -1).transpose(0, -2)

    @torch.no_grad()
    def sound(self) -> float:
        """‖H‖²_F / (n_tx n_rx), measured by sending one pilot from each antenna."""
        like = next(self.buffers(), torch.zeros(()))
        if like.is_meta:
            return 1.0
        self.apply_probed_phases()
        dtype = torch.promote_types(like.dtype, torch.complex64)
        pilots = self.unit_pilots(dtype, like.device)
        return float(wide_anywhere(self(pilots).abs()).square().mean())
