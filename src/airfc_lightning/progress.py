"""The one style of progress bar."""

import sys

from tqdm.auto import tqdm


class _Bar(tqdm):
    # tqdm's monitor thread would outlive the bar, in the user's process.
    monitor_interval = 0


def progress_bar(label: str, total: float | None, done: float = 0, shown: bool = True) -> tqdm:
    """A bar with the time left. In a log file it writes only now and then."""
    interval = 0.2 if sys.stderr.isatty() else 30.0
    return _Bar(
        desc=label,
        total=total,
        initial=done,
        disable=not shown,
        mininterval=interval,
        maxinterval=2 * interval,
        smoothing=0,
        bar_format="{desc}: {percentage:3.0f}%|{bar:24}| {elapsed} gone, {remaining} left{postfix}",
    )
