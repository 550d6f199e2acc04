"""Finds H1, H2, Hd and G among the variables of a user's files."""

import math
import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path

import numpy as np

from airfc_lightning.channels.axes import SIDES, Stored
from airfc_lightning.channels.layouts import fitting
from airfc_lightning.errors import InputError, require
from airfc_lightning.files.containers import open_tree
from airfc_lightning.files.tree import Tree, require_small
from airfc_lightning.python_terms import logger_for_callers

logger = logger_for_callers(__name__)

_IN_A_SOLUTION = {"F1", "F2", "weight_error", "noise_error"}


class Variables:
    """The matrices of a channel, not yet loaded.

    Args:
        path: the file of every matrix that has none of its own.
        own_paths: by matrix; ``None`` for none.
        keys: by matrix; ``None`` leaves it out.
        delay_key: the delays of all paths, or a name or ``None`` for each matrix that there is.
        coupling_key: the mutual coupling in ``path``; ``None`` leaves it out.

    Attributes:
        found: by matrix.
        coupling: what may be the mutual coupling, until :meth:`settle_coupling` decides.
        delays: those of all paths, or by matrix.
        is_solution: whether ``airfc-solve`` wrote the file.
    """

    def __init__(
        self,
        path: str | Path,
        own_paths: Mapping[str, str | Path | None],
        keys: Mapping[str, str | None],
        delay_key: str | Sequence[str | None] | None = None,
        coupling_key: str | None = None,
    ) -> None:
        paths = {matrix: Path(own_paths.get(matrix) or path).expanduser() for matrix in SIDES}
        self._files = {file: open_tree(file) for file in dict.fromkeys(paths.values())}
        self._arrays = {file: arrays_of(tree) for file, tree in self._files.items()}
        self._paths = paths
        self._trees = {matrix: self._files[file] for matrix, file in paths.items()}
        self._keys = keys
        self.is_solution = _IN_A_SOLUTION.issubset(self._trees["H1"])
        self.found: dict[str, Stored] = {}
        delay_keys = [delay_key] if isinstance(delay_key, str) else list(delay_key or ())
        self._delay_names = {
            find_key(own, key) for own in self._arrays.values() for key in delay_keys
        }
        self._is_coupling_used = coupling_key not in (None, "G")
        self.coupling = self._find_coupling(coupling_key)
        taken = set(self._delay_names)
        if self.coupling and self._is_coupling_used:
            taken.add(self.coupling.name)
        for matrix, file in paths.items():
            arrays = {k: own for k, own in self._arrays[file].items() if k not in taken}
            sharers = [other for other in ("H1", "H2", matrix) if paths[other] == paths[matrix]]
            is_alone = set(sharers) == {matrix} and keys[matrix] == matrix
            name = find_key(arrays, keys[matrix]) or (_only_matrix(arrays) if is_alone else None)
            if name is not None:
                self.found[matrix] = arrays[name]
        # A default name may be absent: Hd always, and the hops if Hd stands alone.
        has_hops = bool(self.found.keys() - {"Hd"} or own_paths.get("H2"))
        for matrix, key in keys.items():
            is_asked = key is not None and (key != matrix or bool(own_paths.get(matrix)))
            is_needed = matrix != "Hd" and (has_hops or "Hd" not in self.found)
            if matrix not in self.found and (is_asked or is_needed):
                raise InputError(self.missing(matrix))
        if self.coupling in self.found.values():
            self.coupling = None
        self._check_size()
        self.delays = self._find_delays(delay_key) if delay_keys else None
        if not has_hops:
            require(math.prod(self.found["Hd"].shape) > 1, self.missing("H1"))
        elif keys["Hd"] == "Hd" and (direct := self.found.get("Hd")) and direct.layout:
            logger.warning(
                "%s: the matrices in %s are read as the direct path, one a realisation. "
                "channel.hd_key=%s.0 takes the first for all, and channel.hd_key=null none.",
                *(paths["Hd"], direct.name, direct.name),
            )

    @property
    def solution_axes(self) -> dict[str, str]:
        """Those of a solution file's matrices, if it has subcarriers."""
        is_wide = self.is_solution and any(len(own.shape) == 4 for own in self.found.values())
        return {matrix: f"sf{SIDES[matrix]}" for matrix in self.found if is_wide}

    def _find_coupling(self, key: str | None) -> Stored | None:
        arrays, tree = self._arrays[self._paths["H1"]], self._trees["H1"]
        if not self._is_coupling_used:
            return arrays.get(key) if key else None
        if (name := find_key(arrays, str(key))) is None:
            raise InputError(
                f"channel.coupling_key names {key}, which {tree.path} lacks. It holds "
                f"{tree.describe()}."
            )
        require(
            name not in (find_key(arrays, self._keys[m]) for m in SIDES if self._trees[m] is tree),
            f"channel.coupling_key={key} names a matrix that is already a hop or the direct path.",
        )
        return arrays[name]

    def settle_coupling(self, is_square: bool) -> Stored | None:
        """The coupling. A ``G`` that nobody asked for must be M×M, beside hops H1 and H2."""
        if self.coupling is None or self._is_coupling_used:
            return self.coupling
        is_plain = all(m in self.found and self.found[m].name.upper() == m for m in ("H1", "H2"))
        if is_square and not is_plain:
            logger.warning(
                "%s: the unused %s could be the mutual coupling, but the hops are not called H1 "
                "and H2. To use it, set channel.coupling_key=g, in lower case. "
                "channel.coupling=false says that there is none.",
                *(self._paths["H1"], self.coupling),
            )
        self.coupling = self.coupling if is_square and is_plain else None
        self._is_coupling_used = self.coupling is not None
        self._check_size()
        return self.coupling

    def _find_delays(self, keys: str | Sequence[str | None] | None) -> Stored | dict[str, Stored]:
        """Each name is looked up in its matrix's file, or else in the first one's."""
        first = next(iter(self.found))

        def find(matrix: str, key: str) -> Stored:
            for arrays in (self._arrays[self._paths[own]] for own in (matrix, first)):
                if name := find_key(arrays, key):
                    return arrays[name]
            tree = self._trees[matrix]
            raise InputError(
                f"channel.delay_key names {key}, which {tree.path} lacks. It holds "
                f"{tree.describe()}."
            )

        if isinstance(keys, str):
            having = [m for m in self.found if find_key(self._arrays[self._paths[m]], keys)]
            if len({self._paths[matrix] for matrix in having}) > 1:  # Each file has its own.
                return {matrix: find(matrix, keys) for matrix in having}
            return find(next(iter(having), first), keys)
        require(
            len(keys or ()) == len(self.found),
            f"channel.delay_key={keys} must have a name or null for each of "
            f"{', '.join(self.found)}, in that order.",
        )
        return {m: find(m, key) for m, key in zip(self.found, keys or (), strict=True) if key}

    def _check_size(self) -> None:
        """Count a file's matrices together, so that none is unpacked in vain."""
        for tree in self._files.values():
            used = (entry for name, entry in tree.items() if self._is_used(tree, name))
            require_small(tree.path, sum(entry.unpacked_bytes for entry in used))

    def _is_used(self, tree: Tree, name: str) -> bool:
        """Whether the array is one of the matrices or their delays, or in a list that is."""
        names = name, name.rpartition(".")[0]
        if self._delay_names.intersection(names):
            return True
        if (
            self._is_coupling_used
            and self.coupling
            and tree is self._trees["H1"]
            and self.coupling.name in names
        ):
            return True
        return any(self._trees[m] is tree and own.name in names for m, own in self.found.items())

    def __str__(self) -> str:
        return ", ".join(map(str, self._files))

    def missing(self, matrix: str) -> str:
        """What the file holds in place of ``matrix``, and the keys that pick from it."""
        tree, key = self._trees[matrix], self._keys[matrix]
        if key in tree.unreadable:
            return (
                f"{key} in {tree.path} cannot be read: {tree.unreadable[key]}. Save it as numbers."
            )
        arrays = self._arrays[self._paths[matrix]]
        names = _matrices(arrays)
        if matrix != "Hd" and tree is self._trees["H1"] is self._trees["H2"]:
            pairs = list(permutations(names[:8], 2))
            hops = ({"H1": arrays[a], "H2": arrays[b]} for a, b in pairs)
            fit = [pair for pair, own in zip(pairs, hops, strict=True) if fitting(own, {}, None)]
            first, second = (fit or pairs or [("NAME", "NAME")])[0]
            advice = (
                f"{_setting('H1', first)} {_setting('H2', second)}; channel.hd_key names a direct "
                "path, and channel.h2_path a second file"
            )
        else:
            advice = _setting(matrix, next(iter(names), "NAME"))
        return (
            f"{tree.path} has no {key or matrix}. It holds {tree.describe()}. "
            f"Say which is which, for example {advice}."
        )

    def warn_of_unused_direct_path(self, n_rx: int, n_tx: int, count: int) -> None:
        """Name the arrays that could be the direct path of a channel that was read without one."""
        key = self._keys["Hd"]
        if key is None or self.is_solution:
            return
        for file, tree in self._files.items():
            unused = [
                stored
                for name, stored in self._arrays[file].items()
                if not self._is_used(tree, name) and 0 not in stored.shape
                if name.lower() != key.lower()  # An Hd of 0.
                if key.lower() in name.lower().split(".") or _could_link(stored, n_rx, n_tx, count)
            ]
            if unused:
                elsewhere = f" {shlex.quote(f'channel.hd_path={tree.path}')}"
                logger.warning(
                    "%s: no direct path is used, but the unused %s could be one. To use it, set "
                    "%s%s. channel.hd_key=null says that there is none.",
                    *(tree.path, " or ".join(map(str, unused[:5])), _setting("Hd", unused[0].name)),
                    "" if tree is self._trees["Hd"] else elsewhere,
                )
            for name, cause in tree.unreadable.items():
                if key.lower() in name.lower().split(".") and cause != "None":
                    logger.warning(
                        "%s: %s cannot be read (%s), so no direct path is used. Save it as "
                        "numbers, or set channel.hd_key=null.",
                        *(tree.path, name, cause),
                    )


def arrays_of(tree: Tree) -> dict[str, Stored]:
    """The file's arrays, after each cell or list of equal matrices taken as one array."""
    arrays = {
        name: Stored(name, tuple(entry.shape), entry.is_complex, entry.load, tree.is_matlab)
        for name, entry in tree.items()
    }
    children = Counter(name.rpartition(".")[0] for name in (*tree, *tree.unreadable))
    lists = {}
    for parent, count in children.items():
        names = [f"{parent}.{number}" for number in range(count)]
        if parent not in arrays and all(name in arrays for name in names):
            shape, *others = {arrays[name].shape for name in names}
            if not others and len(shape) == 2 and math.prod(shape) > 1:
                lists[parent] = _stacked(tree, parent, [arrays[name] for name in names])
    return lists | arrays


def _stacked(tree: Tree, name: str, members: list[Stored]) -> Stored:
    shape, count = members[0].shape, len(members)
    is_complex = any(member.is_complex for member in members)

    def load() -> np.ndarray:
        require_small(tree.path, count * math.prod(shape) * (16 if is_complex else 8))
        return np.stack([member.load() for member in members], -1 if tree.is_matlab else 0)

    if tree.is_matlab:
        return Stored(name, (*shape, count), is_complex, load, True, "abs")
    return Stored(name, (count, *shape), is_complex, load, False, "sab")


def find_key(arrays: Mapping[str, Stored], key: str | None) -> str | None:
    """``key``, or else the only name that differs from it in letter case."""
    if key is None or key in arrays:
        return key
    matches = [name for name in arrays if name.lower() == key.lower()]
    return matches[0] if len(matches) == 1 else None


def _matrices(arrays: Mapping[str, Stored]) -> list[str]:
    """The names that could be a hop's, with a list standing for its members."""
    names = [name for name in arrays if name.rpartition(".")[0] not in arrays]
    return sorted(
        (name for name in names if math.prod(arrays[name].shape) > 1),
        key=lambda name: arrays[name].layout is not None,
    )


def _only_matrix(arrays: Mapping[str, Stored]) -> str | None:
    """A file that holds one hop needs no key, unless its array has another hop's name."""
    names = _matrices(arrays)
    return names[0] if len(names) == 1 and names[0].capitalize() not in SIDES else None


def _setting(matrix: str, name: str) -> str:
    is_plain = name.isascii() and name.replace(".", "_").isidentifier()
    value = name if is_plain else '"' + name.replace('"', '\\"') + '"'
    return shlex.quote(f"channel.{matrix.lower()}_key={value}")


def _could_link(stored: Stored, n_rx: int, n_tx: int, count: int) -> bool:
    """Whether it has the antennas' axes, in any order and beside any others."""
    axes, antennas = (Counter(n for n in own if n > 1) for own in (stored.shape, (n_rx, n_tx)))
    if antennas.total() == 2:
        return antennas <= axes
    # With one antenna at an end, any list of positions or angles could match too.
    is_exact = axes in (antennas, antennas + Counter([count]))
    return antennas <= axes and (stored.is_complex or (is_exact and bool(axes)))
