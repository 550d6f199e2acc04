"""Nested sections as dotted keys, and back."""

from typing import Any

Flat = dict[str, Any]


def flatten(config: dict[str, Any], prefix: str = "") -> Flat:
    """Nested sections as dotted keys."""
    flat: Flat = {}
    for key, value in config.items():
        is_section = isinstance(value, dict) and value
        flat |= flatten(value, f"{prefix}{key}.") if is_section else {f"{prefix}{key}": value}
    return flat


def unflatten(flat: Flat) -> dict[str, Any]:
    """The inverse of :func:`flatten`."""
    config: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, leaf = key.split(".")
        section = config
        for parent in parents:
            if not isinstance(section.get(parent), dict):
                section[parent] = {}
            section = section[parent]
        section[leaf] = section.get(leaf, {}) if value == {} else value
    return config
