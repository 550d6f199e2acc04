"""From settings to a medium, a solver and a link."""

import inspect
import logging
from typing import Any

from torch import nn

from airfc_lightning.adaptive.adaptation import Practice
from airfc_lightning.adaptive.adaptive_linear import AdaptiveLinear
from airfc_lightning.capabilities import Capability
from airfc_lightning.channels.source import Channel, equal_parts
from airfc_lightning.compat.subclasses import overrides
from airfc_lightning.config.plugins import build, locate, takes
from airfc_lightning.config.schema import LinkSettings, RunSettings
from airfc_lightning.errors import InputError, require
from airfc_lightning.layers.linear import ComplexLinear
from airfc_lightning.link.air_linear import AirLinear
from airfc_lightning.physical.impairments import Impairment
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.physical.pilots import Pilots
from airfc_lightning.seeding import derive_seed, stream
from airfc_lightning.solvers.preparing import warn_if_hopeless
from airfc_lightning.solvers.solver import Solver
from airfc_lightning.surfaces.surface import Surface
from airfc_lightning.units import checked_noise, from_db

logger = logging.getLogger(__name__)


def build_medium(
    settings: LinkSettings, n_in: int, n_out: int, distributed: bool = False
) -> Medium:
    """The medium, with as many antennas as the layer has features unless the settings say."""
    link, ris = settings.link, settings.ris
    sizes = {"n_tx": link.N_tx or n_in, "n_rx": link.N_rx or n_out, "seed": settings.seed}
    kind = locate("medium", settings.medium.target)
    if not (isinstance(kind, type) and issubclass(kind, SimulatedMedium)):
        require(
            not sends_pilots(settings),
            "Pilots need a simulated medium. Set impairments.pilots.repeats=0.",
        )
        return _build_black_box(settings, sizes, probes=distributed and bool(ris.tunable))

    if takes("channel", settings.channel, "n_tx"):  # The channel alone would not name the inputs.
        equal_parts(link.transmitters, {"inputs": n_in, "transmit antennas": sizes["n_tx"]})
    channel = build_channel(settings, sizes)
    surface = build("ris", ris, Surface)
    surface.tunable = is_tunable(settings, distributed)
    impairments = []
    for name, section in settings.impairments.items():
        impairment = build(f"impairments.{name}", section, Impairment)
        require(
            distributed or not (impairment.active and impairment.needs_feedback),
            f"impairments.{name} acts on the feedback link, which only mode=distributed has.",
        )
        if isinstance(impairment, Pilots):
            require(
                not (distributed and impairment.active),
                f"mode=distributed uses no channel knowledge. Set impairments.{name}.repeats=0.",
            )
            noise_db = channel.noise_db if link.noise_db is None else link.noise_db
            impairment = impairment.on_link(link.P_max_db, noise_db)
        impairments.append(impairment)
    medium = build("medium", settings.medium, SimulatedMedium, channel, surface, impairments)
    follows_geometry = not (surface.tunable or surface.fixed_at_random or surface.is_absent)
    if channel.recorded and medium.route and follows_geometry:
        logger.warning(
            "A channel file has no geometry, so the fixed surface has all phases at zero."
        )
    return medium


def is_tunable(settings: LinkSettings, distributed: bool) -> bool:
    """Whether the surface may be set: unless the settings say, wherever the channel is known."""
    return not distributed if settings.ris.tunable is None else settings.ris.tunable


def sends_pilots(settings: LinkSettings) -> bool:
    """Whether ``impairments.pilots`` is on; older saved settings lack it."""
    section = settings.impairments.get("pilots")
    return section is not None and section.options.get("repeats") != 0


def build_solver(settings: LinkSettings) -> Solver:
    """The solver."""
    return build("solver", settings.solver, Solver)


def build_practice(settings: RunSettings) -> Practice:
    """What an adaptive link meets in training."""
    section, coherence = settings.adaptive, settings.channel.coherence
    try:
        return Practice(section.power_range_db, section.pool, coherence or Practice.coherence)
    except InputError as error:
        raise InputError(f"adaptive.{error}") from error


def describe_channel_file(settings: LinkSettings) -> str:
    """What is read from the channel's files; empty if it has none, or needs a layer's sizes."""
    section = settings.channel
    if not section.files or any(takes("channel", section, size) for size in ("n_tx", "n_rx")):
        return ""
    return build_channel(settings, {"seed": settings.seed}).description


def _build_black_box(settings: LinkSettings, sizes: dict[str, int], probes: bool) -> Medium:
    kind = locate("medium", settings.medium.target)
    can_be_set = overrides(kind, "set_phases")
    needs_count = can_be_set and "elements" not in settings.medium.options
    offered = sizes | ({"elements": settings.ris.M} if needs_count and settings.ris.M else {})
    medium = build("medium", settings.medium, Medium, **offered)
    if offered != sizes and not medium.probed_sizes:
        # Its set_phases is its own affair, so its own default for elements stands.
        own = inspect.signature(kind).parameters.get("elements")
        if own is not None and own.default is not own.empty:
            medium = build("medium", settings.medium, Medium, **sizes)
    if probes:
        medium.check_probing()
    elif medium.probed_sizes:
        medium.setting.requires_grad_(False)
    return medium


def build_channel(settings: LinkSettings, sizes: dict[str, int]) -> Channel:
    """The channel, which is offered ``sizes``: ``n_tx``, ``n_rx`` and ``seed``."""
    link, ris = settings.link, settings.ris
    elements = {} if ris.M is None else {"elements": ris.M}
    sizes = sizes | ({"transmitters": link.transmitters} if link.transmitters > 1 else {})
    channel = build("channel", settings.channel, Channel, surfaces=ris.L, **elements, **sizes)
    for key, asked, found in (("N_tx", link.N_tx, channel.n_tx), ("N_rx", link.N_rx, channel.n_rx)):
        require(
            asked in (None, found), f"link.{key}={asked}, but the channel has {found}. Remove it."
        )
    # A channel that takes no number of elements is known for it, and named with the unread keys.
    if ris.M not in (None, found := sum(channel.surface_sizes)) and takes(
        "channel", settings.channel, "elements"
    ):
        logger.warning("ris.M=%s is not used: the channel has %s elements.", ris.M, found)
    return channel


class LinkMaker:
    """``link(n_in, n_out)``: a new ``AirLinear`` as the settings describe it.

    All links of a run meet the same channel, and each has its own first weights and noise.

    Args:
        digital: make a ``ComplexLinear`` in its place.
    """

    def __init__(self, settings: RunSettings, digital: bool) -> None:
        self.settings, self.digital = settings, digital
        self.made: list[nn.Module] = []

    def __call__(self, n_in: int, n_out: int) -> nn.Module:
        settings, link = self.settings, self.settings.link
        seed = derive_seed(settings.seed, "link", len(self.made)) if self.made else settings.seed
        if self.digital:
            self.made.append(ComplexLinear(n_in, n_out, generator=stream(seed, "digital link")))
            return self.made[-1]
        medium = build_run_medium(settings, n_in, n_out)
        if settings.traits.adapts:
            levels: Any = {"power_db": link.P_max_db, "noise_db": link.noise_db}
            options: Any = vars(build_practice(settings)) | {"solver": build_solver(settings)}
            self.made.append(
                AdaptiveLinear(n_in, n_out, medium, **levels, **options, seed=seed, uses=link.uses)
            )
            return self.made[-1]
        if not settings.traits.feeds_back:
            medium.require_capabilities(
                f"mode={settings.mode}", Capability.KNOWN, "Use mode=distributed, which needs none."
            )
        self.made.append(
            AirLinear(
                n_in,
                n_out,
                medium,
                power_db=link.P_max_db,
                noise_db=link.noise_db,
                budget=link.budget,
                distributed=settings.traits.feeds_back,
                whiten=link.whiten,
                seed=seed,
                transceiver=link.transceiver,
                uses=link.uses,
                transmitters=link.transmitters,
            )
        )
        return self.made[-1]


def build_run_medium(settings: RunSettings, n_in: int, n_out: int) -> Medium:
    """A run's medium, with a warning if its levels cannot be meant."""
    traits, count = settings.traits, settings.link.transmitters
    require(
        count == 1 or not (traits.adapts or traits.sends_bits),
        f"mode={settings.mode} needs all of a layer's inputs on one device, so it cannot have "
        f"link.transmitters={count}. Use mode=centralized, distributed or emulation.",
    )
    medium = build_medium(settings, n_in, n_out, traits.feeds_back)
    noise_db = medium.noise_db if settings.link.noise_db is None else settings.link.noise_db
    warn_if_hopeless(medium, from_db(settings.link.P_max_db), checked_noise(noise_db))
    return medium
