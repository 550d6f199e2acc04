"""The lines of a run's summary on power, arithmetic, time and energy."""

from collections.abc import Callable

from matplotlib.ticker import EngFormatter

from airfc_lightning.config.schema import RunSettings
from airfc_lightning.reports.joules import joules_by_part
from airfc_lightning.reports.records import Metrics
from airfc_lightning.units import to_db

LISTED_TRANSMITTERS = 8


def cost_lines(settings: RunSettings, metrics: Metrics, is_converted: bool) -> dict[str, str]:
    """In watts, seconds and joules if the channel has physical units."""
    lines = {"arithmetic": _arithmetic(metrics)} if "cost/network_macs" in metrics else {}
    if "cost/energy" not in metrics:
        return lines
    is_physical = "cost/seconds" in metrics
    level, power = (in_dbm if is_physical else _in_db), metrics["link/radiated_power"]
    per_batch = settings.link.budget == "per_batch" and not (is_converted or settings.traits.adapts)
    budget = level(metrics["link/power_db"])
    lines["radiated power"] = (
        f"{with_unit(power, 'W') if is_physical else f'{power:.4g}'} ({level(to_db(power))}) a "
        f"channel use; P is {level(settings.link.P_max_db)} a "
        + (f"batch, which is {budget} a channel use" if per_batch else "channel use")
        + (
            f"; the peak is {metrics['link/peak_power'] / power:.3g} times the mean"
            if power
            else ""
        )
    )
    if slots := slots_line(metrics.get("link/subcarriers", 1), settings.link.uses):
        lines["slots"] = slots
    if (count := settings.link.transmitters) > 1:
        each = (metrics[f"link/transmitter_power_{number + 1}"] for number in range(count))
        lines["transmitters"] = transmitters_line(list(each), level)
    if spent := [own for name, own in metrics.items() if name.startswith("link/stage_power_")]:
        lines["stages radiated"] = ", ".join(level(to_db(own)) for own in spent) + " a channel use"
    if "link/snr_db" in metrics:
        lines["noise floor"] = (
            f"{level(metrics['link/noise_db'])} at each antenna, where the SNR is "
            f"{metrics['link/snr_db']:.1f} dB"
        )
    uses, training = metrics["cost/channel_uses"], metrics.get("cost/training_uses")
    lines["cost"] = (
        f"{uses:g} channel use{'s' * (uses != 1)} a sample; {metrics.get('cost/pilot_uses', 0):,} "
        f"pilots a realisation; {'uncounted' if training is None else f'{training:,}'} uses in "
        "training"
    )
    if not is_physical:
        return lines | {
            "energy": f"{metrics['cost/energy']:.4g} a sample, in power times channel uses; no "
            "joules, as this channel is normalised (channel=indoor has physical units)"
        }
    parts = joules_by_part(metrics, settings.energy)
    return lines | {
        "air time": f"{with_unit(metrics['cost/seconds'], 's')} a sample",
        "energy": f"{with_unit(metrics['cost/joules'], 'J')} a sample, against "
        f"{with_unit(metrics['cost/digital_joules'], 'J')} for computing the same digitally",
        "of which": ", ".join(f"{name} {with_unit(own, 'J')}" for name, own in parts.items()),
    }


def slots_line(subcarriers: int, uses: int) -> str:
    """What a layer or tile is spread over; empty for a single channel use."""
    if subcarriers * uses == 1:
        return ""
    return (
        f"{subcarriers} subcarrier{'s' * (subcarriers > 1)} × {uses} use{'s' * (uses > 1)} in "
        "time; each slot is a channel use with its own P and noise"
        + f", so the whole band has {to_db(subcarriers):.1f} dB more"
        * (subcarriers > 1)
    )


def transmitters_line(powers: list[float], level: Callable[[float], str] | None = None) -> str:
    """What each of several transmitters radiates; empty for one."""
    if not powers:
        return ""
    is_long = len(powers) > LISTED_TRANSMITTERS
    shown = (min(powers), max(powers)) if is_long else powers
    levels = (" to " if is_long else ", ").join((level or _in_db)(to_db(own)) for own in shown)
    return f"{len(powers)}, each with its share of P; they radiate {levels} a channel use"


def with_unit(value: float, unit: str) -> str:
    """Three digits and an SI prefix, as in 50 ns."""
    return EngFormatter(unit).format_data(float(f"{value:.3g}"))


def in_dbm(level_dbw: float) -> str:
    """A level in dBW, as engineers quote it."""
    return f"{level_dbw + 30:.1f} dBm"


def _in_db(level_db: float) -> str:
    return f"{level_db:.1f} dB"


def _arithmetic(metrics: Metrics) -> str:
    whole = f"{metrics['cost/network_macs']:,.0f} real multiplications a sample stay digital"
    if "cost/digital_macs" not in metrics:
        return whole
    return (
        f"{whole}; {metrics['cost/digital_macs']:,.0f} of them are in the transceivers, in place "
        f"of {metrics['cost/replaced_macs']:,.0f}"
    )
