"""Which metric stands for a run: ``monitor``, or else its accuracy."""

import logging
from collections.abc import Collection

from airfc_lightning.errors import require

# Measured in every stage under one name. In a run's metrics that name is the test's.
LINK_FIGURES = (
    "link/",
    "emulation/",
    "coded/",
    "cost/channel_uses",
    "cost/energy",
    "cost/conversions",
    "cost/digital_macs",
    "cost/replaced_macs",
)
# What several draws add to the name of a test's figure.
SPREADS = ("_ci", "_min", "_max")

logger = logging.getLogger(__name__)


def headline(monitor: str | None, names: Collection[str]) -> str | None:
    """The metric to plot and print, among ``names``."""
    if monitor in names:
        return monitor
    if monitor is not None:
        logger.warning("monitor=%s was not logged. Choose from: %s.", monitor, ", ".join(names))
    own = [name for name in names if name.startswith(("test", "val")) and name != "test/samples"]
    spreads = {f"{name}{suffix}" for name in names for suffix in SPREADS}
    own = [name for name in own if name not in spreads]
    own.sort(key=lambda name: (not name.startswith("test"), "accuracy" not in name, "loss" in name))
    return next(iter(own), None)


def objective(monitor: str | None, names: Collection[str]) -> str:
    """The metric that a sweeper optimises. A test metric is judged by its validation twin."""
    name = monitor or "val/accuracy"
    name = f"val{name.removeprefix('test')}" if name.startswith(("test/", "test_")) else name
    of_test = (*LINK_FIGURES, "teacher/")
    name = f"val/{name}" if name.startswith(of_test) else name
    allowed = [n for n in names if not ("test" in n or n == "data" or n.startswith(of_test))]
    require(
        name in names,
        f"The sweeper would optimise {name}, which this run does not log; tuning on the test set "
        f"is refused. Set monitor= to one of: {', '.join(allowed)}.",
    )
    return name
