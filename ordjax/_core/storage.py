"""Pickles that outlive the layout of the package.

From format 2 on, an object is pickled as the call `ordjax.results.Stored(format, kind, fields)`, where `kind`
is the name of its class. Moving a class then costs nothing. Changing its fields needs a new format, and a
step in its `_upgrade`. Format 1 is Python's default pickle, whose modules `_old_names.py` supplies.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from ordjax._core.types import Fields

FORMAT = 3
_KINDS: dict[str, type] = {}
# Each imports a part of the package that is not loaded at first, and so registers its classes.
LOADERS: list[Callable[[], object]] = []
_Class = TypeVar("_Class", bound=type)


class Stored:
    """The one name of ordjax that its pickles hold. Calling it gives back the object that was stored."""

    __module__ = "ordjax.results"

    def __new__(cls, version: int, kind: str, fields: Fields) -> Any:
        if version > FORMAT:
            raise ValueError(
                f"This pickle has format {version}, but ordjax reads up to {FORMAT}. Upgrade ordjax."
            )
        if kind not in _KINDS:
            for load in LOADERS:
                load()
        found = _KINDS[kind]
        return (
            found(**fields)
            if issubclass(found, tuple) and hasattr(found, "_fields")
            else _built(found, version, fields)
        )


def _built(kind: Any, version: int, fields: Fields) -> Any:
    stored = kind.__new__(kind, **fields) if issubclass(kind, tuple) else object.__new__(kind)
    restore(stored, version, fields)
    return stored


def restore(stored: Any, version: int, fields: Fields) -> None:
    """Give a blank object the fields that format `version` kept."""
    vars(stored).update(stored._upgrade(version, fields) if hasattr(stored, "_upgrade") else fields)


def _reduce(stored: Any, protocol: int) -> Any:
    kind = type(stored)
    if _KINDS.get(kind.__name__) is not kind:  # A user's own subclass.
        return object.__reduce_ex__(stored, protocol)
    fields = stored._asdict() if hasattr(stored, "_asdict") else dict(stored.__getstate__() or {})
    return Stored, (FORMAT, kind.__name__, fields)


def storable(kind: _Class) -> _Class:
    """Pickle the objects of one of our classes through `Stored`. Its fields are what `__getstate__` gives."""
    if kind.__module__.partition(".")[0] == "ordjax":
        if _KINDS.setdefault(kind.__name__, kind).__module__ != kind.__module__:
            raise TypeError(f"Two stored classes are called {kind.__name__}.")
        _KINDS[kind.__name__] = kind
        kind.__reduce_ex__ = _reduce  # type: ignore[method-assign, assignment]
    return kind
