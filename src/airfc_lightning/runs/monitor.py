"""Which metric stands for a run: ``monitor``, or else its accuracy."""

import logging
from collections.abc import Collection

from airfc_lightning.errors import require

logger = logging.getLogger(__name__)


def headline(monitor: str | None, names: Collection[str]) -> str | None:
    """The metric to plot and print, among ``names``."""
    if monitor in names:
        return monitor
    if monitor is not None:
        logger.warning("monitor=%s was not logged. Choose from: %s.", monitor, ", ".join(names))
    own = [name for name in names if name.startswith(("test", "val")) and name != "test/samples"]
    own.sort(key=lambda name: (not name.startswith("test"), "accuracy" not in name, "loss" in name))
    return next(iter(own), None)


def objective(monitor: str | None, names: Collection[str]) -> str:
    """The metric that a sweeper optimises. A test metric is judged by its validation twin."""
    name = monitor or "val/accuracy"
    name = f"val{name.removeprefix('test')}" if name.startswith(("test/", "test_")) else name
    require(
        name in names,
        f"The sweeper would optimise {name}, which this run does not log; tuning on the test set "
        f"is refused. Set monitor= to one of: {', '.join(n for n in names if 'test' not in n)}.",
    )
    return name
