"""The one warning that names the keys which a user changed and a run does not read.

A mode says which kinds of work it does (``modes.py``), and the parts say what they lack. A key that
is read only under some condition takes one row in ``modes.READ_BY`` or in ``_CONDITIONS``.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from lightning.pytorch import LightningModule

from airfc_lightning.channels.source import Channel
from airfc_lightning.compat.settings import SHARED_NETWORK_KEYS
from airfc_lightning.config.changes import changed_keys
from airfc_lightning.config.flat import Flat
from airfc_lightning.config.plugins import build, locate, takes
from airfc_lightning.config.schema import LinkSettings, RunSettings
from airfc_lightning.errors import InputError
from airfc_lightning.modes import SOLVING_ALONE, Work, is_under
from airfc_lightning.physical.impairments import Impairment
from airfc_lightning.physical.media import SimulatedMedium
from airfc_lightning.physical.medium import Medium
from airfc_lightning.runs.link_building import build_channel, is_tunable
from airfc_lightning.runs.trainers import ALSO_IN_TEST
from airfc_lightning.surfaces.surface import Surface


def unread_warning(jobs: Sequence[tuple[LinkSettings, Any]]) -> str:
    """What to tell the user of one job or of a sweep; empty if every change counts.

    A sweep may hold a key that only some of its jobs read. That is worth a word only if the
    other jobs differ in it, as they then repeat one another.

    Args:
        jobs: each one's settings, and Hydra's own part of its config.
    """
    channels: dict[str, Channel] = {}
    changes = [changed_keys(settings, hydra) for settings, hydra in jobs]
    setups = [_Setup(settings, channels) for settings, _ in jobs]
    keys_by_reason = defaultdict(list)
    for key in dict.fromkeys(key for changed in changes for key in changed):
        unread: list[tuple[str, Flat, _Setup]] = [
            (reason, changed, setup)
            for setup, changed in zip(setups, changes, strict=True)
            if (reason := setup.why_unread(key))
        ]
        if len(unread) == len(jobs):
            keys_by_reason[unread[0][0]].append(key)
            continue
        # A digital baseline is meant to be the same all along an axis of the link.
        unread = [own for own in unread if "link" not in own[2].work.lacks]
        if len({repr((key in changed, changed.get(key))) for _, changed, _ in unread}) > 1:
            keys_by_reason[f"by {len(unread)} of the {len(jobs)} jobs, {unread[0][0]}"].append(key)
    return " ".join(
        f"{_in_words(keys)} {'are' if keys[1:] else 'is'} not used {reason}."
        for reason, keys in keys_by_reason.items()
    )


def _in_words(keys: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(keys[:-1]), keys[-1])))


@dataclass
class _Setup:
    """What a job is made of. Only the parts that a changed key asks about are built.

    Attributes:
        channels: those built so far, which the jobs of a sweep share.
    """

    settings: Any
    channels: dict[str, Channel] = field(default_factory=dict)

    def why_unread(self, key: str) -> str | None:
        """The end of the sentence "KEY is not used …", or ``None`` if the job reads the key."""
        with suppress(InputError):  # The job itself will refuse such a part.
            if self._is_networks_own(key):
                return None
            if not is_under(key, _ALWAYS_READ) and (reason := self.work.why_unread(key)):
                return f"because {reason}"
            for keys, lack in _CONDITIONS:
                if is_under(key, keys) and (reason := lack(self, key)):
                    return reason
        return None

    def _is_networks_own(self, key: str) -> bool:
        section, _, name = key.partition(".")
        is_shared = section == "network" and name in SHARED_NETWORK_KEYS
        return (
            is_shared
            and self.settings.network.target
            and takes(section, self.settings.network, name)
        )

    @cached_property
    def work(self) -> Work:
        settings = self.settings
        if not isinstance(settings, RunSettings):
            return SOLVING_ALONE
        own = settings.own_model
        return settings.traits.work(
            places_links=own is None or takes(*own, "link"),
            is_test=bool(settings.checkpoint),
            has_teacher=bool(settings.teacher or settings.resume),
        )

    def kind(self, name: str) -> type:
        """The class that a section names; ``object`` for a function, of which nothing is known."""
        target = getattr(self.settings, name).target
        found = locate(name, target) if target else None
        return found if isinstance(found, type) else object

    @property
    def is_simulated(self) -> bool:
        return issubclass(self.kind("medium"), SimulatedMedium)

    @property
    def lacks_surface(self) -> bool:
        kind = self.kind("medium")
        return issubclass(kind, SimulatedMedium) and not kind.plan_route(self.settings.ris.L)

    @property
    def channel(self) -> Channel:
        settings, link = self.settings, self.settings.link
        key = settings.channel.model_dump_json()
        if key not in self.channels:
            # Neither fading nor units depend on the layer's size, which only the data can tell.
            sizes = {"n_tx": link.N_tx or link.transmitters, "n_rx": link.N_rx or 1}
            sizes["seed"] = settings.seed
            self.channels[key] = build_channel(settings, sizes)
        return self.channels[key]

    @cached_property
    def impairments(self) -> Mapping[str, Impairment]:
        sections = self.settings.impairments.items()
        return {name: build(f"impairments.{name}", own, Impairment) for name, own in sections}


def _defines(kind: type, method: str, *bases: type) -> bool:
    """Whether a class has a ``method`` other than that of these ``bases``."""
    return getattr(kind, method, None) not in [getattr(base, method) for base in bases]


def _black_box(setup: _Setup, key: str) -> str | None:
    offered = ("ris.M", "ris.tunable", "channel.coherence")
    if (
        setup.is_simulated
        or key in offered
        or (key == "ris" and setup.settings.ris.tunable is not None)
    ):
        return None
    return "because your medium is not a simulated one"


def _no_surface(setup: _Setup, key: str) -> str | None:
    return "because the medium has no surface" if setup.lacks_surface else None


def _fixed_surface(setup: _Setup, key: str) -> str | None:
    is_fixed = setup.is_simulated and not is_tunable(setup.settings, setup.work.feeds_back)
    return _no_surface(setup, key) or ("because the surface is fixed" if is_fixed else None)


def _no_excess(setup: _Setup, key: str) -> str | None:
    may_exceed = _defines(setup.kind("ris"), "excess", Surface) or _defines(
        setup.kind("medium"), "excess", Medium, SimulatedMedium
    )
    return None if may_exceed else "because this surface has no amplitude to keep below 1"


def _own_size(setup: _Setup, key: str) -> str | None:
    if setup.is_simulated and not takes("channel", setup.settings.channel, "elements"):
        return "because the channel sets the number of elements"
    return None


def _idle_impairment(setup: _Setup, key: str) -> str | None:
    name, _, option = key.removeprefix("impairments.").partition(".")
    if (impairment := setup.impairments.get(name)) is None:
        return None
    if impairment.needs_surface and getattr(setup.kind("ris"), "is_absent", False):
        return "because the surface is left out"
    if impairment.needs_estimate and (reason := setup.work.lacks.get("estimate")):
        return f"because {reason}"
    if impairment.needs_feedback and (reason := setup.work.lacks.get("feedback")):
        return f"because {reason}"
    if (
        not impairment.active
        and impairment.switch
        and option not in (impairment.switch, "_target_")
    ):
        return f"because impairments.{name}.{impairment.switch} leaves this impairment off"
    if option == "smoothness" and getattr(impairment, "curve", None):
        return f"because impairments.{name}.path takes the place of Rapp's curve"
    return None


def _no_fading(setup: _Setup, key: str) -> str | None:
    # Each new realisation, even an equal one, is estimated anew and solved anew.
    is_estimated = any(own.active and own.needs_estimate for own in setup.impairments.values())
    if not setup.is_simulated or is_estimated or setup.work.follows_channel or setup.channel.fades:
        return None
    return "because this channel never fades"


def _given_noise(setup: _Setup, key: str) -> str | None:
    if (
        setup.settings.link.noise_db is None
        or "noise_figure_db" not in setup.settings.channel.options
    ):
        return None
    if key.endswith("bandwidth_hz") and "test" not in setup.work.lacks:
        return "for the noise, because link.noise_db sets that; it still sets the air time"
    return "because link.noise_db sets the noise"


def _no_air_time(setup: _Setup, key: str) -> str | None:
    sets_noise = "noise_figure_db" in setup.settings.channel.options
    is_idle = "test" in setup.work.lacks and not sets_noise
    return "because it sets only the air time, which airfc-solve does not give" if is_idle else None


def _nothing_random(setup: _Setup, key: str) -> str | None:
    settings = setup.settings
    if "link" in setup.work.lacks and settings.checkpoint:
        is_own = settings.own_model or settings.data.target
        return None if is_own else "because the test of a digital network draws nothing"
    return None


def _one_subcarrier(setup: _Setup, key: str) -> str | None:
    is_narrow = setup.is_simulated and not setup.channel.ofdm_band.is_wide
    return "because the channel has one subcarrier" if is_narrow else None


def _several_subcarriers(setup: _Setup, key: str) -> str | None:
    is_wide = setup.is_simulated and setup.channel.ofdm_band.is_wide
    return "because with subcarriers channel.spacing_hz takes its place" if is_wide else None


def _ignored_coupling(setup: _Setup, key: str) -> str | None:
    is_ignored = setup.settings.channel.options.get("coupling") is False
    return "because channel.coupling=false ignores the coupling" if is_ignored else None


def _placed_transmitters(setup: _Setup, key: str) -> str | None:
    return setup.settings.channel.options.get("tx_poses") and "because channel.tx_poses is set"


def _no_units(setup: _Setup, key: str) -> str | None:
    if setup.is_simulated and setup.channel.bandwidth_hz is not None:
        return None
    return "because the channel has no physical units"


def _own_optimiser(setup: _Setup, key: str) -> str | None:
    kind = setup.kind("module")
    if kind is not object and _defines(kind, "configure_optimizers", LightningModule):
        return "because your module configures its own optimiser"
    return None


def _own_penalty(setup: _Setup, key: str) -> str | None:
    return setup.settings.module.target and "because your module adds penalty(self, …) itself"


def _learnt_weights(setup: _Setup, key: str) -> str | None:
    is_solved = setup.settings.learns_weights and "solving" not in setup.work.lacks
    return "because network.fine_tune=weights trains no part of the link" if is_solved else None


def _constant_rate(setup: _Setup, key: str) -> str | None:
    is_constant = setup.settings.optimizer.schedule == "constant"
    return "because optimizer.schedule=constant never decays" if is_constant else None


def _own_network(setup: _Setup, key: str) -> str | None:
    return setup.settings.own_model and "because it shapes only the paper's network"


def _papers_network(setup: _Setup, key: str) -> str | None:
    is_own = setup.settings.own_model
    return None if is_own else "because the paper's network has one layer that goes over the air"


def _fixed_images(setup: _Setup, key: str) -> str | None:
    data = setup.settings.data
    is_free = data.target or data.name == "image_folder"
    return None if is_free else "because only data=image_folder is resized"


def _one_draw(setup: _Setup, key: str) -> str | None:
    test = setup.settings.test
    is_idle = test.draws == 1 and "fading" not in test.redraw  # Only that is new in the first.
    return "because test.draws=1 tests only once" if is_idle else None


_ALWAYS_READ = tuple(f"trainer.{key}" for key in (*ALSO_IN_TEST, "devices", "logger"))
# Keys, and what would leave them unread in a job that does their kind of work.
_CONDITIONS: tuple[tuple[tuple[str, ...], Callable[[_Setup, str], str | None]], ...] = (
    (("ris", "channel", "impairments"), _black_box),
    (("ris", "channel.surface_poses", "channel.coupling", "channel.coupling_key"), _no_surface),
    (("channel.coupling_key",), _ignored_coupling),
    (("ris.M",), _own_size),
    (("impairments",), _idle_impairment),
    (("channel.coherence",), _no_fading),
    (("channel.spacing_hz", "channel.delay_spread_s", "channel.prefix_s"), _one_subcarrier),
    (("channel.delay_key",), _one_subcarrier),
    (("channel.bandwidth_hz",), _several_subcarriers),
    (("channel.noise_figure_db", "channel.bandwidth_hz"), _given_noise),
    (("channel.bandwidth_hz",), _no_air_time),
    (("seed",), _nothing_random),
    (("channel.tx_pose",), _placed_transmitters),
    (("energy",), _no_units),
    (("optimizer",), _own_optimiser),
    (("penalty",), _own_penalty),
    (("penalty", "optimizer.surface_lr"), _learnt_weights),
    (
        ("optimizer.surface_lr", "penalty.surface", "solver.phase_steps", "solver.restarts"),
        _fixed_surface,
    ),
    (("penalty.surface",), _no_excess),
    (("optimizer.decay_epochs",), _constant_rate),
    (("network.mixer",), _own_network),
    (("network.layers", "network.exclude"), _papers_network),
    (("data.image_size", "data.channels"), _fixed_images),
    (("test.redraw",), _one_draw),
)
