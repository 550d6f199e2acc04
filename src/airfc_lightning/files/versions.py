"""Format versions of the files that we write."""

from pathlib import Path

from airfc_lightning.errors import require

VERSION_KEY = "format_version"
CHECKPOINT_FORMAT = "airfc-lightning"
CHECKPOINT_VERSION = 2
LINKS_VERSION = 1
METRICS_VERSION = 1
SOLUTION_VERSION = 1


def require_readable(path: Path, found: object, newest: int) -> None:
    """Refuse a file whose format is unknown to this release."""
    require(
        isinstance(found, int | float) and found <= newest,
        f"{path} has format version {found}, and this release reads up to {newest}. "
        "Upgrade airfc-lightning.",
    )
