"""What each mode does. No other file compares a mode's name: each asks its record."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

Schedule = Literal["redraw", "solve", "code", "adapt"]
Activity = Literal[
    "link",
    "test",
    "training",
    "link training",
    "new links",
    "teacher",
    "solving",
    "converting",
    "estimate",
    "feedback",
]
# The sections and keys that only one activity reads.
READ_BY: dict[Activity, tuple[str, ...]] = {
    "link": ("link", "ris", "medium", "channel", "impairments", "energy", "test.redraw"),
    "test": ("channel.coherence",),
    "link training": ("penalty", "optimizer.surface_lr", "network.fine_tune"),
    "training": ("optimizer", "trainer", "adaptive"),
    "new links": ("link.budget",),
    "teacher": ("teacher", "network.layers", "network.exclude", "network.fine_tune"),
    "solving": ("solver",),
    "converting": ("solver.objective",),
}


def is_under(key: str, sections: Iterable[str]) -> bool:
    """Whether a dotted key is one of ``sections``, or inside one."""
    return any(f"{key}.".startswith(f"{section.rstrip('.')}.") for section in sections)


@dataclass(frozen=True)
class Work:
    """What one job does, and so which keys it reads.

    Attributes:
        lacks: the activities that it leaves out, each with the reason.
        foreign: the keys of other modes, each with the reason.
        follows_channel: whether it sets its link anew for each realisation.
    """

    lacks: Mapping[Activity, str]
    foreign: Mapping[str, str]
    feeds_back: bool = False
    follows_channel: bool = True

    def why_unread(self, key: str) -> str | None:
        """Why no activity of this job reads ``key``, or ``None`` if one may."""
        reasons = [why for keys, why in self.foreign.items() if is_under(key, [keys])]
        reasons += [why for own, why in self.lacks.items() if is_under(key, READ_BY.get(own, ()))]
        return next(iter(reasons), None)


SOLVING_ALONE = Work({"test": "airfc-solve solves each realisation once"}, {})


@dataclass(frozen=True)
class Mode:
    """One value of the config key ``mode``."""

    name: str
    has_link: bool = True
    converts: bool = False  # Its links can stand in for the layers of a digital teacher.
    sends_bits: bool = False
    feeds_back: bool = False  # It knows no channel, and learns over the reverse link.
    trains: bool = True
    schedule: Schedule = "redraw"  # What a new realisation sets off.
    own_keys: tuple[str, ...] = ()  # Prefixes of the keys that no other mode reads.
    preset_keys: tuple[str, ...] = ("ris.tunable", "channel.coherence")  # Its file may set these.

    @property
    def adapts(self) -> bool:
        """Whether it trains links that set themselves for each channel."""
        return self.schedule == "adapt"

    @property
    def fine_tunes_links(self) -> bool:
        """Whether it goes on training the links that it converts, on a channel that it knows."""
        return self.converts and self.trains and not self.adapts

    @property
    def has_mixer(self) -> bool:
        """Whether its version of the paper's network has the mixer, if no key says otherwise."""
        return self.has_link and self.trains

    def starts_from_teacher(self, places_links: bool) -> bool:
        """Whether a model that can, or cannot, be built round links is converted instead."""
        return self.converts and not (self.trains and places_links)

    def work(self, places_links: bool, is_test: bool, has_teacher: bool) -> Work:
        """What a job of this mode does.

        Args:
            places_links: its model can be built round links.
            is_test: it only tests a saved run.
            has_teacher: it is given a trained teacher.
        """
        mode, converts = f"mode={self.name}", self.starts_from_teacher(places_links)
        follows = self.schedule != "redraw"
        learning: tuple[Activity, ...] = ("training", "link training", "teacher", "feedback")
        on_link: tuple[Activity, ...] = ("link", "link training", "teacher", "solving")
        # The first reason that applies is given.
        omissions: tuple[tuple[bool, tuple[Activity, ...], str], ...] = (
            (not self.has_link, on_link, f"{mode} has no link"),
            (is_test, learning, "a saved run is only tested"),
            (is_test and not follows, ("solving", "estimate"), "a trained link is tested as it is"),
            (self.feeds_back, ("estimate",), f"{mode} uses no estimate of the channel"),
            (not self.trains, ("link training",), f"{mode} does not train its link"),
            (not self.trains and has_teacher, ("training",), "the teacher is trained already"),
            (self.adapts, ("link training", "new links"), f"{mode} sets its surface and its power"),
            (self.adapts and (is_test or not converts), ("converting",), "nothing is converted"),
            (converts, ("new links",), "a converted layer keeps to P in each channel use"),
            (not converts, ("teacher",), f"{mode} trains this network from scratch"),
            (not (converts or follows), ("solving",), f"{mode} trains this network from scratch"),
        )
        lacks: dict[Activity, str] = {}
        for applies, activities, reason in omissions:
            for activity in activities if applies else ():
                lacks.setdefault(activity, reason)
        others = [other for other in MODES.values() if other != self]
        foreign = {key: f"only mode={own.name} reads it" for own in others for key in own.own_keys}
        return Work(lacks, foreign, self.feeds_back, follows)


TEACHER = Mode("digital", has_link=False)
_ALL = (
    Mode("centralized", converts=True),
    Mode("distributed", feeds_back=True),
    Mode("emulation", converts=True, trains=False, schedule="solve"),
    Mode(
        "coded",
        converts=True,
        sends_bits=True,
        trains=False,
        schedule="code",
        own_keys=("coded.",),
        preset_keys=(*Mode.preset_keys, "solver."),
    ),
    Mode(
        "adaptive",
        converts=True,
        schedule="adapt",
        own_keys=("adaptive.",),
        preset_keys=(*Mode.preset_keys, "solver.", "link.budget"),
    ),
    TEACHER,
)
MODES = {mode.name: mode for mode in _ALL}
