"""The result of `regression`."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ordjax._backend import Array, deliver, public, xp
from ordjax._core.labels import Labels, label_texts, tuples
from ordjax._core.types import ArrayInput, TableInput
from ordjax._estimators.regression.doubts import premises_of
from ordjax._estimators.regression.effect import UNBOUNDED, Effect
from ordjax._estimators.regression.formulas.matrix import MAX_COLUMNS
from ordjax._estimators.regression.outcomes.categories import thresholds_of
from ordjax._estimators.regression.outcomes.survival import (
    SurvivalCurves,
    row_names,
    survival_at,
    times_of_steps,
)
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.regression.terms import SmoothTerm, Term, index_of, origins_in_words
from ordjax._families import Family
from ordjax._families.cox import Cox
from ordjax._families.negative_binomial import NegativeBinomial
from ordjax._families.ordinal import Ordinal
from ordjax._inputs.arrays import as_floats, broadcast_shape
from ordjax._inputs.checks import warn_unless_converged, without_gradient
from ordjax._inputs.columns import Readable, as_columns, in_memory
from ordjax._inputs.groups import columns_of
from ordjax._inputs.slips import check_not_a_column
from ordjax._results.base import Result, convergence_alerts, empty_of, input_alerts, labelled
from ordjax._results.doubts import Premises
from ordjax._results.tables import Table

REMEDY = "Do not use the estimate. Try float64, or drop a term that nearly repeats others or the response."
_NO_OVERLAP = (
    "Some rows have no events, or times or grades that never overlap the others', so the likelihood rises "
    "for ever as they move apart. The fitted values are that limit, which by itself does not spoil the tests."
)
# A term with more levels shows only those at which it changes.
_FEW_LEVELS = 12
# A table that is cut short still shows this many.
MOST_COEFFICIENTS = 40


_FROM_FIRST = (
    "The effect of {} is measured from a first level whose means are at an end. For finite effects, give "
    "that term a reference= with both events and non-events, or for a number, smooth=True."
)

_Value = TypeVar("_Value")


class _OnDemand(Mapping[str, _Value]):
    def __init__(self, names: Sequence[str], value_at: Callable[[int], _Value]) -> None:
        self._positions, self._value_at = {name: i for i, name in enumerate(names)}, value_at

    def __getitem__(self, name: str) -> _Value:
        return self._value_at(self._positions[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __repr__(self) -> str:
        return f"<{len(self):,} coefficients by name; to_frame() has them all>"


def by_name(names: Sequence[str], value_at: Callable[[int], _Value]) -> Mapping[str, _Value]:
    """A dict, or for thousands of names a mapping that makes each JAX array only when it is asked for."""
    found = _OnDemand(names, value_at)
    return found if len(names) > MAX_COLUMNS else dict(found)


def parameter_labels(names: Sequence[str], terms: Sequence[tuple[str, Sequence[str]]]) -> Labels:
    """`(name, "")` for each free column, and then `(name, level)` for each `(name, levels)` of the terms."""
    levels = [(name, level) for name, own in terms for level in own]
    return Labels("term, level", tuples([*((name, "") for name in names), *levels]), levels=("term", "level"))


def extra_rows(names: Sequence[str], terms: Sequence[Term]) -> int:
    """How many more rows than usual a table of these coefficients and terms shows."""
    return min(len(names), MOST_COEFFICIENTS) + sum(len(x.labels) for x in terms if isinstance(x, SmoothTerm))


def shown_last(names: Sequence[str], size: int) -> np.ndarray:
    """Which of a table's `size` rows are coefficients of a factor with many levels, such as subjects."""
    factors = [name.partition("[")[0] for name in names]
    counts = collections.Counter(factors)
    return np.array(
        [counts[factor] > _FEW_LEVELS for factor in factors] + [False] * (size - len(names)), bool
    )


def effect_scale(summary: RegressionSummary) -> str:
    """What the effects add to, for titles and axes."""
    link = summary.likelihood.link.name
    if isinstance(summary.family, Cox):
        return "the log hazard"
    return summary.response if link == "identity" else f"the {link} of {summary.response}"


def _own_facts(summary: RegressionSummary) -> dict[str, Array]:
    """What a table shows of a family's own parameters or data."""
    if isinstance(family := summary.family, Cox):
        return {"events": np.rint(summary.rows.total(summary.units * (summary.y > 0))).astype(int)}
    if isinstance(family, Ordinal):
        names, values = label_texts(family.categories.values), thresholds_of(summary)
        return {f"threshold {names[i]}|{name}": values[..., i] for i, name in enumerate(names[1:])}
    return {"size": summary.own_parameters()[..., 0]} if isinstance(family, NegativeBinomial) else {}


class RegressionFit(Result):
    """The result of `regression`. Arrays have the batch's shape, with a last axis of rows where it applies.

    Attributes:
        converged: Whether the optimality conditions hold. False for a bad response.
    """

    converged: jax.Array

    _summary: RegressionSummary

    @property
    @public
    def coef(self) -> Mapping[str, jax.Array]:
        """The coefficient of each column that is not a shaped term, by the name that Formulaic gives it."""
        summary = self._summary.for_computing()
        names, (coefficients, effects) = summary.design.coefficient_names, summary.estimates()

        @public
        def pick(values: Array, index: int) -> jax.Array:
            return deliver(values[..., index], summary.dtype, f"coef[{names[index]!r}]")

        return by_name(names, functools.partial(pick, summary.design.as_reported([coefficients, *effects])))

    @property
    @public
    def fitted(self) -> jax.Array:
        """The mean of one unit in each row of the table, or NaN where a gap leaves it unknown.

        With `by`, each row has the mean of its own subgroup. Grades have a last axis with each category's
        probability. Survival times have the hazard ratio to a row with average columns and no effects.
        """
        summary = self._summary.for_computing()
        return deliver(
            summary.predict(summary.design.table, summary.table_offset), summary.dtype, "A fitted mean"
        )

    @property
    @public
    def loglik(self) -> jax.Array:
        """The maximum of the log-likelihood, with its constants."""
        return deliver(self._summary.for_computing().loglik(), self._summary.dtype)

    def _of_family(self, family: type[Family], name: str) -> RegressionSummary:
        if not isinstance(self._summary.family, family):
            raise AttributeError(
                f"Only {family.name} regression has {name}, and this one is {self._summary.family}."
            )
        return self._summary.for_computing()

    @property
    @public
    def thresholds(self) -> jax.Array:
        """Of an ordinal regression, `(..., categories - 1)`. They take the place of the intercept."""
        return deliver(thresholds_of(self._of_family(Ordinal, "thresholds")), self._summary.dtype)

    @property
    @public
    def size(self) -> jax.Array:
        """Of a negative binomial regression, whose variance is `μ + μ² / size`. It may be infinite."""
        return deliver(
            self._of_family(NegativeBinomial, "a size").own_parameters()[..., 0], self._summary.dtype
        )

    @property
    @public
    def unrestricted(self) -> "RegressionFit":
        """The fit in which each shaped term is a free factor."""
        summary = self._summary.for_computing().unrestricted()
        warn_unless_converged(summary.converged | ~self.converged, "The unrestricted regression", REMEDY)
        return dataclasses.replace(self, converged=deliver(summary.converged, float), _summary=summary)

    @public
    def effect(self, name: str) -> Effect:
        """The function of the variable `name`, on the link scale. It is zero at its reference.

        Examples:
            >>> table = {"dose": [0, 10, 20, 40], "y": [1.0, 3.0, 2.0, 6.0]}
            >>> print(oj.regression("y ~ increasing(dose)", table).effect("dose")([5, 20, 30, 100]))
            [0.75 1.5  3.25 5.  ]
        """
        summary = self._summary.for_computing()
        index = index_of(summary.design.terms, name, "name")
        term, values = summary.design.terms[index], summary.estimates(are_finite=True).effects[index]
        effect = Effect(
            _values=values,
            _recession=None if summary.recession is None else summary.anchored(summary.recession)[index + 1],
            _counts=xp.broadcast_to(summary.level_counts()[index], values.shape),
            _term=term,
            _description=term.description if summary.shapes[index] == term.shape else "free",
            _scale=effect_scale(summary),
            _dtype=summary.dtype,
        )
        return labelled(effect, self._batch, self._left_out)

    def predict(self, data: TableInput, *, offset: ArrayInput | None = None) -> jax.Array:
        """The mean of one unit in each row of a new table. A gap gives NaN, and a new label an error.

        After `by`, each row gets its own subgroup's mean if `data` has those columns. If it does not, there
        is an axis of subgroups before the rows. A fit with an `offset` needs that of the new rows, or 0.
        """
        return self._on_new_rows(data, offset, RegressionSummary.predict)

    def survival(
        self, data: TableInput, times: ArrayInput | None = None, *, offset: ArrayInput | None = None
    ) -> jax.Array | SurvivalCurves:
        """After a Cox regression, each new row's probability `(..., rows, times)` of outliving the `times`.

        Without `times` it gives the whole curves, as a result to print or plot. `data` is read as by
        `predict`.
        """
        if times is None:
            axis, data = times_of_steps(self._of_family(Cox, "survival curves")), in_memory(data)
            curves = self._on_new_rows(data, offset, survival_at, axis.values)
            result = SurvivalCurves(survival=curves, _rows=row_names(self._summary, data), _times=axis)
            return labelled(result, self._batch)
        self._of_family(Cox, "survival curves")
        return self._on_new_rows(data, offset, survival_at, times)

    def _on_new_rows(
        self, data: TableInput, offset: ArrayInput | None, predict: Callable[..., Array], *more: ArrayInput
    ) -> jax.Array:
        data, design = in_memory(data), self._summary.design
        if offset is None and self._summary.offset is not None:
            raise ValueError("fit has an offset, so pass that of the new rows as offset, or 0 for none.")
        own = columns_of(data, [offset], "offset")[0] if isinstance(offset, str) else offset
        if getattr(own, "shape", ()) == (len(data), 1):
            check_not_a_column(own, "offset")
        present = {name for name, _ in as_columns(data)}
        names = design.needs + list(design.by if present.issuperset(design.by) else ())

        @public  # The table does not decide where it runs.
        def of_fit(fit: RegressionFit, offset: Readable, *more: Readable) -> jax.Array:
            table = dict(zip(names, columns_of(data, names, "The formula's name"), strict=True))
            shift = None if offset is None else as_floats(offset, "offset", fit._summary.dtype)
            broadcast_shape(data=np.empty(len(data)), offset=shift)
            if shift is not None and design.by and not present.issuperset(design.by):
                shift = xp.atleast_1d(shift)[..., None, :]
            points, is_empty = design.points(table, len(data)), empty_of(fit)
            if points.rows.subgroup is None:
                shift = without_gradient(shift, is_empty)
            elif np.ndim(is_empty):
                shift = without_gradient(shift, is_empty[..., points.rows.subgroup], axes=0)  # type: ignore[index]
            means = predict(fit._summary.for_computing(), points, shift, *more)
            return deliver(means, fit._summary.dtype, "A predicted mean")

        return of_fit(self, own, *more)

    def _summarise(self) -> RegressionSummary:
        return self._summary

    def _premises(self) -> Premises:
        return premises_of(self._summary.for_computing())

    def _batch_shape(self) -> tuple[int, ...]:
        return self.converged.shape

    def _member(self, index: tuple[int, ...]) -> "RegressionFit":
        summary = self._summary
        if summary.design.subgroups is None or len(index) < self.converged.ndim:
            return super()._member(index)  # type: ignore[return-value]
        by_row = {name: getattr(summary, name) for name in ("y", "own_units", "offset", "table_offset")}
        bare = dataclasses.replace(self, _summary=dataclasses.replace(summary, **dict.fromkeys(by_row)))  # type: ignore[arg-type]
        member: Any = Result._member(bare, index)
        for name, values in by_row.items():
            rows = (summary.design.table if name == "table_offset" else None) or summary.design
            by_row[name] = None if values is None else values[index[:-1]][rows.rows.subgroup == index[-1]]
        own = dataclasses.replace(member._summary, **by_row, design=summary.design.member(index[-1]))
        return dataclasses.replace(member, _summary=own)

    @public
    def _table(self) -> Table:
        summary = self._summary.for_computing()
        design, (coefficients, effects) = summary.design, jax.device_get(summary.estimates())
        levels = [(term.name, label_texts(term.labels.values)) for term in design.shaped_terms]
        labels, everything = (
            parameter_labels(design.coefficient_names, levels),
            np.ones_like(coefficients, bool),
        )
        counts = [
            np.broadcast_to(x + isinstance(term, SmoothTerm), own.shape)
            for term, x, own in zip(design.terms, summary.level_counts(), effects, strict=True)
        ]
        # Measured from a first level that is unbounded, all others are infinite.
        origins = [] if summary.recession is None else summary.origins()
        adrift = [
            term.name
            for term, origin in zip(design.terms, origins, strict=False)
            if np.any(origin) and term.reference is None and not isinstance(term, SmoothTerm)
        ]
        rebased = jax.device_get(summary.estimates(origins)) if adrift else None
        changes = [
            (np.diff(own, prepend=np.nan) != 0) & (own != np.roll(own, 1, -1))
            | (own.shape[-1] <= _FEW_LEVELS)
            for own in (effects if rebased is None else rebased.effects)
        ]
        for own, term in zip(changes, design.terms, strict=True):
            own[..., : None if term.is_factor or isinstance(term, SmoothTerm) else 1] = True
        facts = {"log-likelihood": summary.loglik(), "rows": np.asarray(summary.count()).astype(int)}
        for index, df in summary.smooth_df().items():
            facts[f"effective df of {design.terms[index].name}"] = np.round(np.asarray(df, float), 2) + 0
        if summary.dispersion is None and np.all((df := summary.count() - summary.dimension()) > 0):
            variance = summary.pearson() / df
            if summary.likelihood.is_quadratic:
                facts["residual sd"] = variance**0.5 * summary.y_scale
            else:
                facts["dispersion"] = variance
        facts.update(_own_facts(summary))
        notes = [
            f"Effects are on {effect_scale(summary)}, from {origins_in_words(design.shaped_terms)}."
        ] * bool(levels)
        is_bad: Any = np.isnan(summary.parameters).any(axis=-1)
        estimate = design.as_reported([coefficients, *effects])
        if np.isnan(estimate[~is_bad]).any():
            notes.append("A coefficient is NaN where the rows of that fit cannot tell it from the others.")
        columns = {"estimate": estimate}
        if rebased is not None:
            columns["rebased"] = design.as_reported([rebased.coefficients, *rebased.effects])
            notes.append("Rebased values start from each term's first level whose means are not at an end.")
        return Table(
            title=f"Maximum likelihood: {summary.subject}",
            index={labels.key: labels.values},
            columns=columns,
            estimated=design.as_reported([everything, *(own > 0 for own in counts)]),
            shown=design.as_reported([everything, *changes]),
            last=shown_last(design.coefficient_names, len(labels)),
            extra_rows=extra_rows(design.coefficient_names, design.terms),
            facts=facts,
            notes=notes,
            alerts=self._alerts(is_bad, coefficients, effects)
            + [_FROM_FIRST.format(x.name) for x in design.shaped_terms if x.name in adrift],
        )

    def _alerts(self, is_bad: np.ndarray, coefficients: np.ndarray, effects: list[np.ndarray]) -> list[str]:
        design, alerts = self._summary.design, convergence_alerts(np.asarray(self.converged) | is_bad, REMEDY)
        alerts = input_alerts(self, is_bad, "regression") + alerts
        shaped = [term.name for term, own in zip(design.terms, effects, strict=True) if np.isinf(own).any()]
        free = [name for i, name in enumerate(design.free.names) if np.isinf(coefficients[..., i]).any()]
        if names := shaped + [name for name in free if name != "Intercept"] or free:
            subject = "effects of {} are" if len(names) > 1 else "effect of {} is"
            cause = UNBOUNDED if design.has_intercept else _NO_OVERLAP
            alerts.append(f"The {subject.format(', '.join(names))} unbounded. {cause}")
        return alerts


# For the layers above: a function of the summary, some new rows and their offset, as `predict` reads them.
on_new_rows = RegressionFit._on_new_rows
