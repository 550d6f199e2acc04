"""The error that blames the input rather than the code."""


class InputError(ValueError):
    """A setting or file that cannot be used. The message names the cause and the way out."""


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
