"""The error that blames the input rather than the code."""

from typing import Any

from airfc_lightning.python_terms import for_caller


class InputError(ValueError):
    """A setting or file that cannot be used. The message names the cause and the way out."""

    def __init__(self, *message: Any) -> None:
        super().__init__(*(for_caller(own) if isinstance(own, str) else own for own in message))

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker's error was worded there, and the thread that unpickles it is in no command.
        return type(self), (), vars(self) | {"args": self.args}


class Diverged(InputError):
    """A run whose numbers became NaN or infinite."""


def require(condition: bool, message: str) -> None:
    """Raise :class:`InputError` with ``message`` unless ``condition`` holds."""
    if not condition:
        raise InputError(message)


def first_line(error: BaseException) -> str:
    """A library's error, short enough to quote inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__
