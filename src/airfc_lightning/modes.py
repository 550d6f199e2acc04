"""What each mode does. No other file compares a mode's name: each asks its record."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Mode:
    """One value of the config key ``mode``."""

    name: str
    has_link: bool = True
    converts: bool = False  # Its links can stand in for the layers of a digital teacher.
    sends_bits: bool = False
    feeds_back: bool = False  # It knows no channel, and learns over the reverse link.
    trains: bool = True
    schedule: Literal["redraw", "solve", "code"] = "redraw"  # What a new realisation sets off.
    own_keys: tuple[str, ...] = ()  # Prefixes of the keys that no other mode reads.
    preset_keys: tuple[str, ...] = ("ris.tunable", "channel.coherence")  # Its file may set these.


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
    TEACHER,
)
MODES = {mode.name: mode for mode in _ALL}
