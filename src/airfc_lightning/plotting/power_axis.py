"""``link.P_max_db`` is the budget of a batch in some runs, and of a channel use in others."""

from collections.abc import Sequence
from pathlib import Path

from airfc_lightning.config.flat import Flat
from airfc_lightning.modes import MODES
from airfc_lightning.units import to_db

BUDGET, POWER = "link.P_max_db", "link/power_db"
_TOLERANCE_DB = 0.5


def levels_from_settings(settings: Flat, metrics: Flat, folder: Path) -> Flat:
    """``link/power_db`` and ``link/noise_db``, for runs that are older than these metrics."""
    levels = {POWER: settings.get(BUDGET), "link/noise_db": settings.get("link.noise_db")}
    is_converted = not MODES[settings["mode"]].trains or (folder / "layers.csv").exists()
    if settings.get("link.budget") == "per_batch" and not is_converted:
        if any(settings.get(f"{part}._target_") for part in ("data", "network", "module")):
            # Only the user's code knows how many uses share the budget, but each batch spends it.
            radiated = metrics.get("link/radiated_power")
            levels[POWER] = round(to_db(radiated), 1) if radiated else None
        else:
            levels[POWER] = settings[BUDGET] - to_db(settings["data.batch_size"])
    return {name: float(level) for name, level in levels.items() if level is not None}


def unequal_power(runs: Sequence[tuple[Flat, Flat]]) -> str | None:
    """A warning, if one ``link.P_max_db`` gives the runs' channel uses different powers.

    Args:
        runs: the settings and the metrics of each.
    """
    gaps = [own[BUDGET] - metrics[POWER] for own, metrics in runs if POWER in metrics]
    if not gaps or max(gaps) - min(gaps) <= _TOLERANCE_DB:
        return None
    return (
        f"The same {BUDGET} gives these runs powers per channel use that are up to "
        f"{max(gaps) - min(gaps):.1f} dB apart, as link.budget=per_batch shares it over a batch. "
        f"Plot with airfc-plot x={POWER}, or train with link.budget=per_sample."
    )
