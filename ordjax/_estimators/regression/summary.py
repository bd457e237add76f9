"""What a regression fit tells the layers above it."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, in_working_type, ops, xp
from ordjax._core.records import Record, static
from ordjax._core.types import Fields
from ordjax._estimators.clusters import Clustering
from ordjax._estimators.regression.design import DesignPoints, RegressionDesign
from ordjax._estimators.regression.rows import DesignRows, combine, shifted
from ordjax._estimators.regression.shapes import FreeShape, Shape
from ordjax._estimators.regression.smooth.reml import Model, Penalties, effective_df
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.solvers.separation import unbounded
from ordjax._families import Family, Hessian, Likelihood, as_family
from ordjax._families.likelihood import Problems
from ordjax._families.ordinal import Cumulative
from ordjax._families.profiled import Profiled
from ordjax._inputs.checks import nan_if
from ordjax._kernels.arithmetic import apply, divide, times
from ordjax._kernels.segments import segment_take

# An eigenvalue within this many roundings of the largest is zero.
_ROUNDINGS = 100
# An eigenvector is good to about half the digits, so a share in it above this power of `eps` is no rounding.
_LOST_POWER = 0.4
# With fewer survival times or grades than this to a parameter, most effects are unbounded.
_ROWS_A_PARAMETER = 3


class Estimates(NamedTuple):
    """The coefficients `(..., p)` of the formula's columns, and each term's effect `(..., levels)`."""

    coefficients: Array
    effects: list[Array]


class _Repeated(NamedTuple):
    """`Problems` in which each row occurs `counts` times."""

    rows: Problems
    counts: Array

    def total(self, values: Array) -> Array:
        return self.rows.total(values * self.counts)

    def spread(self, values: Array) -> Array:
        return self.rows.spread(values)


class AtPoints(NamedTuple):
    """Some `rows`, their linear predictors in the data's units, and whether the fit can tell those."""

    rows: DesignRows
    eta: Array
    is_known: Array


class RegressionSummary(Record):
    """The data and the solution of a regression. After a plain call its arrays are NumPy's, in float64.

    The methods need `for_computing` first. With subgroups, arrays of rows lack the batch's last axis.

    Attributes:
        y: Each row's mean for one unit `(..., n)`, less `centre` and over `y_scale`, which are `(...)`. Only
            normal data are moved and scaled, and everything but `estimates` and `predict` is on their scale.
        own_units: Each row's units `(..., n)`, or None if the design holds them.
        offset: The user's `(..., n)`, or None. It has been taken from normal `y`; see `link_offset`.
        table_offset: The same in all rows of `design.table`, with NaN at its gaps.
        own: Values for `own_parameters` other than the best, such as a posterior's draws, or None.
        parameters: Those of `design.rows`; `recession`, `slack` and `converged` are as in `newton.Solution`.
        shapes: What each term obeys.
        penalties: Each problem's own, in place of those of `design.rows`, if there are smooth terms.
        dispersion: Its known value, or None if it is estimated.
    """

    y: Array
    own_units: Array | None
    offset: Array | None = None
    table_offset: Array | None = None
    own: Array | None = None
    centre: Array
    y_scale: Array
    parameters: Array
    recession: Array | None
    slack: Array
    converged: Array
    penalties: Penalties | None = None
    likelihood: Likelihood
    design: RegressionDesign = static()
    shapes: tuple[Shape, ...] = static()
    dispersion: float | None = static()
    response: str = static()
    dtype: np.dtype = static()

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        if version == 2:
            fields["likelihood"] = as_family(fields.pop("family_name")).likelihood()
            fields["y_scale"], fields["recession"] = fields.pop("unit"), fields.pop("escape")
        return super()._upgrade(version, fields)

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def is_quasi(self) -> bool:
        """Whether counts have a dispersion that their likelihood does not."""
        return self.family.is_discrete and self.dispersion != 1

    @property
    def clustering(self) -> Clustering | None:
        return self.design.clustering

    @property
    def is_unrestricted(self) -> bool:
        """Whether the shaped terms have been made free factors."""
        return self.shapes != tuple(term.shape for term in self.design.terms)

    @property
    def subject(self) -> str:
        """What the model is, for titles."""
        free = ", without its shapes" * self.is_unrestricted
        free = free + (f", {self.clustering}" if self.clustering else "")
        link = "" if self.likelihood.link == self.family.link else f" {self.likelihood.link}"
        return f"{'quasi-' * self.is_quasi}{self.family}{link} regression, {self.design.formula}{free}"

    @property
    def rows(self) -> DesignRows:
        rows = in_working_type(self.design.rows, self.dtype)
        return rows if self.penalties is None else dataclasses.replace(rows, penalties=self.penalties)

    @property
    def units(self) -> Array:
        """Each row's, `(n,)` or `(..., n)`."""
        return in_working_type(self.design.units, self.dtype) if self.own_units is None else self.own_units

    @property
    def link_offset(self) -> Array | None:
        """What every fit of `y` adds to its linear predictors."""
        return None if self.likelihood.is_quadratic else self.offset

    @property
    def is_regular(self) -> bool:
        """Whether each problem is known to have data in every row that was checked for collinear columns."""
        return self.design.is_whole and self.own_units is None

    def for_computing(self) -> "RegressionSummary":
        """In the caller's working type."""
        return in_working_type(self, self.dtype)

    def refit(self, shapes: tuple[Shape, ...]) -> "RegressionSummary":
        """The fit of the same data under other shapes."""
        return self if shapes == self.shapes else self._solved(shapes)

    def _solved(self, shapes: tuple[Shape, ...]) -> "RegressionSummary":
        solution = maximise(self.rows, self.y, self.units, shapes, self.likelihood, self.link_offset)
        return dataclasses.replace(self, **solution._asdict(), shapes=shapes)

    def unrestricted(self) -> "RegressionSummary":
        return self.refit(tuple(FreeShape(shape.size) for shape in self.shapes))

    def unpenalised(self) -> "RegressionSummary":
        """The fit of the same splines with no penalty, as tests need: their bases do not depend on `y`."""
        if self.penalties is None:
            return self
        bare = dataclasses.replace(self, penalties=None)._solved(self.shapes)
        return dataclasses.replace(bare, converged=bare.converged & ~xp.isnan(self.parameters[..., 0]))

    def smooth_df(self) -> dict[int, Array]:
        """The effective degrees of freedom of each penalised spline, by its position."""
        if self.penalties is None:
            return {}
        model = Model(self.rows, self.likelihood, self.y, self.units, self.link_offset, None)
        return effective_df(model, self.parameters, {i: self.shapes[i] for i in self.design.splines})

    def with_factors_as_columns(self) -> "RegressionSummary":
        """The same fit of one problem, in which each level of a large factor has a column of its own."""
        if not self.design.factor_places:
            return self
        design = self.design.with_factors_as_columns()
        penalties = self.penalties and self.penalties[: len(design.terms)]
        own = dataclasses.replace(self, design=design, penalties=penalties)
        return own._solved(self.shapes[: len(design.terms)])

    def responses(self) -> Array:
        """`y` in the data's own units."""
        y = self.y * self.rows.spread(self.y_scale) + self.rows.spread(self.centre)
        return shifted(y, self.offset) if self.likelihood.is_quadratic else y

    def copies(self) -> Array:
        """How many rows with data each row stands for."""
        seen, counts = (self.units > 0).astype(self.y.dtype), self.design.counts
        return seen if counts is None else seen * counts.astype(seen.dtype)

    def level_counts(self) -> list[Array]:
        """The rows with data at each level of each term."""
        rows, seen = self.rows, self.copies()
        return [rows.collect(block + 1, seen) for block in range(len(self.shapes))]

    def origins(self) -> list[Array]:
        """For each term, the first level `(..., 1)` with a row whose mean is not an end of its range."""
        rows, information = self.rows, self.scoring()[1].weights
        levels = [rows.collect(block + 1, information) for block in range(len(self.shapes))]
        if not self.likelihood.has_intercept:  # Rows are near an end then, and never quite at it.
            signs, is_bounded = (
                self.likelihood.outward_signs(self.y),
                ~xp.any(self.recession != 0, axis=-1)[..., None],
            )
            for block, end in itertools.product(range(len(levels)), (-1, 1)):
                levels[block] = levels[block] * (
                    is_bounded | (rows.collect(block + 1, self.units * (signs != end)) > 0)
                )
        return [ops.argmax(own > 0, own.ndim - 1, np.int32)[..., None] for own in levels]

    def anchored(self, parameters: Array, origins: list[Array] | None = None) -> list[Array]:
        """The parts of `parameters`, with each term filled in at empty levels, and zero at its origin.

        That is its reference, or else its entry of `origins`, or else its first level.
        """
        free, *values = self.design.rows.split(parameters)
        if not (self.is_regular and self.design.has_all_levels):
            parts = zip(self.design.terms, values, self.level_counts(), strict=True)
            values = [term.filled(own, counts > 0) for term, own, counts in parts]
        bases = [
            combine(own, in_working_type(term.origin, self.dtype))
            if origins is None or term.reference is not None or index in self.design.splines
            else segment_take(own, origins[index])
            for index, (term, own) in enumerate(zip(self.design.terms, values, strict=True))
        ]
        first = sum(bases, 0 * free[..., :1]) * (np.arange(free.shape[-1]) == 0)
        return [free + first, *(own - base for own, base in zip(values, bases, strict=True))]

    def _aliased(self, combinations: Array) -> Array:
        """Whether a problem's own rows leave each of these `(m, p)` combinations of coefficients unknown."""
        gram = self.rows.with_columns(0, (self.units > 0).astype(self.y.dtype))
        values, axes = xp.linalg.eigh(ops.stop_gradient(gram))
        eps = xp.finfo(values.dtype).eps
        null = axes * (values < _ROUNDINGS * eps * values[..., -1:])[..., None, :]
        lost = xp.abs(times(combinations, null)).max(axis=-1)
        return lost > eps**_LOST_POWER * xp.abs(combinations).max(axis=-1)

    def estimates(self, origins: list[Array] | None = None, *, are_finite: bool = False) -> Estimates:
        """In the data's units: at the labels, infinite if unbounded; or parameters that `are_finite`."""
        factor, ranges = in_working_type((self.design.whitening, self.design.ranges), self.dtype)
        free, *effects = (part * self.y_scale[..., None] for part in self.anchored(self.parameters, origins))
        coefficients = apply(factor, free + self.centre[..., None] * (np.arange(len(ranges)) == 0))
        if not are_finite:
            effects = [term.at_labels(own) for term, own in zip(self.design.terms, effects, strict=True)]
        if self.recession is not None and not are_finite:
            free, *recessions = self.anchored(self.recession, origins)
            coefficients = unbounded(coefficients, apply(factor, free) * ranges)
            parts = zip(self.design.terms, effects, recessions, strict=True)
            effects = [unbounded(own, term.at_labels(recession)) for term, own, recession in parts]
        if not self.is_regular and not are_finite:
            coefficients = xp.where(self._aliased(factor), np.nan, coefficients)
            for index in range(len(self.design.shaped_terms), len(effects)):
                is_seen = self.level_counts()[index] > 0
                effects[index] = xp.where(is_seen & is_seen[..., :1], effects[index], np.nan)
                coefficients = xp.where(is_seen[..., :1] | (np.arange(len(ranges)) > 0), coefficients, np.nan)
        return Estimates(coefficients, effects)

    def predictors(self) -> Array:
        """The linear predictors of the rows that are used. One that is unbounded is infinite.

        Without an intercept only their differences count, so they stay finite, and near their limit.
        """
        rows, recession = self.rows, self.recession if self.likelihood.has_intercept else None
        eta = unbounded(
            shifted(rows.linear(self.parameters), self.link_offset),
            None if recession is None else rows.linear(recession),
        )
        return eta if self.own_units is None else xp.where(self.own_units == 0, 0, eta)

    def scoring(self) -> tuple[Array, Hessian]:
        """The rows' scores and their information."""
        return self.likelihood.scoring(self.rows, self.y, self.units, self.predictors())

    def baseline(self, parameters: Array) -> Array:
        """The level `(...)` that thresholds take in, or to which hazards are relative, with no term's effect.

        For thresholds that is the intercept. For hazards it is at the average of each column.
        """
        free = self.anchored(parameters)[0]
        if isinstance(self.likelihood, Cumulative):
            return times(free, in_working_type(self.design.whitening[0], self.dtype))
        return free[..., 0]

    def own_parameters(self) -> Array:
        """Those `(..., m)` of a `Profiled` likelihood. Thresholds are measured from the `baseline`."""
        assert isinstance(self.likelihood, Profiled)
        if self.own is not None:
            return self.own
        own = self.likelihood.estimate(self.rows, self.y, self.units, self.predictors())
        return own if self.likelihood.has_intercept else own - self.baseline(self.parameters)[..., None]

    def means(self) -> Array:
        """Of the rows that are used, on the scale of `y`."""
        return self.likelihood.link.inverse(self.predictors())

    def predict(self, points: DesignPoints | None = None, offset: Array | None = None) -> Array:
        """The means in the data's units, or with one more axis the probabilities of the categories."""
        if isinstance(self.likelihood, Cumulative):
            rows, eta, is_known = self.at_points(points, offset, are_finite=True)
            values = self.likelihood.probabilities(rows, eta, self.own_parameters())
            return xp.where(is_known[..., None], values, np.nan)
        _, eta, is_known = self.at_points(points, offset)
        means = self.likelihood.link.inverse(eta)
        return means if points is None else xp.where(is_known, means, np.nan)

    def at_points(
        self, points: DesignPoints | None, offset: Array | None, *, are_finite: bool = False
    ) -> AtPoints:
        """At `points` with their `offset`, or at the rows that are used."""
        at: Any = None if points is None else in_working_type(points, self.dtype)
        rows = self.rows if at is None else at.rows

        def linear(parameters: Array) -> Array:
            if at is not None or self.own_units is not None:
                parameters = xp.concatenate(self.anchored(parameters), axis=-1)
            eta = rows.linear(parameters)
            return eta if self.likelihood.has_intercept else eta - rows.spread(self.baseline(parameters))

        recession = None if self.recession is None or are_finite else linear(self.recession)
        eta = unbounded(linear(self.parameters), recession)
        if self.likelihood.is_quadratic:
            eta = eta * rows.spread(self.y_scale) + rows.spread(self.centre)
        eta = shifted(eta, self.offset if at is None else offset)
        if at is None:
            return AtPoints(rows, eta, np.ones(1, bool))
        is_known = at.is_known
        if not self.is_regular:
            is_lost = self._aliased(rows.columns)
            if rows.subgroup is not None:
                is_lost = is_lost[..., rows.subgroup, np.arange(len(is_known))]
            is_known = is_known & ~is_lost
            for index in range(len(self.design.shaped_terms), len(self.shapes)):
                is_known = is_known & (rows.at_levels(self.level_counts()[index], rows.codes[index]) > 0)
        return AtPoints(rows, eta, is_known)

    def count(self) -> Array:
        """The rows with data."""
        return self.rows.total(self.copies()) + xp.zeros_like(self.y_scale)

    def can_hold(self, parameters: Array) -> Array:
        """Whether a model with so many `parameters` has a likelihood worth comparing."""
        return (self.rows.total(self.units) >= _ROWS_A_PARAMETER * parameters) | self.likelihood.has_intercept

    def dimension(self) -> Array:
        """That of the face on which the fit lies: its effective number of parameters."""
        dimension, smooth = xp.full_like(self.y_scale, len(self.design.ranges)), self.smooth_df()
        terms = zip(
            self.shapes, self.design.rows.split(self.parameters)[1:], self.level_counts(), strict=True
        )
        for index, (shape, values, counts) in enumerate(terms):
            if index in smooth:
                dimension = dimension + smooth[index]
            elif isinstance(shape, FreeShape):
                dimension = dimension + (counts > 0).sum(axis=-1, dtype=np.int32) - 1
            else:
                dimension = (
                    dimension + shape.freedom + shape.seen_slack(self.slack[..., index], values, counts > 0)
                )
        return dimension.astype(self.y.dtype)

    def losses(self) -> Array:
        """Each row's part of the deviance."""
        return self.likelihood.losses(self.rows, self.y, self.units, self.predictors())

    def deviance(self) -> Array:
        return self.rows.total(self.losses())

    def pearson(self) -> Array:
        """Pearson's sum of squares."""
        means = self.means()
        return self.rows.total(divide(self.units * (self.y - means) ** 2, self.family.variance(means)))

    def loglik(self) -> Array:
        """With its constants, and maximised over an unknown variance or shape."""
        known: Array | float | None = self.dispersion
        if known is not None and self.likelihood.is_quadratic:
            known = (known**0.5 / self.y_scale) ** 2
        rows: Problems = self.rows
        units = self.units
        if self.design.counts is not None and not self.likelihood.is_profiled:
            rows, units = _Repeated(rows, self.copies()), divide(units, self.copies())  # type: ignore[assignment]
        loglik = self.likelihood.maximum(rows, self.y, units, self.predictors(), known)
        return nan_if(loglik - self.count() * xp.log(self.y_scale), xp.isnan(self.parameters[..., 0]), axes=0)
