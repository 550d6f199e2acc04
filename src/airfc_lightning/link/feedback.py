"""Backpropagation through the air, for ends that do not know the channel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from airfc_lightning.layers.wide import moved, safe_to_square
from airfc_lightning.physical.amplification import Levels
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.response import Air, Opaque
from airfc_lightning.physical.transmission import Ends, transmit


def over_the_air(
    medium: Medium, ends: Ends, energy: Tensor, unit_noise: Tensor, levels: Levels | None = None
) -> Callable[[Tensor, Tensor, Air], Tensor]:
    """``transmit``'s ``feed_back``, by which a gradient returns over the reciprocal channel.

    The receiver sends a·conj(g) with a = √energy / ‖g‖. The transmitter hears
    r = Hᵀ a conj(g) + noise and uses conj(r)/a, which is Hᴴ g when there is no noise.

    Args:
        energy: what the receiver may spend on feeding back this batch.
        unit_noise: CN(0, 1) for the transmitter's antennas, shaped like the signal.
        levels: of amplifying stages.
    """

    def feed_back(arrived: Tensor, radiated: Tensor, air: Air) -> Tensor:
        way_back = _WayBack(medium)
        stages = () if levels is None else (air.gain, levels.power, levels.noise_power)
        # Backward runs after vmap has put the module's own tensors back, so it is handed these.
        state = dict(way_back.named_parameters()) | dict(way_back.named_buffers())
        given = unit_noise, ends.power, ends.noise_amplitude, *stages, *state.values()
        constants = (torch.as_tensor(own).detach() for own in given)
        call = _Call(way_back, list(state))
        return _ReciprocalLink.apply(call, arrived, radiated, energy, *constants)

    return feed_back


class _WayBack(nn.Module):
    def __init__(self, medium: Medium) -> None:
        super().__init__()
        self.medium: Any = medium

    def forward(
        self, signal: Tensor, unit_noise: Tensor, power: Tensor, amplitude: Tensor, *stages: Any
    ) -> Tensor:
        ends = self.medium.link_ends(power, amplitude)
        if not stages:
            return transmit(signal, Opaque(self.medium.reverse), ends, unit_noise).heard
        air = partial(self.medium.respond_back, levels=Levels(*stages[1:]))
        back = transmit(signal, air, ends, unit_noise)
        regained = moved((stages[0] / back.air.gain).squeeze(), signal.device)
        return (back.heard * regained).to(signal.dtype)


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
        pairs, size = safe_to_square(torch.view_as_real(gradient.resolve_conj()))
        step = (((pairs * pairs).sum() / energy).sqrt() * size).to(energy.dtype)
        sent = gradient.conj() * torch.where(step > 0, step, 1.0).reciprocal()
        heard = ctx.call(sent.detach().resolve_conj(), *constants)
        return None, None, heard.conj() * step, None, *(None for _ in constants)
