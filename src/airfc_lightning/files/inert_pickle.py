"""Unpickling that imports nothing and calls nothing: every object becomes a record of itself."""

import pickle
from typing import IO, Any, ClassVar, Self

_MAX_STEPS = 3_000_000
_MAX_CLASSES = 10_000


class Inert:
    """What a pickle says about an object: its class or function, arguments, state and items."""

    name: ClassVar[str] = "object"
    args: tuple[Any, ...]
    state: Any
    items: dict[Any, Any]

    def __new__(cls, *args: Any, **keywords: Any) -> Self:
        self = super().__new__(cls)
        self.args, self.state, self.items = args, None, {}
        return self

    def __call__(self, *args: Any) -> "Inert":
        return Inert(*args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def append(self, value: Any) -> None:
        """Pickle fills a subclass of ``list`` through this."""
        self.items[len(self.items)] = value


class Persistent(Inert):
    """A reference to data that is stored outside the pickle."""


def load_inert(file: IO[bytes], references: list[Persistent] | None = None) -> Any:
    """The next pickle in ``file``, as plain types and :class:`Inert` records.

    Its references to outside data are added to ``references``.
    """
    return _Unpickler(file, [] if references is None else references).load()


# The Python unpickler, since the compiled one allocates whatever sizes a file claims.
class _Unpickler(pickle._Unpickler):
    def __init__(self, file: IO[bytes], references: list[Persistent]) -> None:
        super().__init__(file, encoding="latin1")
        self.references = references
        self.classes: dict[str, type[Inert]] = {}
        self.dispatch = _Steps(pickle._Unpickler.dispatch)  # type: ignore[misc]
        self.dispatch[pickle.BYTEARRAY8[0]] = self.dispatch[pickle.BINBYTES8[0]]

    def find_class(self, module: str, name: str) -> type[Inert]:
        path = f"{module}.{name}"
        if path not in self.classes:
            if len(self.classes) >= _MAX_CLASSES:
                raise ValueError(f"it names more than the limit of {_MAX_CLASSES:,} classes")
            self.classes[path] = type("Inert", (Inert,), {"name": path})
        return self.classes[path]

    def persistent_load(self, identity: Any) -> Any:
        if identity[0] == "module":  # PyTorch's older format wraps a class with its source.
            return identity[1]
        self.references.append(Persistent(*identity))
        return self.references[-1]


class _Steps(dict[int, Any]):
    """The table of opcodes, metered: each byte of a pickle can make an object."""

    taken = 0

    def __getitem__(self, opcode: int) -> Any:
        self.taken += 1
        if self.taken > _MAX_STEPS:
            raise ValueError(f"it holds more than the limit of {_MAX_STEPS:,} Python values")
        return super().__getitem__(opcode)
