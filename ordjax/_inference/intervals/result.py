"""The result of `confidence_interval` for finitely many quantities, such as means or coefficients."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array, deliver, in_working_type, public, xp
from ordjax._core.labels import Labels, label_texts
from ordjax._core.records import static
from ordjax._estimators.means import CONTRADICTED
from ordjax._estimators.regression import (
    Term,
    by_name,
    extra_rows,
    index_of,
    origins_in_words,
    parameter_labels,
    shown_last,
)
from ordjax._inputs.arrays import as_floats
from ordjax._inputs.checks import Checks
from ordjax._results.base import Result, has_failed, labelled_like
from ordjax._results.tables import Table
from ordjax.orders._base import Order


def read_level(checks: Checks, level: ArrayLike, dtype: np.dtype) -> Array:
    """The probability that one end misses. A concrete level is complemented before it is rounded."""
    level = as_floats(level, "level", dtype if isinstance(level, jax.Array) else np.dtype(np.float64))
    if level.ndim:
        raise ValueError(f"level must be one number, but has shape {level.shape}. Use jax.vmap for several.")
    checks.require(
        (level > 0) & (level < 1), "level must lie between 0 and 1. For 95%, pass 0.95.", level=level
    )
    return xp.asarray(((1 - level) / 2).astype(dtype))


def scope_note(simultaneous: bool, assumption: str, *, is_exact: bool) -> str:
    """The sentence that says what the level promises, if the `assumption` is true."""
    scope = "All intervals of a fit hold together" if simultaneous else "Each interval holds by itself"
    return f"{scope}, if {assumption} is true, with {'at least' if is_exact else 'about'} this probability."


class IntervalSummary(NamedTuple):
    """What a picture needs: the fields of `Interval`, and where a regression's terms lie in the columns."""

    columns: tuple[Array, ...]
    axes: tuple[Labels, ...]
    order: Order | None
    quantity: str
    level: float
    terms: tuple[tuple[Term, slice], ...] = ()


class Interval(Result, tuple[jax.Array, jax.Array]):
    """The result of `confidence_interval`. It is also the pair `(lower, upper)`.

    Attributes:
        lower: The lower end for each mean, shaped like the estimate.
        upper: The upper end.
    """

    lower: jax.Array
    upper: jax.Array

    # The ends with all their digits, and the estimate. Then, if it is of groups, their means and weights.
    _columns: tuple[Array, ...]
    # These have the batch's shape.
    _level: Array
    _is_contradicted: Array | None = None
    # The labels of the axes after the batch's, and the order along the last.
    _axes: tuple[Labels, ...] = static(default=())
    _order: Order | None = static(default=None)
    _subject: str = static()
    _is_simultaneous: bool = static(default=False)
    _quantity: str = static()
    _notes: tuple[str, ...] = static()

    def __new__(cls, *, lower: jax.Array, upper: jax.Array, **_: object) -> Self:
        return tuple.__new__(cls, (lower, upper))

    @classmethod
    def _of(cls, fit: Result, columns: tuple[Array, ...], dtype: np.dtype, **fields: Any) -> Self:
        """With public ends rounded to `dtype`, and the labels of the batch of `fit`."""
        lower, upper = deliver(columns[:2], dtype, "An end of the intervals")
        return labelled_like(cls(lower=lower, upper=upper, _columns=columns, **fields), fit)

    def _summarise(self) -> IntervalSummary:
        level = float(np.max(self._level))
        return IntervalSummary(self._columns, self._axes, self._order, self._quantity, level)

    def _table(self) -> Table:
        (lower, upper, estimate, *data), scope = self._columns, "simultaneous " * self._is_simultaneous
        return Table(
            title=f"{100 * float(np.max(self._level)):.6g}% {scope}confidence intervals: {self._subject}",
            index={axis.key: axis.values for axis in self._axes},
            columns={"estimate": estimate, "lower": lower, "upper": upper},
            estimated=np.asarray(data[1]) != 0 if data else None,
            notes=[*self._notes, *[f"They assume {self._assumes}."] * bool(self._assumes)],
            # A fit of means hands on this doubt itself.
            alerts=[CONTRADICTED.format("")] * bool(not self._evidence and np.any(self._is_contradicted)),
        )


class RegressionInterval(Interval):
    """The result of `confidence_interval` for a regression. It is also the pair `(lower, upper)`.

    Attributes:
        lower: On a last axis, the lower end for each coefficient, and then for each level of each term.
        upper: The upper ends.
    """

    # These stand in for `_axes`, since a table of 100,000 labels should wait until it is shown.
    _names: tuple[str, ...] = static()
    _terms: tuple[Term, ...] = static()
    _ratio: str = static(default="")

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        if version == 2:
            scope, _, subject = fields.pop("_title").partition("confidence intervals: ")
            fields = fields | {
                "_subject": subject,
                "_is_simultaneous": bool(scope),
                "_quantity": fields.pop("_scale"),
            }
        return super()._upgrade(version, fields)

    def _slices(self) -> list[slice]:
        ends = itertools.accumulate([len(self._names), *(len(term.labels) for term in self._terms)])
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @public
    def _pair(self, where: int | slice) -> tuple[jax.Array, jax.Array]:
        lower, upper = in_working_type(self._columns[:2], self.lower.dtype)
        return deliver((lower[..., where], upper[..., where]), self.lower.dtype)

    @property
    def coef(self) -> Mapping[str, tuple[jax.Array, jax.Array]]:
        """The pair `(lower, upper)` for each name in `fit.coef`."""
        return by_name(self._names, self._pair)

    def effect(self, name: str) -> tuple[jax.Array, jax.Array]:
        """The pair `(lower, upper)` for the effect of `name`, at each of `fit.effect(name).labels`."""
        return self._pair(self._slices()[index_of(self._terms, name, "name")])

    def _summarise(self) -> IntervalSummary:
        return super()._summarise()._replace(terms=tuple(zip(self._terms, self._slices(), strict=True)))

    def _table(self) -> Table:
        levels = [(term.name, label_texts(term.labels.values)) for term in self._terms]
        table, labels = super()._table(), parameter_labels(self._names, levels)
        anchor = f"Effects are on {self._quantity}, from {origins_in_words(self._terms)}."
        problem = "An interval is NaN where the data were bad or too few, or a solver did not converge."
        names = (self._ratio, "ratio lower", "ratio upper") if self._ratio else ()
        with np.errstate(over="ignore"):
            ratios = {
                name: np.exp(np.asarray(x)) for name, x in zip(names, table.columns.values(), strict=False)
            }
        return dataclasses.replace(
            table,
            columns={**table.columns, **ratios},
            last=shown_last(self._names, len(labels)),
            index={labels.key: labels.values},
            extra_rows=extra_rows(self._names, self._terms),
            notes=[*[anchor] * bool(levels), *table.notes],
            alerts=[*[problem] * has_failed(self, np.isnan(self._columns[0])), *table.alerts],
        )
