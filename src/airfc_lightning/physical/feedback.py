"""Backpropagation through the air, for ends that do not know the channel."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from airfc_lightning.physical.medium import Medium


def send_with_feedback(medium: Medium, signal: Tensor, energy: Tensor, noise: Tensor) -> Tensor:
    """``medium(signal)``, with a gradient that returns over the reciprocal channel.

    The receiver sends a·conj(g) with a = √energy / ‖g‖. The transmitter hears
    r = Hᵀ a conj(g) + noise and uses conj(r)/a, which is Hᴴ g when there is no noise.

    Args:
        signal: complex ``[..., n_tx]``.
        energy: what the receiver may spend on feeding back this batch.
        noise: what the transmitter's antennas will add, shaped like ``signal``.
    """
    # Backward runs after vmap has put the medium's own tensors back, so it is handed these.
    state = dict(medium.named_parameters()) | dict(medium.named_buffers())
    return _ReciprocalLink.apply(_Ends(medium, list(state)), signal, energy, noise, *state.values())


class _Ends(nn.Module):
    """Calls a medium in either direction, with given tensors in place of its own."""

    def __init__(self, medium: Medium, names: list[str]) -> None:
        super().__init__()
        self.medium, self.names = medium, [f"medium.{name}" for name in names]

    def forward(self, signal: Tensor, reverse: bool) -> Tensor:
        return (self.medium.reverse(signal) if reverse else self.medium(signal)).to(signal.dtype)

    def send(self, signal: Tensor, state: tuple[Tensor, ...], reverse: bool) -> Tensor:
        tensors = dict(zip(self.names, state, strict=True))
        plain = signal.detach().resolve_conj()
        return functional_call(self, tensors, (plain, reverse), tie_weights=False)


class _ReciprocalLink(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(
        ends: _Ends, signal: Tensor, energy: Tensor, noise: Tensor, *state: Tensor
    ) -> Tensor:
        return ends.send(signal, state, reverse=False)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.ends, _, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        energy, noise, *state = ctx.saved_tensors
        # In physical units ‖g‖² can overflow float32.
        pairs = torch.view_as_real(gradient.resolve_conj()).double()
        step = ((pairs * pairs).sum() / energy).sqrt().to(energy.dtype)
        sent = gradient.conj() * torch.where(step > 0, step, 1.0).reciprocal()
        heard = ctx.ends.send(sent, state, reverse=True) + noise
        return None, heard.conj() * step, None, None, *(None for _ in state)
