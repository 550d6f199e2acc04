"""Builds the class that a config section names in ``_target_``."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar, get_args, get_type_hints

from hydra.utils import get_object, instantiate
from pydantic import PydanticUserError, TypeAdapter, ValidationError

from airfc_lightning.config.schema import Plugin, refusal
from airfc_lightning.errors import InputError, first_line, require

Built = TypeVar("Built")


def build(name: str, section: Plugin, kind: type[Built], /, *given: Any, **offered: Any) -> Built:
    """Call the section's target with its options, and check that it made a ``kind``.

    Args:
        name: the section's key, for refusals.
        given: the first arguments.
        offered: passed only if the target has a parameter of that name.
    """
    target = locate(name, section.target)
    arguments = arguments_for(name, target, section.options, offered)
    try:
        inspect.signature(target).bind(*given, **arguments)
    except TypeError as error:
        raise InputError(
            f"{name}: {section.target}: {error}. Add keys as +{name}.KEY=VALUE."
        ) from None
    try:
        built = target(*given, **arguments)
    except InputError as error:
        cause = str(error).replace("k_db", "K_db")
        is_about_option = cause.split("=")[0].split(" ")[0] in section.options
        raise InputError(f"{name}.{cause}" if is_about_option else cause) from error
    if not isinstance(built, kind):
        raise InputError(f"{name}._target_={section.target} is not a {kind.__name__}.")
    return built


def locate(name: str, target: str) -> Callable[..., Any]:
    """The class or function at a dotted path, which may be in the working directory."""
    make_importable(Path.cwd())
    try:
        found = get_object(target)
    except (ImportError, ValueError) as error:
        cause = first_line(error.__cause__ or error)
        raise InputError(
            f"{name}._target_={target} cannot be imported ({cause}). "
            "Give module.Class, with the module installed or in the working directory."
        ) from None
    require(callable(found), f"{name}._target_={target} is not a class or a function.")
    return found


def make_importable(folder: Path) -> None:
    """Let targets be in modules of ``folder``; installed packages keep precedence."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def takes(name: str, section: Plugin, parameter: str) -> bool:
    """Whether the section's target names ``parameter``, and the section leaves it to us."""
    parameters = inspect.signature(locate(name, section.target)).parameters
    return parameter in parameters and parameter not in section.options


def arguments_for(
    name: str, target: Callable[..., Any], options: Mapping[str, Any], offered: Mapping[str, Any]
) -> dict[str, Any]:
    """The options under the target's parameter names, each checked against its annotation."""
    parameters = inspect.signature(target).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    arguments = {key: value for key, value in offered.items() if key in parameters}
    for key, value in options.items():
        # Config keys keep the paper's capitals, as in K_db; Python's names do not.
        parameter = key.lower() if key not in parameters and key.lower() in parameters else key
        require(
            (parameter in parameters or takes_any) and parameter not in arguments,
            f"{name}.{key} is not a setting of {target.__name__}, which takes: "
            f"{', '.join(known for known in parameters if known not in offered) or 'nothing'}.",
        )
        arguments[parameter] = _checked(f"{name}.{key}", value, _annotation(target, parameter))
    return arguments


def instantiated(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """``values``, with an object in place of each nested section that has a ``_target_``."""
    for key, target in targets_in(values, prefix):
        locate(key.removesuffix("._target_"), target)
    return instantiate(values, _convert_="all")


def targets_in(config: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Every ``_target_`` in a plain config, with its key."""
    config = dict(enumerate(config)) if isinstance(config, list | tuple) else config
    for key, value in config.items() if isinstance(config, dict) else ():
        if key == "_target_" and value is not None:
            yield f"{prefix}{key}", value
        else:
            yield from targets_in(value, f"{prefix}{key}.")


def _annotation(target: Callable[..., Any], parameter: str) -> Any:
    function = inspect.getattr_static(target, "__init__") if isinstance(target, type) else target
    try:
        return get_type_hints(function).get(parameter)
    except (NameError, TypeError):
        return None


def _checked(key: str, value: Any, annotation: Any) -> Any:
    if any(targets_in(value)):
        return instantiated({key: value})[key]
    try:
        return value if annotation is None else TypeAdapter(annotation).validate_python(value)
    except PydanticUserError:  # A type that pydantic does not know; the constructor must judge.
        return value
    except ValidationError as error:
        if members := _member_names(annotation):
            # Constructors take members by name, as torchvision's do, with or without the class.
            require(
                str(value).rpartition(".")[2] in members,
                f"{key}={value} does not exist. Choose from: {', '.join(members)}.",
            )
            return value
        raise refusal(error, value, key) from None


def _member_names(annotation: Any) -> list[str]:
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return list(annotation.__members__)
    return [name for part in get_args(annotation) for name in _member_names(part)]
