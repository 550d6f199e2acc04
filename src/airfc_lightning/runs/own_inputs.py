"""The user's source code and folders that a run reads, which its fingerprint leaves out."""

import ast
import json
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec, resolve_name
from pathlib import Path

from airfc_lightning.config.flat import flatten
from airfc_lightning.config.plugins import targets_in
from airfc_lightning.config.schema import RunSettings
from airfc_lightning.files.atomic import write_atomically
from airfc_lightning.runs.datasets import cache_folder
from airfc_lightning.runs.fingerprint import digest, file_digest

Digests = dict[str, str]

SOURCES_FILE, FOLDERS_FILE = ".sources", ".folders"
_INPUT_SECTIONS = ("data", "module", "network", "channel", "medium", "ris", "solver", "impairments")
_MARKS_OF_OUTPUT = {".fingerprint", ".hydra", "multirun.yaml"}


def source_digests(settings: RunSettings, sections: Iterable[str] | None = None) -> Digests:
    """A hash for each module of the user's that a target names, or that those import.

    Nothing is imported. Installed packages, comments and formatting do not count.
    """
    config = settings.model_dump(include=set(sections) if sections else None, exclude={"logger"})
    names, found = [str(target) for _, target in targets_in(config)], {}
    while names:
        for module, path in _own_modules(names.pop()):
            if module not in found:
                found[module], imported = _read_source(path, module, file_digest(path))
                names += imported
    return found


def named_folders(settings: RunSettings, sections: Iterable[str] = _INPUT_SECTIONS) -> list[str]:
    """The folders that options name. Our own image sets are known by their content instead."""
    options = flatten(settings.model_dump(include=set(sections)))
    ours = ("data.name", "network.layers", "network.exclude", "solver.objective")
    idle = (*ours, *(() if settings.data.target else ("data.root",)))
    values = (value for key, value in options.items() if key not in idle)
    names = (own for value in values for own in (value if isinstance(value, list) else [value]))
    return sorted({name for name in names if isinstance(name, str) and os.path.isdir(name)})  # noqa: PTH112


def folder_digest(folder: str) -> str:
    """A hash of its files' names, sizes and dates; reading a data set would take too long."""
    files, seen = [], {cache_folder().resolve() / "teachers"}
    for parent, children, names in os.walk(folder, followlinks=True):
        real = Path(parent).resolve()
        if real in seen or _MARKS_OF_OUTPUT & {*children, *names}:
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(name for name in children if not name.startswith((".", "__pycache__")))
        for name in sorted(name for name in names if not name.startswith(".")):
            with suppress(OSError):  # A dangling link.
                status = (path := Path(parent, name)).stat()
                files.append((str(path.relative_to(folder)), status.st_size, status.st_mtime_ns))
    return digest(files)


def record(path: Path, digests: Digests) -> None:
    """Keep the hashes for :func:`changed`. A run with nothing of the user's leaves no file."""
    if digests:
        write_atomically(path, json.dumps(digests))
    else:
        path.unlink(missing_ok=True)


def changed(path: Path, digests: Digests) -> list[str]:
    """The names whose hashes differ from those recorded; none if there is no record."""
    try:
        earlier = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return []
    return sorted(name for name, value in digests.items() if earlier.get(name) != value)


def _own_modules(dotted: str) -> Iterator[tuple[str, Path]]:
    """The user's files that importing a dotted name runs, with their modules' names."""
    top, *rest = dotted.split(".")
    places, name = _places_of(top), top
    for part in [*rest, ""]:
        for place in places:
            if (path := place / "__init__.py" if place.is_dir() else place).is_file():
                yield name, path
        inside = (place / own for place in places for own in (part, f"{part}.py"))
        places, name = [place for place in inside if place.exists()], f"{name}.{part}"


def _places_of(top: str) -> list[Path]:
    """The file or the folders of a top-level module, unless it is ours or installed."""
    if top == "airfc_lightning":
        return []
    names: Iterable[str | None]
    try:
        spec = find_spec(top)
        names = (spec.submodule_search_locations or [spec.origin]) if spec else []
    except (ImportError, ValueError):  # A script's __main__ has no spec.
        names = [getattr(sys.modules.get(top), "__file__", None)]
    return [
        path
        for path in (Path(name) for name in names if name)
        if (path.suffix == ".py" or path.is_dir())
        and not {"site-packages", "dist-packages"} & set(path.parts)
        and not path.is_relative_to(sysconfig.get_path("stdlib"))
    ]


@cache
def _read_source(path: Path, module: str, content: str) -> tuple[str, list[str]]:
    """A hash of a file's code, and the dotted names that it imports."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # Importing it will say what is wrong.
        return content, []
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    imported = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                parent = resolve_name("." * node.level + (node.module or ""), package)
                imported += [f"{parent}.{alias.name}" for alias in node.names]
    return digest(ast.unparse(tree)), imported
