"""One run: building it from settings, its folder, fit and test.

:func:`run` and :func:`load` are ``airfc-train`` for scripts and notebooks.
"""

from airfc_lightning.runs.api import Run, load, run

__all__ = ["Run", "load", "run"]
