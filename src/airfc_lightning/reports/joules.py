"""Air time and energy for one sample, on a channel with physical units."""

from typing import Protocol

from airfc_lightning.reports.records import Metrics


class Assumptions(Protocol):
    """The config section ``energy``."""

    amplifier_efficiency: float
    conversion_j: float
    multiplication_j: float
    element_w: float


def physical_costs(
    metrics: Metrics, assumed: Assumptions, symbols_hz: float, elements: int
) -> dict[str, float]:
    """``cost/seconds``, ``cost/joules`` and ``cost/digital_joules``, from a test's counts."""
    seconds = _symbols(metrics) / symbols_hz
    at_the_ends = sum(_at_the_ends(metrics | {"cost/seconds": seconds}, assumed).values())
    return {
        "cost/seconds": seconds,
        "cost/joules": at_the_ends + elements * assumed.element_w * seconds,
        "cost/digital_joules": metrics["cost/replaced_macs"] * assumed.multiplication_j,
    }


def joules_by_part(metrics: Metrics, assumed: Assumptions) -> dict[str, float]:
    """What ``cost/joules`` is the sum of."""
    parts = _at_the_ends(metrics, assumed)
    return parts | {"surface": metrics["cost/joules"] - sum(parts.values())}


def _symbols(metrics: Metrics) -> float:
    """The subcarriers of a symbol are sent at once, and each radiates for all of its time."""
    return metrics["cost/channel_uses"] / metrics.get("link/subcarriers", 1)


def _at_the_ends(metrics: Metrics, assumed: Assumptions) -> dict[str, float]:
    radiated_j = metrics["cost/energy"] * metrics["cost/seconds"] / _symbols(metrics)
    return {
        "amplifiers": radiated_j / assumed.amplifier_efficiency,
        "conversions": metrics["cost/conversions"] * assumed.conversion_j,
        "multiplications": metrics["cost/digital_macs"] * assumed.multiplication_j,
    }
