"""Solves a converted model again for another power, noise or channel."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from airfc_lightning.channels.source import Channel
from airfc_lightning.conversion.converted import ConvertedLayer
from airfc_lightning.conversion.copying import copy_model
from airfc_lightning.conversion.patterns import values_by_layer
from airfc_lightning.errors import require
from airfc_lightning.link.link import Link
from airfc_lightning.physical.medium import Medium
from airfc_lightning.solvers.preparing import simulated
from airfc_lightning.units import checked_noise, checked_power


def retune(
    model: nn.Module,
    *,
    power_db: float | Mapping[str, float] | None = None,
    noise_db: float | Mapping[str, float] | None = None,
    medium: Medium | Channel | Mapping[str, Medium | Channel] | None = None,
    realisation: int | None = None,
) -> nn.Module:
    """A copy of a converted model, solved again for whichever of these are given.

    It needs no calibration data, and the tiles keep their sizes. A layer that was fine-tuned keeps
    the function that it learnt, as far as the channel can carry it, so that only its noise changes.
    An adaptive layer keeps what it learnt, and sets itself.

    Args:
        model: the result of ``convert`` or ``adapt``, or a model with an ``AdaptiveLinear``.
        power_db: the mean power of one channel use, in dB. This, ``noise_db`` and ``medium`` also
            take a dict from names or patterns to values; a layer that matches none is as before.
        noise_db: σ² per antenna in dB. Without it, a new medium brings its own if that differs.
        medium: another link, at its present realisation.
        realisation: the number of the channel's realisation to use; ``convert`` takes 0.

    Example:
        >>> inputs = torch.randn(64, 8)
        >>> loud = convert(nn.Sequential(nn.Linear(8, 4)), RicianChannel(4, 4, 16), inputs)
        >>> quiet = retune(loud, power_db=-20)
        >>> link_report(quiet, inputs)["0"].snr_db < link_report(loud, inputs)["0"].snr_db
        True
    """
    given = {"power_db": power_db, "noise_db": noise_db, "medium": medium}
    changes = values_by_layer(model, settable_layers(model), **given)
    with torch.inference_mode(False), torch.no_grad():
        model = copy_model(model)
        layers = settable_layers(model)
        for name, layer in layers.items():  # Every refusal comes before the first solve.
            _change(layer, realisation, **changes[name])
        for name, layer in layers.items():
            layer.refit(warm=changes[name].get("medium") is None and realisation is None)
    return model


def settable_layers(model: nn.Module) -> dict[str, Any]:
    """The layers that can be set for a channel, converted or adaptive, by name."""
    links = {name: own for name, own in model.named_modules() if isinstance(own, Link)}
    return {name: own for name, own in links.items() if own.is_settable} or converted_layers(model)


def converted_layers(model: nn.Module) -> dict[str, ConvertedLayer]:
    """The model's converted layers by name; a model with none is refused."""
    layers = {name: own for name, own in model.named_modules() if isinstance(own, ConvertedLayer)}
    require(bool(layers), "This model has no converted layer. Pass the result of convert().")
    return layers


def _change(
    layer: Any,
    realisation: int | None,
    power_db: float | None = None,
    noise_db: float | None = None,
    medium: Medium | Channel | None = None,
) -> None:
    layer.keep_fine_tuning()
    if medium is not None:
        link = simulated(medium)
        layer.check_medium(link)
        if noise_db is None and link.noise_db != layer.medium.noise_db:
            noise_db = link.noise_db
        layer.connect(link)
    if realisation is not None:
        held = layer.medium.held_out or layer.medium.channel.recorded
        require(
            type(realisation) is int and 0 <= realisation < (held or realisation + 1),
            f"realisation={realisation} must be a whole number from 0"
            + (f" to {held - 1}, as the channel holds {held}." if held else "."),
        )
        layer.medium.redraw(realisation)
    if power_db is not None:
        layer.power.max_power.fill_(checked_power(power_db))
    if noise_db is not None:
        layer.noise.amplitude.fill_(checked_noise(noise_db) ** 0.5)
