"""The seam between a layer and the air."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from airfc_lightning.errors import InputError
from airfc_lightning.layers.precision import FullPrecision


class Medium(FullPrecision, ABC):
    """Whatever carries signals between the two arrays, without the receiver's noise.

    A black box, or a pair of real radios, defines :meth:`forward` and :meth:`reverse` and can
    then be trained with ``AirLinear(..., distributed=True)``. Neither needs to be differentiable.

    Attributes:
        noise_db: the σ² that a link uses unless it is given one.
    """

    noise_db: float = 0.0

    def __init__(self, n_tx: int, n_rx: int) -> None:
        super().__init__()
        self.n_tx, self.n_rx = n_tx, n_rx

    @property
    def amplifies(self) -> bool:
        """Whether the link must hold stages to budgets. A black box sees to its own."""
        return False

    @abstractmethod
    def forward(self, signal: Tensor) -> Tensor:
        """H x for each row: complex ``[..., n_tx]`` to ``[..., n_rx]``."""

    @abstractmethod
    def reverse(self, signal: Tensor) -> Tensor:
        """Hᵀ x for each row: complex ``[..., n_rx]`` to ``[..., n_tx]``."""

    def matrix(self) -> Tensor:
        """H as far as it is known, complex ``[n_rx, n_tx]``."""
        raise InputError(
            f"{type(self).__name__} does not know its matrix H, so it serves distributed training "
            "only: use mode=distributed, or AirLinear(..., distributed=True)."
        )

    def predict(self, signal: Tensor) -> Tensor:
        """What :meth:`forward` would give if the known H were exact; differentiable."""
        return signal @ self.matrix().mT

    def excess(self) -> Tensor | float:
        """How far the surface amplifies, which training penalises."""
        return 0.0

    def advance(self, batch: int, coherence: int | None = None, phase: str = "train") -> bool:
        """Move on to batch number ``batch``, and say whether a new realisation began.

        Args:
            coherence: batches that a realisation lasts; ``None`` keeps the present one.
            phase: names the sequence of realisations, so that tests do not replay training's.
        """
        return False

    @torch.no_grad()
    def sound(self) -> float:
        """‖H‖²_F / (n_tx n_rx), measured by sending one pilot from each antenna."""
        like = next(self.buffers(), torch.zeros(()))
        if like.is_meta:
            return 1.0
        dtype = torch.promote_types(like.dtype, torch.complex64)
        pilots = torch.eye(self.n_tx, dtype=dtype, device=like.device)
        return float(self(pilots).abs().double().square().mean())
