"""What a run's links cost before any data is sent: pilots, and training over the air."""

from airfc_lightning.link.link import Link
from airfc_lightning.reports.records import Metrics
from airfc_lightning.runs.parts import Parts
from airfc_lightning.training.link_callback import parts_of


def run_costs(parts: Parts, metrics: Metrics) -> dict[str, float]:
    """The counts of all links together; a digital model has none."""
    links = parts_of(parts.module, Link)
    if not links:
        return {}
    costs: dict[str, float] = {"cost/pilot_uses": sum(link.medium.pilot_uses for link in links)}
    # A checkpoint of the first release does not say what its training sent.
    counted = [link.power for link in links if getattr(link, "distributed", False)]
    if all(power.training_uses >= 0 for power in counted):
        costs["cost/training_uses"] = sum(power.training_uses for power in counted)
        costs["cost/control_values"] = sum(power.control_values for power in counted)
    return costs
