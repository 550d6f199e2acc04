"""Runs a function as a Hydra command that refuses bad input in a line or two."""

import difflib
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from airfc_lightning.cli.console import quieten
from airfc_lightning.errors import InputError, first_line

PATH_KEYS = (
    "activations",
    "channel.path",
    "checkpoint",
    "data.root",
    "hydra.run.dir",
    "hydra.sweep.dir",
    "output",
    "resume",
    "sensitivity",
    "teacher",
    "weight",
)
_PLUGIN_SECTIONS = ("channel.", "data.", "logger.", "network.", "ris.", "solver.")


def conf_folder() -> Path:
    """``conf/``: inside the package in a wheel, and at the top of a checkout."""
    package = Path(__file__).parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def run_command(config_name: str, task: Callable[[DictConfig], Any]) -> None:
    """Parse the command line and run ``task``, once or as a sweep."""
    quieten()
    # Makes Hydra raise its errors to us, rather than print them at length.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    os.environ["AIRFC_RUN_ID"] = secrets.token_hex(3)
    sys.argv[1:] = prepare_arguments(sys.argv[1:])
    with refusing():
        try:
            hydra.main(str(conf_folder()), config_name, version_base="1.3")(task)()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(_explain(error, config_name)) from error


@contextmanager
def refusing() -> Iterator[None]:
    """End the process with one line for a fault that is not the code's."""
    try:
        yield
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.stderr.write("\nStopped. What had finished is saved.\n")
        sys.exit(130)


def compose(config_name: str, overrides: Sequence[str] = ()) -> DictConfig:
    """A config from ``conf/``, inside a running command or outside one."""
    if GlobalHydra.instance().is_initialized():
        return hydra.compose(config_name, list(overrides))
    with hydra.initialize_config_dir(str(conf_folder()), version_base="1.3"):
        return hydra.compose(config_name, list(overrides))


def plain(config: DictConfig) -> dict[str, Any]:
    """The config as plain types, resolved, without Hydra's own part."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        resolved = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(
            f"{error.full_key} is missing. Add {error.full_key}=… to the command."
        ) from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {first_line(error)}") from None
    assert isinstance(resolved, dict)
    return {str(key): value for key, value in resolved.items()}


def prepare_arguments(arguments: list[str]) -> list[str]:
    """Make what people type acceptable to Hydra's grammar."""
    is_sweep = any(flag in arguments for flag in ("-m", "--multirun"))
    from_checkpoint = any(re.match(r"(checkpoint|resume)=(?!null$)", text) for text in arguments)
    prepared = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if key.lstrip("+") in PATH_KEYS and value not in ("", "null") and value[0] not in "'\"":
            # Unquoted, Hydra rejects spaces, accents, "=" and "~".
            several = is_sweep and not key.startswith("hydra.") and not Path(value).exists()
            value = ",".join(map(_quoted_path, value.split(",") if several else [value]))
        # The saved run may have keys, such as ris.bits, that the default groups lack.
        forced = "++" if from_checkpoint and key.startswith(_PLUGIN_SECTIONS) else ""
        prepared.append(f"{forced}{key}{equals}{value}")
    # Hydra's parser needs the overrides together, wherever the user put -m.
    return sorted(prepared, key=lambda argument: argument not in ("-m", "--multirun"))


def _quoted_path(path: str) -> str:
    return QuotedString(os.path.expanduser(path), Quote.single).with_quotes()  # noqa: PTH111


def _explain(error: Exception, config_name: str) -> str:
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        extra = " Install the cluster extra for submitit." if "submitit" in choice else ""
        return f"{group}={choice} does not exist. Choose from: {', '.join(error.options)}.{extra}"
    if unknown := re.match(r"Could not override '([^']+)'", message):
        return _explain_unknown_key(unknown[1], config_name)
    if isinstance(error, OverrideParseException):
        return f"{error.override!s} cannot be read. Write key=value, and quote special characters."
    if ambiguous := re.match(r"Ambiguous value for argument '(.+)'", message):
        return f"{ambiguous[1]} lists several values. Add -m to sweep over them."
    return first_line(error)


def _explain_unknown_key(key: str, config_name: str) -> str:
    parent, _, leaf = key.rpartition(".")
    choices = {f"{path.parent.name}={path.stem}" for path in conf_folder().glob("*/*.yaml")}
    groups = set(compose(config_name))
    config = compose(
        config_name, [a for a in sys.argv[1:] if a in choices and a.split("=")[0] in groups]
    )
    while parent and not isinstance(OmegaConf.select(config, parent), DictConfig):
        parent, _, leaf = parent.rpartition(".")
    section = OmegaConf.select(config, parent) if parent else config
    known = {str(name).lower(): f"{parent}.{name!s}".lstrip(".") for name in section}
    close = difflib.get_close_matches(leaf.lower(), known, n=1)
    owners = [
        f"{parent}={path.stem}"
        for path in sorted((conf_folder() / parent).glob("*.yaml"))
        if parent and re.search(rf"^\s*{re.escape(leaf)}:", path.read_text(encoding="utf-8"), re.M)
    ]
    hint = (
        f" It needs {owners[0]}."
        if owners
        else f" Did you mean {known[close[0]]}?"
        if close
        else ""
    )
    return f"{key} is not a setting.{hint} Choose from: {', '.join(known.values())}."
