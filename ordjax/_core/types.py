"""Names for the types that annotations share."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ordjax._backend import Array


class _Frame(Protocol):
    @property
    def columns(self) -> object: ...


# What a user may pass as an array or a column, or to name columns. NumPy's `ArrayLike` covers the arrays of
# JAX, pandas, Polars, Arrow and xarray, and a plain list may hold nulls.
ArrayInput: TypeAlias = ArrayLike | Sequence[object] | datetime.date | datetime.timedelta
# What a user may pass as `data`.
TableInput: TypeAlias = _Frame | Mapping[str, ArrayInput]
# What names a group: a number, a text, a date, or a tuple of those.
Label: TypeAlias = Hashable
# The time zone of dates, by name if it has one.
Zone: TypeAlias = str | datetime.tzinfo | None
# One boolean for each entry, or one for all.
Flags: TypeAlias = Array | np.bool_ | bool
# Keyword arguments for a result's class, which declares the type of each.
Fields: TypeAlias = dict[str, Any]
