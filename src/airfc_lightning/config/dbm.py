"""Levels in dBm, which are another way to give the ``_db`` keys and are never saved."""

import logging
from collections.abc import Collection
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from airfc_lightning.config.flat import Flat
from airfc_lightning.config.schema import LinkSettings
from airfc_lightning.errors import InputError, require

DB_KEY_OF = {"link.P_max_dbm": "link.P_max_db", "link.noise_dbm": "link.noise_db"}
_NORMALISED_CHANNELS = ("RicianChannel", "StackedChannel")

logger = logging.getLogger(__name__)


def move_to_db_keys(config: DictConfig, typed: Collection[str]) -> None:
    """Replace the dBm keys in place, before interpolations read the ``_db`` keys.

    Args:
        typed: the keys on the command line. A ``_db`` key among them wins over a file's dBm.
    """
    for key, level in levels_in_dbm(config, typed).items():
        _require_one_form(key, typed)
        OmegaConf.update(config, DB_KEY_OF[key], _in_dbw(key, level), force_add=True)
    if isinstance(link := config.get("link"), DictConfig):
        with open_dict(link):
            for key in DB_KEY_OF:
                link.pop(key.removeprefix("link."), None)


def levels_in_dbm(config: DictConfig, typed: Collection[str]) -> Flat:
    """The dBm keys that take effect, with their values."""
    asked = (key for key, db_key in DB_KEY_OF.items() if key in typed or db_key not in typed)
    return {key: level for key in asked if (level := OmegaConf.select(config, key)) is not None}


def with_db_keys(overrides: Flat) -> Flat:
    """One set of overrides, with a ``_db`` key in place of each dBm key."""
    moved = {key: value for key, value in overrides.items() if key not in DB_KEY_OF}
    for key, db_key in DB_KEY_OF.items():
        if overrides.get(key) is not None:
            _require_one_form(key, overrides)
            moved[db_key] = _in_dbw(key, overrides[key])
    return moved


def warn_if_normalised(settings: LinkSettings, keys: Collection[str]) -> None:
    """Say so if any of ``keys`` is in dBm, and the channel has no physical units."""
    target = settings.channel.target
    if target.startswith("airfc_lightning.") and target.endswith(_NORMALISED_CHANNELS):
        for key in (key for key in DB_KEY_OF if key in keys):
            logger.warning(
                "%s has no physical meaning on this channel, which is normalised: it only sets %s "
                "to 30 less. Use channel=indoor, outdoor or geometric for real units.",
                key,
                DB_KEY_OF[key],
            )


def _require_one_form(key: str, keys: Collection[str]) -> None:
    require(
        not (key in keys and DB_KEY_OF[key] in keys),
        f"{key} and {DB_KEY_OF[key]} set the same level. Give one of them.",
    )


def _in_dbw(key: str, level: Any) -> float:
    try:
        # Rounded, so that 23.1 dBm has the fingerprint of -6.9 dBW.
        return round(float(str(level)) - 30, 12)
    except ValueError:
        raise InputError(f"{key}={level} is refused: it should be a number, in dBm.") from None
