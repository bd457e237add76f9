"""`regression`: from a formula and a table to the fit."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

from ordjax._backend import Array, deliver, in_working_type, ops, public, xp
from ordjax._core.types import ArrayInput, Label, TableInput
from ordjax._estimators.regression.fit import REMEDY, RegressionFit
from ordjax._estimators.regression.reading import Study, read_data
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.smooth.reml import Model, choose_penalties
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.tabular import batch_labels
from ordjax._families import Family, Likelihood, as_likelihood
from ordjax._inputs.checks import Checks, nan_if, warn_unless_converged, without_gradient
from ordjax._inputs.dimensions import check_dates_last
from ordjax._kernels.segments import power_of_two
from ordjax._results.base import labelled, with_empty


def _read_dispersion(dispersion: str | float | None, family: Family) -> float | None:
    if dispersion is None or (isinstance(dispersion, str) and dispersion == "robust"):
        return 1.0 if family.is_discrete else None
    if isinstance(dispersion, str) and dispersion == "estimate":
        return None
    if not isinstance(dispersion, numbers.Real) or not 0 < dispersion < math.inf:  # type: ignore[operator]
        raise ValueError(
            f'dispersion must be None, "estimate", "robust" or a positive number; got {dispersion!r}.'
        )
    return float(dispersion)


def _standardised(
    rows: DesignRows, likelihood: Likelihood, y: Array, units: Array
) -> tuple[Array, Array, Array]:
    """Normal data about their mean and in units of about their spread; that mean; and that unit."""
    centre = ops.stop_gradient(rows.total(units / rows.spread(rows.total(units)) * y))
    if not likelihood.is_quadratic:  # A copy, since the user may go on to change theirs.
        return xp.array(y), 0 * centre, 1 + 0 * centre
    y = (y - rows.spread(centre)) * (units > 0)
    spread = ops.stop_gradient(rows.total(xp.abs(y)) / rows.total((units > 0).astype(y.dtype)))
    factor = power_of_two(xp.asarray(xp.where(spread > 0, spread, 1)))
    return y * rows.spread(factor), centre, 1 / factor


def regression(
    formula: str,
    data: TableInput,
    *,
    family: str = "normal",
    link: str | None = None,
    y: ArrayInput | None = None,
    weights: ArrayInput | None = None,
    trials: ArrayInput | None = None,
    exposure: ArrayInput | None = None,
    events: ArrayInput | None = None,
    categories: Sequence[Label] | None = None,
    offset: ArrayInput | None = None,
    dispersion: str | float | None = None,
    cluster: ArrayInput | None = None,
    counts: ArrayInput | None = None,
    by: Any = None,
) -> RegressionFit:
    """The maximum-likelihood fit of `link(mean) = X β + f₁(x₁) + f₂(x₂) + ...`, where each `f` has a shape.

    Each `f` is a free function of its variable within its shape, with a handful of values or thousands.
    The fit is exact, and differentiable in the response, the weights and the offset.

    Args:
        formula: In Formulaic's language, with the terms `increasing(x)`, `decreasing(x)`,
            `ordered(x, order)` for a list of labels or any partial order, `convex(x)` and `concave(x)`. The
            last two may be monotone too, as in `concave(x, "increasing")`. With `smooth=True` a monotone or
            curved term is a penalised spline, and `smooth(x)` is one of no shape. Any term takes a
            `reference=` from which its effect is measured. A formula is Python code, which
            sees the caller's variables, so never build one from text that you do not trust.
        data: A table of pandas, Polars or Arrow, or a dict of columns. Rows with a gap in a column that is
            used are left out.
        family: `"normal"`, `"binomial"` (with the logit link), or with the log link `"poisson"`, `"gamma"`,
            `"geometric"` or `"negative_binomial"`, whose size is estimated. `"ordinal"` is for grades, with
            `P(y ≤ j) = F(threshold[j] - η)`. `"cox"` is for survival times, with Efron's rule for ties.
        link: For `"binomial"` and `"ordinal"`: `"logit"`, which is the default, `"probit"` or `"cloglog"`.
        y: In place of the formula's left side, responses `(..., rows)`, which may be traced.
        weights: How many observations each row averages, or the name of that column. Zero marks a missing
            row. For the last three families they count identical rows.
        trials: For `"binomial"`; 1 by default.
        exposure: For `"poisson"`; 1 by default.
        events: For `"cox"`: 1 where the time is that of the event and 0 where it is censored, or a column's
            name.
        categories: For `"ordinal"`, the grades from lowest to highest. By default they are those of an
            ordered categorical, or the whole numbers that occur. A traced `y` needs them.
        offset: A known part of each row's linear predictor, `(..., rows)` or a column's name. It may be
            traced, such as a network's output. It is part of `fitted`, and `predict` needs the new rows' own.
        dispersion: The factor of the family's variance: a known number, or `"estimate"`. By default it is
            estimated for `"normal"` and `"gamma"`, and 1 for counts. `"robust"` lets the variances of
            independent rows differ in any way.
        cluster: A label for each row, such as its litter or subject, or the name of that column. Rows with
            one label may depend on each other in any way. The estimate is unchanged, and all that follows
            from it allows for that.
        counts: How many identical rows each row stands for, or the name of that column.
        by: The names of one or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A fit with `coef`, `effect(name)`, `fitted`, `predict(data)`, `loglik`, `converged` and
        `unrestricted`. An effect or a coefficient whose likelihood has no maximum is infinite.

    Examples:
        >>> table = {"dose": [0, 1, 2] * 2, "sex": list("fffmmm"), "gain": [2, 0, 5, 4, 3, 7]}
        >>> oj.regression("gain ~ increasing(dose) + sex", table)
        Maximum likelihood: normal regression, gain ~ increasing(dose) + sex
             term  level  estimate
        Intercept            1.083
         sex[T.m]            2.333
             dose      0     0.000
             dose      1     0.000
             dose      2     3.750
        log-likelihood: -5.98559; rows: 6; residual sd: 0.927961
        Effects are on gain, from each term's first level.
    """
    chosen = as_likelihood(family, link)
    kind, known = chosen.family, _read_dispersion(dispersion, chosen.family)
    if chosen.is_profiled and known != 1:
        raise ValueError(f'The {kind} family has no dispersion. Leave it out, or pass dispersion="robust".')
    for name, value, owner in (("events", events, "cox"), ("categories", categories, "ordinal")):
        if value is not None and kind.name != owner:
            raise ValueError(
                f'{name} belongs to family="{owner}", but family is "{kind}". Change one of them.'
            )

    study = Study(cluster, counts, isinstance(dispersion, str) and dispersion == "robust", categories)

    @public  # Only these arguments decide where it runs.
    def fit_to(**given: Any) -> RegressionFit:
        checks = Checks()
        design, means, units, left_out, response, dtype, found, *offsets = read_data(
            checks, formula, data, by, kind, given, study
        )
        likelihood = dataclasses.replace(chosen, family=found)
        rows, means, units = in_working_type((design.rows, means, units), dtype)
        is_empty = checks.empty
        offset, table_offset = checks.cut(*in_working_type(offsets, dtype))
        if rows.subgroup is not None:
            is_empty = rows.total((units != 0).astype(units.dtype)) == 0
            means, units, offset = without_gradient(
                (means, units, offset), is_empty[..., rows.subgroup], axes=0
            )
        if offset is not None and likelihood.is_quadratic:
            means, link_offset = means - offset, None
        else:
            link_offset = offset
        means = nan_if(means, checks.bad)
        if design.units is None:
            means, units = xp.broadcast_arrays(means, nan_if(units, checks.bad))
        means, centre, y_scale = _standardised(rows, likelihood, means, units)
        shapes = tuple(term.shape for term in design.terms)
        penalties, is_settled = None, True
        if design.splines:
            variance = None if known is None else (known**0.5 / y_scale) ** 2
            penalties, is_settled = choose_penalties(
                design.terms, Model(rows, likelihood, means, units, link_offset, variance, design.counts)
            )
            rows = dataclasses.replace(rows, penalties=penalties)
        solution = maximise(rows, means, units, shapes, likelihood, link_offset)
        summary = RegressionSummary(
            y=means,
            own_units=units if design.units is None else None,
            offset=offset,
            table_offset=table_offset,
            centre=centre,
            y_scale=y_scale,
            **solution._replace(converged=solution.converged & is_settled)._asdict(),
            penalties=penalties,
            design=design,
            shapes=shapes,
            likelihood=likelihood,
            dispersion=known,
            response=response,
            dtype=dtype,
        )
        warn_unless_converged(summary.converged, "regression", REMEDY, is_empty)
        fit = RegressionFit(converged=deliver(summary.converged, dtype), _summary=summary)
        subgroups = () if design.subgroups is None else (design.subgroups,)
        return labelled(with_empty(fit, is_empty), batch_labels([y], 1) + subgroups, left_out)

    check_dates_last([y])
    return fit_to(y=y, weights=weights, trials=trials, exposure=exposure, events=events, offset=offset)
