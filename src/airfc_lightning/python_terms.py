"""Words a message for whoever called the library.

A message is written once, with config keys, since those cannot be mistaken for other words. A
caller who uses no config reads Python's names in their place.
"""

import inspect
import logging
import re
from traceback import walk_stack

_CONFIG_SIDE = re.compile(r"airfc_lightning\.(cli|config|plotting|reproduction|runs|sweeps)\b")
_NAMES = {
    "impairments.amplifier": "Amplifier",
    "impairments.estimation.error_db": "EstimationError",
    "impairments.estimation": "EstimationError",
    "impairments.phase_error.std_deg=1": "PhaseError(std_deg=1)",
    "impairments.pilots.repeats=0": "Pilots(repeats=0)",
    "impairments.pilots": "Pilots",
    "link.P_max_db": "power_db",
    "link.noise_db": "noise_db",
    "medium=cascade": "CascadeMedium",
    "medium=direct": "DirectMedium",
    "medium=parallel": "ParallelMedium",
    "mode=distributed": "distributed=True",
    "channel=touchstone": "TouchstoneChannel",
    "optimizer.decay_epochs": "the Recipe's decay_epochs",
    "ris.M": "elements",
    "ris=fixed": "tunable=False",
    "ris=none": "NoSurface",
    "ris=random": "RandomSurface",
    "ris=unit": "UnitSurface",
    "solver=joint": "JointSolver",
}
_NAMED = re.compile(rf"(?<![\w/\\.])({'|'.join(map(re.escape, _NAMES))})\b")
# Keys that are their part's arguments. A file may be called channel.npz, so not any word will do.
_ARGUMENT = re.compile(
    r"(?<![\w/\\.])(?:channel|ris|link)\."
    r"(\w+_\w+|conjugate|coupling|fading|group|index|subcarriers?|transmitters|tunable|uses)\b"
    r"(?:=(\[[^]]*\]|[\w.]*\w))?"
)
_WORDS = {"true": "True", "false": "False", "null": "None"}


def for_caller(message: str) -> str:
    """The message as it is inside a command or a run, and otherwise in Python's terms."""
    modules = (frame.f_globals.get("__name__") for frame, _ in walk_stack(inspect.currentframe()))
    if any(_CONFIG_SIDE.match(str(name)) for name in modules):
        return message
    message = _ARGUMENT.sub(_as_argument, _NAMED.sub(lambda found: _NAMES[found[1]], message))
    return re.sub(r'(\w="[\w.]+") (?=\w+=)', r"\1, ", message)


def logger_for_callers(name: str) -> logging.Logger:
    """A module's logger, whose warnings are worded in the same way."""

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = for_caller(record.getMessage()), ()
        return True

    logger = logging.getLogger(name)
    logger.addFilter(reword)
    return logger


def _as_argument(found: re.Match[str]) -> str:
    name, value = found.groups()
    if value is None:
        return name

    def as_python(word: re.Match[str]) -> str:
        is_number = re.fullmatch(r"\d[\d.e]*", word[0]) and not name.endswith("_axes")
        is_python = is_number or word[0] in _WORDS.values()
        return word[0] if is_python else _WORDS.get(word[0], f'"{word[0]}"')

    return f"{name}=" + re.sub(r"(?<![\w.'\"])[\w.]+", as_python, value)
