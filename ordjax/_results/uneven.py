"""A batch of subgroups too unequal in size to pad to one length."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ordjax._backend import to_jax
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._results.base import Result, empty_of, labelled, table_of
from ordjax._results.tables import Table, stacked


class UnevenBatch(Result):
    """Subgroups of very different sizes, kept as a few batches of similar ones so that memory stays linear.

    It has the fields and methods of its members' class. A method gives all members the same arguments.
    """

    _parts: tuple[Result, ...]
    # The subgroups of all parts, one part after another.
    _members: Labels = static()

    @classmethod
    def of(cls, parts: Sequence[Result], members: Sequence[np.ndarray]) -> "UnevenBatch":
        return cls(_parts=tuple(parts), _members=Labels("", np.concatenate(members)))

    def _batch_shape(self) -> tuple[int, ...]:
        return (len(self._members),)

    def _member(self, index: tuple[int, ...]) -> Result:
        position = int(np.argmax(self._members.values == index[0]))
        for part in self._parts:
            if position < part._batch_shape()[0]:
                break
            position -= part._batch_shape()[0]
        return part._member((position,))

    def _gather(self, values: Sequence[Any]) -> Any:
        if isinstance(values[0], Result):
            return labelled(replace(self, _parts=tuple(values)), self._batch, self._left_out)  # type: ignore[type-var]
        if isinstance(values[0], tuple):
            return type(values[0])(*map(self._gather, zip(*values, strict=True)))
        if len({np.shape(value)[1:] for value in values}) > 1:
            raise ValueError("This has another length in each subgroup. Take one with select(label) first.")
        whole = np.concatenate(values)[np.argsort(self._members.values)]
        return to_jax(whole) if all(isinstance(value, jax.Array) for value in values) else whole

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = [getattr(part, name) for part in self._parts]
        if callable(values[0]) and not isinstance(values[0], Result):
            return lambda *args, **kwargs: self._gather([method(*args, **kwargs) for method in values])
        return self._gather(values)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._gather([part(*args, **kwargs) for part in self._parts])  # type: ignore[operator]

    def _table(self) -> Table:
        table = stacked([table_of(labelled(part, ())) for part in self._parts], self._members.values)
        notes = [note for note in table.notes if not note.startswith("No data")]  # It counts one part only.
        if empty := sum(np.count_nonzero(empty_of(part)) for part in self._parts):
            notes.append(f"No data, and so NaN: {empty:,} of {len(self._members):,} problems.")
        return replace(table, notes=notes)


def map_parts(function: Callable[[Any], Result], batch: UnevenBatch) -> UnevenBatch:
    """The batch of what `function` makes of its members, which it must take as batches too."""
    return batch._gather([function(part) for part in batch._parts])
