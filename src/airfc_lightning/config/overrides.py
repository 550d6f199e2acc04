"""Makes what people type acceptable to Hydra, and Hydra's complaints useful to them."""

import ast
import difflib
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from airfc_lightning.compat.settings import SHARED_NETWORK_KEYS
from airfc_lightning.config.composing import compose, conf_folder
from airfc_lightning.config.dbm import DB_KEY_OF
from airfc_lightning.config.flat import flatten
from airfc_lightning.errors import InputError, first_line, require

PATH_KEYS = (
    "activations",
    "channel.h2_path",
    "channel.hd_path",
    "channel.path",
    "checkpoint",
    "data.root",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "impairments.amplifier.path",
    "measurements",
    "output",
    "resume",
    "ris.path",
    "sensitivity",
    "teacher",
    "v_path",
    "weight",
)
_PLUGIN_SECTIONS = ("channel.", "data.", "logger.", "module.", "network.", "ris.", "solver.")
# The field's other words for our keys, where the spelling gives no hint.
_USUAL_NAMES = {
    "ris.M": ("n", "elements", "n_elements", "num_elements"),
    "ris.L": ("surfaces", "num_surfaces"),
    "optimizer.lr": ("learning_rate",),
    "trainer.max_epochs": ("epochs", "n_epochs", "num_epochs"),
    "link.P_max_db": ("p", "power", "snr", "snr_db"),
    "link.P_max_dbm": ("power_dbm",),
    "channel.carrier_hz": ("fc", "freq", "frequency"),
}


def without_dashes(arguments: Sequence[str], flags: Collection[str]) -> list[str]:
    """The arguments, with each ``--key=value`` of ``wandb agent`` as an override.

    Args:
        flags: Hydra's own options, such as ``config_name``. They may be abbreviated.
    """
    plain = []
    for argument in arguments:
        dashed = re.fullmatch(r"--([^-=][^=]*)=(.*)", argument, re.S)
        if dashed and not _is_flag(dashed[1], flags):
            plain += _from_python(dashed[1], dashed[2])
        else:
            plain.append(argument)
    return plain


def _is_flag(name: str, flags: Collection[str]) -> bool:
    # Our group `experiment` would pass for an abbreviation of --experimental-rerun.
    return name != "experiment" and any(flag.startswith(name.replace("-", "_")) for flag in flags)


def _from_python(key: str, text: str) -> list[str]:
    """The agent prints values as Python does, and nested parameters as a dict."""
    if text.startswith("{"):
        with suppress(ValueError, SyntaxError, TypeError):
            if isinstance(nested := ast.literal_eval(text), dict):
                parts = (_from_python(f"{key}.{name}", str(own)) for name, own in nested.items())
                return [override for part in parts for override in part]
    return [f"{key}={'null' if text == 'None' else text}"]


def prepare_overrides(
    overrides: Sequence[str], is_sweep: bool = False, on_saved_config: bool = False
) -> list[str]:
    """The overrides in Hydra's grammar, with the user's ``./conf`` on its search path."""
    from_checkpoint = any(re.match(r"(checkpoint|resume)=(?!null$)", text) for text in overrides)
    prepared = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if key.lstrip("+") in PATH_KEYS and value not in ("", "null") and value[0] not in "'\"":
            # Unquoted, Hydra rejects spaces, accents, "=" and "~".
            several = is_sweep and not key.startswith("hydra.") and not Path(value).exists()
            value = ",".join(map(_quoted_path, value.split(",") if several else [value]))
        # The saved run may have keys, such as ris.bits, that the default groups lack.
        may_be_saved = key.startswith(_PLUGIN_SECTIONS) or key.endswith("._target_")
        is_open = key.startswith("callbacks.") or (from_checkpoint and may_be_saved)
        is_open |= on_saved_config and key in DB_KEY_OF  # No saved config holds these.
        if key in (f"+network.{name}" for name in SHARED_NETWORK_KEYS):
            key = f"+{key}"
        forced = "++" if is_open and not key.startswith(("+", "~")) else ""
        prepared.append(f"{forced}{key}{equals}{value}")
    return prepared + _own_search_path(overrides)


def search_path(folder: Path) -> str:
    """The override that lets Hydra find configs in ``folder`` too."""
    return f"hydra.searchpath=[{_quoted_path(f'file://{folder}')}]"


@contextmanager
def explaining(config_name: str, overrides: Sequence[str]) -> Iterator[None]:
    """Turn an error of Hydra's into a refusal with a way out."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error, config_name, overrides)) from error


def _own_search_path(overrides: Sequence[str]) -> list[str]:
    own = Path("conf").absolute()
    is_typed = any(text.lstrip("+").startswith("hydra.searchpath") for text in overrides)
    if is_typed or not own.is_dir() or own.resolve() == conf_folder().resolve():
        return []
    for text in overrides:
        group, _, choices = text.lstrip("+").partition("=")
        for choice in choices.strip("[]").split(",") if group == "experiment" else ():
            mine, ours = (folder / group / f"{choice}.yaml" for folder in (own, conf_folder()))
            require(
                not (mine.is_file() and ours.is_file()) or mine.read_bytes() == ours.read_bytes(),
                f"{mine} is hidden by our own experiment={choice}. Rename your file.",
            )
    return [search_path(own)]


def _quoted_path(path: str) -> str:
    return QuotedString(os.path.expanduser(path), Quote.single).with_quotes()  # noqa: PTH111


def _explain(error: Exception, config_name: str, overrides: Sequence[str]) -> str:
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        extra = " Install the cluster extra for submitit." if "submitit" in choice else ""
        return f"{group}={choice} does not exist. Choose from: {', '.join(error.options)}.{extra}"
    if unknown := re.match(r"Could not override '([^']+)'", message):
        return _explain_unknown_key(unknown[1], config_name, overrides)
    if isinstance(error, OverrideParseException):
        return f"{error.override!s} cannot be read. Write key=value, and quote special characters."
    if ambiguous := re.match(r"Ambiguous value for argument '(.+)'", message):
        return f"{ambiguous[1]} lists several values. Add -m to sweep over them."
    return first_line(error)


def _explain_unknown_key(key: str, config_name: str, overrides: Sequence[str]) -> str:
    parent, _, leaf = key.rpartition(".")
    choices = {f"{path.parent.name}={path.stem}" for path in conf_folder().glob("*/*.yaml")}
    groups = set(compose(config_name))
    config = compose(
        config_name,
        [text for text in overrides if text in choices and text.split("=")[0] in groups],
    )
    while parent and not isinstance(OmegaConf.select(config, parent), DictConfig):
        parent, _, leaf = parent.rpartition(".")
    section = OmegaConf.select(config, parent) if parent else config
    known = {str(name).lower(): f"{parent}.{name!s}".lstrip(".") for name in section}
    if key in known.values():
        return f"{key} is not in this config, which an earlier release saved. Write +{key}=…"
    owners = [
        f"{parent}={path.stem}"
        for path in sorted((conf_folder() / parent).glob("*.yaml"))
        if parent and re.search(rf"^\s*{re.escape(leaf)}:", path.read_text(encoding="utf-8"), re.M)
    ]
    if owners:
        chosen = config.hydra.runtime.choices.get(parent)
        return f"{key} is not a setting of {parent}={chosen}. It needs {' or '.join(owners)}."
    likely = _likely_keys(leaf.lower(), known, config)
    hint = f" Did you mean {' or '.join(likely)}?" if likely else ""
    if f"{parent}._target_" in known.values():
        hint += f" For an argument of your own class, write +{key}=…"
    return f"{key} is not a setting.{hint} Choose from: {', '.join(known.values())}."


def _likely_keys(leaf: str, siblings: dict[str, str], config: DictConfig) -> list[str]:
    """The same name in any section, a usual name for a key, a misspelling, or part of a name."""
    content: Any = OmegaConf.to_container(config)
    leaves = {
        key: key.rpartition(".")[2].lower()
        for key in flatten(content)
        if not key.startswith("hydra.")
    }

    def spelt_like(cutoff: float) -> list[str]:
        return [siblings[name] for name in difflib.get_close_matches(leaf, siblings, 1, cutoff)]

    return (
        spelt_like(1)
        or [key for key, name in leaves.items() if name == leaf]
        or [key for key, names in _USUAL_NAMES.items() if leaf in names and key in leaves]
        or spelt_like(0.8)
        or [key for key, name in leaves.items() if leaf in name.split("_")]
        or spelt_like(0.6)
    )[:3]
