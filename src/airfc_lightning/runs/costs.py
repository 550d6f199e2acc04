"""What a run costs beyond what its links were seen to send: overhead, arithmetic and energy."""

import logging
import warnings
from collections.abc import Sequence
from statistics import fmean

import torch
from lightning.pytorch import LightningModule

from airfc_lightning.adaptive.following import FollowsChannel
from airfc_lightning.conversion.batches import in_precision, run, samples_in
from airfc_lightning.conversion.calibration import observing
from airfc_lightning.conversion.copying import copy_model
from airfc_lightning.conversion.coverage import RealMultiplications
from airfc_lightning.errors import first_line
from airfc_lightning.link.link import Link
from airfc_lightning.link.noise import Noise
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.reports.joules import physical_costs
from airfc_lightning.reports.records import Metrics
from airfc_lightning.runs.converting import Stepper, as_keywords, forward_takes
from airfc_lightning.runs.parts import Parts
from airfc_lightning.training.link_callback import parts_of
from airfc_lightning.units import to_db

logger = logging.getLogger(__name__)


def run_costs(parts: Parts, metrics: Metrics) -> dict[str, float]:
    """The costs of all links together, given the test's ``metrics``."""
    links, costs = parts_of(parts.module, Link), {}
    if (outside := _outside_links(parts)) is not None and (not links or "cost/energy" in metrics):
        costs["cost/network_macs"] = outside + metrics.get("cost/digital_macs", 0)
    if not links:
        return costs
    # The levels are held in float32.
    costs["link/power_db"] = round(to_db(fmean(link.power.of_one_use() for link in links)), 4)
    costs["link/noise_db"] = round(
        to_db(fmean(float(own.noise.amplitude) ** 2 for own in links)), 4
    )
    costs["cost/pilot_uses"] = sum(link.medium.pilot_uses for link in links)
    costs |= _setting_times(parts_of(parts.module, FollowsChannel))
    # A checkpoint of the first release does not say what its training sent.
    counted = [
        link.power for link in links if link.sets_itself or getattr(link, "distributed", False)
    ]
    if all(power.training_uses >= 0 for power in counted):
        costs["cost/training_uses"] = sum(power.training_uses for power in counted)
        costs["cost/control_values"] = sum(power.control_values for power in counted)
    medium = links[0].medium
    if (band := medium.ofdm_band).is_wide:
        costs["link/subcarriers"] = band.subcarriers
    if (
        isinstance(medium, SimulatedMedium)
        and medium.channel.bandwidth_hz
        and "cost/energy" in metrics
    ):
        elements = 0 if medium.surface.is_absent else sum(medium.stage_sizes)
        symbols_hz = medium.channel.bandwidth_hz / band.stretch
        costs |= physical_costs(metrics | costs, parts.settings.energy, symbols_hz, elements)
    return costs


def _setting_times(links: Sequence[FollowsChannel]) -> dict[str, float]:
    """Of all adaptive links together. A link's first solve may have waited for imports."""
    each = [link.adaptation.seconds[1:] or link.adaptation.seconds for link in links]
    pools = [link.adaptation.pool_seconds for link in links]
    times = {"adaptive/seconds": sum(map(fmean, each))} if each and all(each) else {}
    return times | ({"adaptive/pool_seconds": sum(filter(None, pools))} if any(pools) else {})


@torch.no_grad()
def _outside_links(parts: Parts) -> float | None:
    """The real multiplications for one sample, in a pass that leaves the model as it was."""
    model, batch = parts.network, parts.data.first_batch
    samples, noises = samples_in(batch), [(own, own.draws) for own in parts_of(model, Noise)]
    batch = in_precision(batch, next(parts.module.parameters(), torch.zeros(0)).dtype)
    try:
        with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
            if isinstance(model, LightningModule) and not forward_takes(model, batch):
                model, batch = Stepper(copy_model(model)), as_keywords(batch)
            counter = RealMultiplications(model)
            with observing(model, {}), counter.watching():
                run(model, batch)
    except Exception as error:  # A user's step may need its Trainer. The results must not be lost.
        logger.warning("cost/network_macs could not be counted: %s", first_line(error))
        return None
    finally:
        for noise, draws in noises:
            noise.draws = draws
    return counter.count / samples
