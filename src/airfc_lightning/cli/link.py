"""From settings to a medium and a solver."""

import logging

from airfc_lightning.channels.source import Channel
from airfc_lightning.cli.plugins import build, locate
from airfc_lightning.cli.schema import LinkSettings
from airfc_lightning.errors import require
from airfc_lightning.physical.impairments import Impairment
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.surfaces import Surface
from airfc_lightning.solvers.solver import Solver

logger = logging.getLogger(__name__)


def build_medium(
    settings: LinkSettings, n_in: int, n_out: int, distributed: bool = False
) -> Medium:
    """The medium, with as many antennas as the layer has features unless the settings say."""
    link, ris = settings.link, settings.ris
    sizes = {"n_tx": link.N_tx or n_in, "n_rx": link.N_rx or n_out, "seed": settings.seed}
    kind = locate("medium", settings.medium.target)
    if not (isinstance(kind, type) and issubclass(kind, SimulatedMedium)):
        return build("medium", settings.medium, Medium, **sizes)

    channel = _build_channel(settings, sizes)
    surface = build("ris", ris, Surface)
    surface.tunable = not distributed if ris.tunable is None else ris.tunable
    impairments = []
    for name, section in settings.impairments.items():
        impairment = build(f"impairments.{name}", section, Impairment)
        require(
            distributed or not (impairment.active and impairment.needs_feedback),
            f"impairments.{name} acts on the feedback link, which only mode=distributed has.",
        )
        impairments.append(impairment)
    medium = build("medium", settings.medium, SimulatedMedium, channel, surface, impairments)
    if channel.recorded and medium.route and not surface.tunable:
        logger.warning(
            "A channel file has no geometry, so the fixed surface has all phases at zero."
        )
    return medium


def build_solver(settings: LinkSettings) -> Solver:
    """The solver."""
    return build("solver", settings.solver, Solver)


def _build_channel(settings: LinkSettings, sizes: dict[str, int]) -> Channel:
    link, ris = settings.link, settings.ris
    elements = {} if ris.M is None else {"elements": ris.M}
    channel = build("channel", settings.channel, Channel, surfaces=ris.L, **elements, **sizes)
    for key, asked, found in (("N_tx", link.N_tx, channel.n_tx), ("N_rx", link.N_rx, channel.n_rx)):
        require(
            asked in (None, found), f"link.{key}={asked}, but the channel has {found}. Remove it."
        )
    if ris.M not in (None, found := sum(channel.surface_sizes)):
        logger.warning("ris.M=%s is not used: the channel has %s elements.", ris.M, found)
    return channel
