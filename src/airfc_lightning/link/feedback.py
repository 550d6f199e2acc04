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
    with torch.no_grad():
        arrived = medium(signal.detach().resolve_conj()).to(signal.dtype)
    return with_feedback(_Reverse(medium), arrived, signal, energy, noise)


def with_feedback(
    way_back: nn.Module, arrived: Tensor, signal: Tensor, energy: Tensor, *extras: Tensor
) -> Tensor:
    """``arrived``, whose gradient reaches ``signal`` as ``way_back(a·conj(g), *extras)`` says."""
    # Backward runs after vmap has put the module's own tensors back, so it is handed these.
    state = dict(way_back.named_parameters()) | dict(way_back.named_buffers())
    call = _Call(way_back, list(state))
    constants = (tensor.detach() for tensor in (*extras, *state.values()))
    return _ReciprocalLink.apply(call, arrived, signal, energy, *constants)


class _Reverse(nn.Module):
    def __init__(self, medium: Medium) -> None:
        super().__init__()
        self.medium = medium

    def forward(self, signal: Tensor, noise: Tensor) -> Tensor:
        return self.medium.reverse(signal).to(signal.dtype) + noise


class _Call:
    """Calls a module on arguments that end with tensors to use in place of its own."""

    def __init__(self, module: nn.Module, names: list[str]) -> None:
        self.module, self.names = module, names

    def __call__(self, *tensors: Tensor) -> Tensor:
        count = len(tensors) - len(self.names)
        state = dict(zip(self.names, tensors[count:], strict=True))
        return functional_call(self.module, state, tensors[:count], tie_weights=False)


class _ReciprocalLink(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(call: _Call, arrived: Tensor, signal: Tensor, *constants: Tensor) -> Tensor:
        return arrived.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call, _, _, *constants = inputs
        ctx.save_for_backward(*constants)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        energy, *constants = ctx.saved_tensors
        # In physical units ‖g‖² can overflow float32.
        pairs = torch.view_as_real(gradient.resolve_conj()).double()
        step = ((pairs * pairs).sum() / energy).sqrt().to(energy.dtype)
        sent = gradient.conj() * torch.where(step > 0, step, 1.0).reciprocal()
        heard = ctx.call(sent.detach().resolve_conj(), *constants)
        return None, None, heard.conj() * step, None, *(None for _ in constants)
