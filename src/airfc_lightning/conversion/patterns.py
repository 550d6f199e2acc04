"""Gives each layer its value of an argument that may be a dict from patterns to values."""

import logging
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from airfc_lightning.conversion.attention import PROJECTIONS
from airfc_lightning.conversion.digital import digital_weights
from airfc_lightning.conversion.selection import joined
from airfc_lightning.errors import require

logger = logging.getLogger(__name__)


def values_by_layer(model: nn.Module, names: Collection[str], **given: Any) -> dict[str, Any]:
    """For each of ``names``, its arguments: a dict gives its first match, or is left out."""
    values: dict[str, Any] = {name: {} for name in names}
    for key, value in given.items():
        for pattern, entry in value.items() if isinstance(value, Mapping) else [("*", value)]:
            matches = [name for name in names if fnmatchcase(name, pattern)]
            require(
                bool(matches) or any(fnmatchcase(name, pattern) for name in _layers(model)),
                f"{key}: no layer matches {pattern!r}. Choose from: {', '.join([*names][:30])}.",
            )
            if all(key in values[name] for name in matches):
                why = "only layers that earlier ones took" if matches else "no converted layer"
                logger.warning("%s: the pattern %r is not used: it matches %s.", key, pattern, why)
            for name in matches:
                values[name].setdefault(key, entry)
    return values


def _layers(model: nn.Module) -> list[str]:
    """Every layer by each of its names. A mere container is none: it passes no value on."""
    found = [*digital_weights(model)]
    for name, module in model.named_modules(remove_duplicate=False):
        found += [] if module._modules else [name]
        if isinstance(module, nn.MultiheadAttention):
            found += [joined(name, part) for part in PROJECTIONS]
    return found
