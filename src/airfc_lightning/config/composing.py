"""Composes configs from ``conf/``, without touching the state of any Hydra app that is running."""

import os
import secrets
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.default_element import GroupDefault
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from airfc_lightning.config.dbm import move_to_db_keys
from airfc_lightning.config.flat import flatten
from airfc_lightning.errors import InputError, first_line


def conf_folder() -> Path:
    """``conf/``: inside the package in a wheel, and at the top of a checkout."""
    package = Path(__file__).parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def new_run_id() -> None:
    """Give the default output folder an ending that no other command has."""
    os.environ["AIRFC_RUN_ID"] = secrets.token_hex(3)


def compose(
    config_name: str, overrides: Sequence[str] = (), config_dir: str | None = None
) -> DictConfig:
    """A config with Hydra's own part; ``config_dir`` is searched after ours."""
    folders = [conf_folder(), *([Path(config_dir).absolute()] if config_dir else [])]
    sources = ["pkg://hydra.conf", *(f"file://{folder}" for folder in folders), "structured://"]
    with _loader(sources) as loader:
        named = [*overrides, f"hydra.job.name={Path(config_name).stem!r}"]
        return loader.load_configuration(config_name, named, RunMode.RUN, from_shell=False)


def plain(config: DictConfig, typed: Collection[str] = ()) -> dict[str, Any]:
    """The config as plain types, resolved, without Hydra's own part and with no level in dBm.

    Args:
        typed: the keys on the command line.
    """
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        move_to_db_keys(own, typed)
        resolved = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(
            f"{error.full_key} is missing. Add {error.full_key}=… to the command."
        ) from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {first_line(error)}") from None
    assert isinstance(resolved, dict)
    return {str(key): value for key, value in resolved.items()}


@contextmanager
def as_current_job(config: DictConfig, folder: Path) -> Iterator[None]:
    """Let ``${hydra:…}`` resolve as it does once the job runs in ``folder``."""
    with read_write(config.hydra.runtime), open_dict(config.hydra.runtime):
        config.hydra.runtime.output_dir = os.path.normpath(folder.absolute())
    holder = HydraConfig.instance()
    earlier = holder.cfg
    holder.set_config(config)
    try:
        yield
    finally:
        holder.cfg = earlier
        OmegaConf.set_readonly(config.hydra, None)


def typed_keys(hydra: Any) -> set[str]:
    """The keys and groups on a job's command line."""
    return {override.partition("=")[0].lstrip("+~") for override in hydra.overrides.task}


def chosen_keys(hydra: Any) -> set[str]:
    """The keys and groups that a job's user set, on the command line or in an overlay.

    Args:
        hydra: Hydra's own part of the job's config.
    """
    overrides = list(hydra.overrides.task)
    keys = typed_keys(hydra)
    sources = [f"{source.schema}://{source.path}" for source in hydra.runtime.config_sources]
    with _loader(sources) as loader:
        entries = loader.compute_defaults_list(hydra.job.config_name, overrides, RunMode.RUN)
        for entry in entries.defaults:
            path = str(entry.config_path)
            is_ours = path.startswith("hydra/") or (conf_folder() / f"{path}.yaml").is_file()
            if is_ours and not path.startswith("experiment/"):
                continue
            overlay = loader.repository.load_config(path)
            assert overlay is not None
            content: Any = OmegaConf.to_container(overlay.config)
            keys |= set(flatten(content, f"{entry.package}." if entry.package else ""))
            groups = (own for own in overlay.defaults_list or () if isinstance(own, GroupDefault))
            keys |= {str(own.group).lstrip("/") for own in groups}
    return keys


@contextmanager
def _loader(sources: Iterable[str]) -> Iterator[ConfigLoaderImpl]:
    Plugins.instance()  # Registers the kinds of source.
    setup_globals()
    search_path = ConfigSearchPathImpl()
    for source in sources:
        search_path.append("schema" if source == "structured://" else "airfc", source)
    base = version.VersionBase.instance()
    earlier = base.version_base
    version.setbase("1.3")
    try:
        yield ConfigLoaderImpl(search_path)
    finally:
        base.version_base = earlier
