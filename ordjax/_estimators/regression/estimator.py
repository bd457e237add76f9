"""`regression`: from a formula and a table to the fit."""

import math
import numbers
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ordjax._backend import deliver, in_working_type, ops, public, route, xp
from ordjax._estimators.means.observations import read_observations
from ordjax._estimators.regression.design import build_design, gaps_of
from ordjax._estimators.regression.fit import REMEDY, RegressionFit
from ordjax._estimators.regression.formulas.parsing import callers_names, parse
from ordjax._estimators.regression.formulas.variables import Table, Values, Variable, fit_variables
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.regression.terms import TERMS
from ordjax._families import Family, as_family
from ordjax._inputs.arrays import float_type, is_traced, namespace, read
from ordjax._inputs.checks import Checks, spoil, warn_unless_converged
from ordjax._inputs.columns import Column, as_columns, axes_of, column_name, in_memory, index_names
from ordjax._inputs.groups import as_column, columns_of, labels_along
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.segments import power_of_two
from ordjax._results.base import labelled


def _read_dispersion(dispersion: Any, family: Family) -> float | None:
    if dispersion is None:
        return 1.0 if family.is_discrete else None
    if isinstance(dispersion, str) and dispersion == "estimate":
        return None
    if not isinstance(dispersion, numbers.Real) or not 0 < dispersion < math.inf:  # type: ignore[operator]
        raise ValueError(f'dispersion must be None, "estimate" or a positive number; got {dispersion!r}.')
    return float(dispersion)


def _per_row(data: Any, name: str, value: Any) -> Any:
    """An argument as a `Column` if it is one concrete value for each row, and else as it came."""
    if isinstance(value, str):
        return columns_of(data, [value], name)[0]
    if value is None:
        return None
    shape = (len(value),) if hasattr(value, "type") and not hasattr(value, "shape") else np.shape(value)
    if shape[-1:] != (len(data),) and (name == "y" or shape[-1:] not in ((), (1,))):
        raise ValueError(
            f"{name} has shape {shape}, but data has {len(data)} rows. Give one entry for each, on the last "
            "axis."
        )
    return as_column(value) if shape == (len(data),) and not is_traced(value) else value


def _read_response(variable: Variable, found: Values, table: Table, is_used: np.ndarray) -> Column:
    """The formula's left side in all rows of the table, so that errors quote their positions."""
    if not variable.is_code:
        return table[variable.name]
    if len(found.fields or ()) > 1:
        raise ValueError(
            f"formula: {variable.name} must be one number for each row. Pass several responses as y."
        )
    column = found.column.decoded()
    values = np.zeros(len(is_used), float if column.kind == "number" else column.values.dtype)
    values[is_used] = column.values.ravel()
    return Column(values, ~is_used, variable.name)


def _is_weightless(given: dict[str, Any], rows: int) -> np.ndarray:
    """The rows that are known to be missing from every problem, by a weight or a size of zero, or a mask."""
    is_weightless = np.zeros(rows, bool)
    for name, value in given.items():
        if value is None or is_traced(value) or (name == "y" and isinstance(value, jax.Array)):
            continue
        array, mask = read(value, name)
        is_missing = np.False_ if mask is None else mask
        if name != "y":
            is_missing = is_missing | (np.asarray(array) == 0)
        is_weightless = is_weightless | np.all(is_missing, axis=tuple(range(np.ndim(is_missing) - 1)))
    return is_weightless


def _read_data(checks: Checks, family: Family, given: dict[str, Any], is_gap: np.ndarray) -> tuple[Any, Any]:
    """Each row's mean, which is harmless where it is missing, and its units. Concrete units stay NumPy's."""
    if is_gap.any():  # A mask makes a weight zero, and keeps the table's positions for errors.
        weights = given["weights"]
        if isinstance(weights, Column) or weights is None:
            weights = replace(weights or Column(np.ones(len(is_gap)), None, "weights"), mask=is_gap)
        else:
            weights = namespace(weights).where(is_gap, 0, weights)
        given = given | {"weights": weights}
    y, weights, size, _ = read_observations(checks, family, **given)
    y = checks.spoil_inputs(y)[0]
    units = np.ones(len(is_gap), y.dtype) * (1 if weights is None else weights)
    if size is not None:
        size = namespace(units, size).where(units > 0, size, 0)
        y, units = y / namespace(size).where(size > 0, size, 1), units * size
    if not is_traced(units) and np.all(units):
        return y, units
    return xp.where(units > 0, y, 0.5), units


def _standardised(rows: DesignRows, family: Family, y: Any, units: Any) -> tuple[Any, Any, Any]:
    """Normal data about their mean and in units of about their spread; that mean; and that unit."""
    centre = ops.stop_gradient(rows.total(units / rows.spread(rows.total(units)) * y))
    if not family.has_free_scale:
        return y, 0 * centre, 1 + 0 * centre
    y = (y - rows.spread(centre)) * (units > 0)
    spread = ops.stop_gradient(rows.total(xp.abs(y)) / rows.total((units > 0).astype(y.dtype)))
    factor = power_of_two(xp.asarray(xp.where(spread > 0, spread, 1)))
    return y * rows.spread(factor), centre, 1 / factor


def regression(
    formula: str,
    data: Any,
    *,
    family: str = "normal",
    y: Any = None,
    weights: Any = None,
    trials: Any = None,
    exposure: Any = None,
    dispersion: str | float | None = None,
    by: Any = None,
) -> RegressionFit:
    """The maximum-likelihood fit of `link(mean) = X β + f₁(x₁) + f₂(x₂) + ...`, where each `f` has a shape.

    Each `f` is a free function of its variable within its shape, with a handful of values or thousands.
    The fit is exact, and differentiable in the response and the weights.

    Args:
        formula: In Formulaic's language, with the terms `increasing(x)`, `decreasing(x)`,
            `ordered(x, order)` for a list of labels or any partial order, `convex(x)` and `concave(x)`. The
            last two may be monotone too, as in `concave(x, "increasing")`. A formula is Python code, which
            sees the caller's variables, so never build one from text that you do not trust.
        data: A table of pandas, Polars or Arrow, or a dict of columns. Rows with a gap in a column that is
            used are left out.
        family: `"normal"`, `"binomial"` (with the logit link), or with the log link `"poisson"`, `"gamma"` or
            `"geometric"`.
        y: In place of the formula's left side, responses `(..., rows)`, which may be traced.
        weights: How many observations each row averages, or the name of that column. Zero marks a missing
            row.
        trials: For `"binomial"`; 1 by default.
        exposure: For `"poisson"`; 1 by default.
        dispersion: The factor of the family's variance: a known number, or `"estimate"`. By default it is
            estimated for `"normal"` and `"gamma"`, and 1 for counts.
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
    kind, index, data = as_family(family), index_names(data), in_memory(data)
    known = _read_dispersion(dispersion, kind)
    parsed = parse(formula, TERMS, [name for name, _ in as_columns(data)], index, callers_names())
    if (parsed.response is None) == (y is None):
        raise ValueError('The response must be given once: as in formula="y ~ ...", or as y with "~ ...".')
    by = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
    if not all(isinstance(name, str) for name in by):
        raise ValueError("by must name one or more columns of data. Add the labels to data as a column.")
    names = list(dict.fromkeys(name for variable in parsed.variables for name in variable.kinds))
    columns = columns_of(data, names, "The formula's name") + columns_of(data, list(by), "by")
    table = {column.name: column for column in columns}

    given = {"y": y, "weights": weights, "trials": trials, "exposure": exposure}
    first = data.iloc[:, 0] if hasattr(data, "iloc") and data.shape[1] else None
    check_alignment(**{name: x for name, x in given.items() if len(axes_of(x)) == 1}, data=first)

    @public  # Only these arguments decide where it runs.
    def fit_to(**given: Any) -> RegressionFit:
        # In a bare array NaN is bad input, as it is in a batch and under a transform.
        are_bare = {name for name, x in given.items() if type(x) is np.ndarray or isinstance(x, jax.Array)}
        given = {name: _per_row(data, name, value) for name, value in given.items()}
        others = (x for name, x in given.items() if isinstance(x, Column) and name not in are_bare)
        is_gap = gaps_of([*columns, *others], len(data))
        if is_gap.all():
            raise ValueError("data has no row without a gap in the columns that are used. Fill or drop some.")
        is_candidate = ~is_gap & ~_is_weightless(given, len(data))
        # Where no row has weight, reading the data says so.
        is_candidate = is_candidate if is_candidate.any() else ~is_gap
        found, is_used = fit_variables(parsed.variables, table, is_candidate, first)
        is_gap = is_gap | (is_candidate & ~is_used)
        if parsed.response is not None:
            given["y"] = _read_response(*found[-1], table, is_used)
        dtype, checks = float_type(given["y"]), Checks()
        means, units = _read_data(checks, kind, given, is_gap)
        if not is_used.all():
            means, units = means[..., np.flatnonzero(is_used)], units[..., np.flatnonzero(is_used)]
        is_shared = units.ndim == 1 and not is_traced(units)
        with route():  # The design is concrete, whatever the response is.
            design = build_design(
                formula, parsed, found, table, is_used, np.array(units, float) if is_shared else None, by
            )

        rows, means, units = in_working_type((design.rows, means, units), dtype)
        means = spoil(means, checks.bad)
        means, units = (means, units) if is_shared else xp.broadcast_arrays(means, spoil(units, checks.bad))
        means, centre, unit = _standardised(rows, kind, means, units)
        shapes = tuple(term.shape for term in design.terms)
        summary = RegressionSummary(
            y=xp.array(means) if not kind.has_free_scale else means,
            own_units=None if is_shared else units,
            centre=centre,
            unit=unit,
            **maximise(rows, means, units, shapes, kind.likelihood())._asdict(),
            design=design,
            shapes=shapes,
            likelihood=kind.likelihood(),
            dispersion=known,
            response=column_name(given["y"], "y"),
            dtype=dtype,
        )
        warn_unless_converged(summary.converged, "regression", REMEDY)
        fit = RegressionFit(converged=deliver(summary.converged, dtype), _summary=summary)
        batch = tuple(labels_along(y, axis, "", y.shape[axis]) for axis in range(len(axes_of(y)) - 1))
        subgroups = () if design.subgroups is None else (design.subgroups,)
        return labelled(fit, batch + subgroups, int(is_gap.sum()))

    return fit_to(**given)
