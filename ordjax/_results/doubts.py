"""What a fit assumes, and the evidence against that, which all that follows from the fit inherits.

A fit names both in `_premises`, `labelled_like` hands them on, and `table_of` shows the alerts. The evidence
is a few numbers for each problem, and is judged only when a table is shown.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from ordjax._backend import Array, in_working_type, route
from ordjax._core.records import Record, static


class Doubt(Record):
    """Evidence on one assumption. Its arrays start with the batch's axes."""

    # Whether the assumption is the order, which some results test and so do not assume.
    is_of_order: ClassVar[bool] = False

    def is_plain(self) -> Array:
        """For each problem, whether the data plainly contradict the assumption."""
        raise NotImplementedError

    def message(self, where: str) -> str:
        """The cause and a remedy. `where` is empty, or says in how many problems of a batch."""
        raise NotImplementedError

    def alerts(self) -> list[str]:
        """The alert for the table of a concrete result, or none."""
        with route():
            doubt = in_working_type(self, float)
            found = np.asarray(doubt.is_plain())
            where = f" in {found.sum():,} of {found.size:,} problems" * bool(found.ndim)
            return [doubt.message(where)] if found.any() else []


class Finding(Doubt):
    """An assumption that is `found` `(...)` to fail. The `text` has braces for where in a batch."""

    found: Array
    text: str = static()

    def is_plain(self) -> Array:
        return self.found

    def message(self, where: str) -> str:
        return self.text.replace("{}", where, 1)


class Excused(Doubt):
    """A `doubt` that does not bear on the problems `(...)` for which `is_excused` holds."""

    doubt: Doubt
    is_excused: Array

    def is_plain(self) -> Array:
        return self.doubt.is_plain() & ~self.is_excused

    def message(self, where: str) -> str:
        return self.doubt.message(where)


class Premises(NamedTuple):
    """What inference from a fit `assumes` of the rows, as a noun phrase, and the `doubts` about the model."""

    assumes: str = ""
    doubts: tuple[Doubt, ...] = ()
