"""Keeps the fingerprints that earlier releases gave their settings."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from airfc_lightning.errors import InputError

# Keys that the first release lacked. At these values they are left out, so that its finished sweeps
# and cached teachers keep their fingerprints.
ADDED_KEYS: dict[str, Any] = {
    "adaptive.pool": 32,
    "adaptive.power_range_db": None,
    "callbacks": {},
    "coded.gap_db": 0.0,
    "data._target_": None,
    "energy.amplifier_efficiency": 0.5,
    "energy.conversion_j": 1.15e-11,
    "energy.element_w": 5e-3,
    "energy.multiplication_j": 4.6e-12,
    "impairments.adc._target_": "airfc_lightning.ADC",
    "impairments.adc.bits": None,
    "impairments.amplifier._target_": "airfc_lightning.Amplifier",
    "impairments.amplifier.backoff_db": math.inf,
    "impairments.amplifier.path": None,
    "impairments.amplifier.smoothness": 2,
    "impairments.dac._target_": "airfc_lightning.DAC",
    "impairments.dac.bits": None,
    "impairments.pilots._target_": "airfc_lightning.Pilots",
    "impairments.pilots.power_db": None,
    "impairments.pilots.repeats": 0,
    "impairments.silence._target_": "airfc_lightning.Silence",
    "impairments.silence.probability": 0,
    "impairments.silence.transmitters": [],
    "impairments.sync._target_": "airfc_lightning.SyncError",
    "impairments.sync.std_deg": 0,
    "link.transceiver": "full",
    "link.transmitters": 1,
    "link.uses": 1,
    "logger._target_": None,
    "module._target_": None,
    "network.fine_tune": "link",
    "network.middle": True,
    "network.mixer": None,
    "optimizer.surface_lr": None,
    "test.draws": 1,
    "test.redraw": ["noise"],
}

# A release handed keys of these names to the user's own network, which still gets them.
SHARED_NETWORK_KEYS = ("fine_tune", "middle", "mixer")


def is_as_released(key: str, value: Any) -> bool:
    """Whether a setting is one that a release lacked, at the value that the release implied."""
    return key in ADDED_KEYS and value == ADDED_KEYS[key]


def shared_arguments(network: Any) -> dict[str, Any]:
    """Those keys of the section that are set, and may be meant for the user's network."""
    values = {name: getattr(network, name) for name in SHARED_NETWORK_KEYS}
    return {k: v for k, v in values.items() if not is_as_released(f"network.{k}", v)}


def could_be_released(settings: Any) -> bool:
    """The first release had no data modules or modules of the user's, nor any of their files."""
    return not (settings.data.target or settings.module.target)


def without_unset_band_keys(keys: dict[str, Any]) -> dict[str, Any]:
    """A simulated channel's section, less the added keys that are at their defaults.

    Earlier settings then compare equal, and a user's channel is handed no key that it lacks.
    """
    defaults = {"subcarriers": 1, "spacing_hz": 30e3, "delay_spread_s": 0, "prefix_s": None}
    defaults["tx_poses"] = None
    if "path" in keys:  # A file has no default spacing.
        defaults["spacing_hz"] = None
    return {k: v for k, v in keys.items() if k not in defaults or v != defaults[k]}


def without_unset_file_keys(keys: dict[str, Any]) -> dict[str, Any]:
    """A channel file's section, less the unset keys that the first release lacked.

    Its saved settings then compare equal and keep their fingerprints, and a subclass of its
    ``FileChannel`` is handed no argument that it does not know.
    """
    added: tuple[str, ...] = (
        "h2_path",
        "hd_path",
        "h1_axes",
        "h2_axes",
        "hd_axes",
        "subcarrier",
        "conjugate",
    )
    added += ("bandwidth_hz", "delay_key")
    unset: dict[str, Any] = {key: (None, []) for key in added}
    unset |= {"coupling_key": ("G",), "coupling": (True,)}
    return {k: v for k, v in keys.items() if v not in unset.get(k, ())}


def keep_coupling_off(saved: Any, holds_coupling: Callable[[Path], bool]) -> None:
    """Releases without the section ``test`` read no G from a channel file, so their runs do not."""
    channel = saved.get("channel", {}) if isinstance(saved, dict) and "test" not in saved else {}
    if channel.get("_target_") == "airfc_lightning.FileChannel":
        with suppress(InputError):  # The channel itself will refuse such a file.
            if holds_coupling(Path(channel["path"])):
                channel["coupling"] = False


def with_added_impairments(saved: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Flat saved settings, with the impairments that they are older than, switched off."""
    added = {key: key.rpartition(".")[0] for key in ADDED_KEYS if key.startswith("impairments.")}
    known = {section for key, section in added.items() if key in saved}
    return saved | {key: defaults[key] for key, section in added.items() if section not in known}
