"""A checkpoint may name our own classes; any other code needs the user's word."""

import sys
import sysconfig
from collections.abc import Collection
from pathlib import Path
from typing import Any

import airfc_lightning
from airfc_lightning.config.plugins import targets_in
from airfc_lightning.errors import require

_SAFE_TARGETS = {
    *(f"airfc_lightning.{name}" for name in airfc_lightning.__all__ if name[0].isupper()),
    *(f"torch.optim.{name}" for name in ("Adam", "AdamW", "SGD", "RMSprop")),
    "airfc_lightning.training.LinkMonitor",
    *(
        f"lightning.pytorch.callbacks.{name}"
        for name in (
            "EarlyStopping",
            "LearningRateMonitor",
            "ModelCheckpoint",
            "StochasticWeightAveraging",
        )
    ),
}


def require_trusted(path: Path, config: dict[str, Any], named: Collection[str]) -> None:
    """Refuse a config from the checkpoint ``path`` that would run code beyond ``named``."""
    # We save resolved configs. Hydra could resolve a planted interpolation into a target.
    require("${" not in repr(config), f"{path} holds an interpolation, so it is not ours.")
    unnamed = {
        key: target
        for key, target in targets_in(config)
        if target not in _SAFE_TARGETS and target not in named
    }
    require(
        not unnamed,
        f"{path} would run the code {', '.join(map(str, unnamed.values()))}. If you trust it, add "
        + " ".join(f"{key}={target}" for key, target in unnamed.items()),
    )


def is_own_class(target: str, kinds: tuple[type, ...]) -> bool:
    """Whether this program has already imported ``target``, as a part in the user's own code."""
    module_name, _, name = str(target).rpartition(".")
    module = sys.modules.get(module_name)
    found = vars(module).get(name) if module else None
    if not (isinstance(found, type) and issubclass(found, kinds)):
        return False
    file = Path(getattr(module, "__file__", None) or "").absolute()
    libraries = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    return found.__module__ == module_name and not any(map(file.is_relative_to, libraries))
