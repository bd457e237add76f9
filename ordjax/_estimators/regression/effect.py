"""The function that a regression fitted to one shaped term."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, deliver, in_working_type, public, xp
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields
from ordjax._estimators.regression.rows import combine
from ordjax._estimators.regression.summary import unbounded
from ordjax._estimators.regression.terms import SmoothTerm, Term
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.columns import is_labelled
from ordjax._inputs.groups import as_column
from ordjax._results.base import Result
from ordjax._results.tables import Table

UNBOUNDED = (
    "Some rows have no events, or only events, so the likelihood rises for ever as their means go to the "
    "end of their range. The fitted means are that limit, which by itself does not spoil the tests."
)


class EffectSummary(NamedTuple):
    """What a picture needs: the term, its `values` and the `counts` of rows, and the name of their scale."""

    term: Term
    values: np.ndarray
    counts: np.ndarray
    scale: str


class Effect(Result):
    """The result of `fit.effect(name)`: call it at any values of that variable.

    It is on the link scale and zero at its reference, which is by default the first value. Between numbers or
    dates it is linear, or a cubic spline if it is smooth. It is constant beyond them.
    """

    # These have a last axis of levels.
    _values: Array
    _recession: Array | None
    _counts: Array
    _term: Term = static()
    _description: str = static()
    _scale: str = static()
    _dtype: np.dtype = static()

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        if version == 2:
            fields["_recession"] = fields.pop("_escape")
        return super()._upgrade(version, fields)

    @property
    def labels(self) -> np.ndarray:
        """The variable's distinct values, in order; or for a smooth term, some points along it."""
        return self._term.labels.values

    @public
    def __call__(self, x: ArrayInput) -> jax.Array:
        """The effect at `x`, with the batch's axes before those of `x`. A gap gives NaN."""
        term = self._term
        if is_traced(x):
            if term.positions is None or self.labels.dtype.kind in "mM":
                raise ValueError(f"x is traced, but {term.name} is not a number. Pass concrete values.")
            x = xp.asarray(x)
            shape, basis = x.shape, term.basis_at(x.ravel() - float(self.labels[0]))
        else:
            given: Any = x if is_labelled(x) else np.asanyarray(x)
            column = as_column(given if is_labelled(x) else given.ravel())
            shape = column.shape if is_labelled(x) else given.shape
            basis = term.basis(column)
        basis, values, recession = in_working_type((basis, self._values, self._recession), self._dtype)
        effect = unbounded(combine(values, basis), None if recession is None else combine(recession, basis))
        return deliver(effect.reshape(values.shape[:-1] + shape), self._dtype, "The effect")

    def _batch_shape(self) -> tuple[int, ...]:
        return self._values.shape[:-1]

    @public
    def _summarise(self) -> EffectSummary:
        values, recession, counts = in_working_type((self._values, self._recession, self._counts), float)
        values = unbounded(*jax.tree.map(self._term.at_labels, (values, recession)))
        counts = np.asarray(counts) + isinstance(self._term, SmoothTerm)  # A spline is known at every label.
        return EffectSummary(self._term, np.asarray(values), counts, self._scale)

    def _table(self) -> Table:
        term, values, counts, scale = self._summarise()
        return Table(
            title=f"Effect of {term.name} on {scale}: {self._description}",
            index={term.name: self.labels},
            columns=({} if isinstance(term, SmoothTerm) else {"rows": counts}) | {"effect": values},
            estimated=counts > 0,
            alerts=[f"The effect is unbounded. {UNBOUNDED}"] * bool(np.isinf(values).any()),
        )
