"""From a user's table and arguments to a regression's design, its response and its units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, route, xp
from ordjax._core.types import ArrayInput, Label
from ordjax._estimators.clusters import read_clusters
from ordjax._estimators.means.dispersion import looks_counted
from ordjax._estimators.means.observations import read_counts, read_observations
from ordjax._estimators.regression.design import RegressionDesign, build_design
from ordjax._estimators.regression.formulas.parsing import callers_names, parse
from ordjax._estimators.regression.formulas.variables import (
    Table,
    Values,
    Variable,
    as_if_repeated,
    fit_variables,
)
from ordjax._estimators.regression.outcomes.categories import read_grades
from ordjax._estimators.regression.terms import TERMS
from ordjax._estimators.tabular import find_gaps, read_columns
from ordjax._families import Family
from ordjax._families.cox import Cox, signed_times
from ordjax._families.ordinal import Ordinal
from ordjax._inputs.arrays import as_floats, broadcast_shape, float_type, is_traced, namespace, read
from ordjax._inputs.checks import Checks, is_finite
from ordjax._inputs.columns import (
    Column,
    Readable,
    as_column,
    as_columns,
    column_name,
    in_memory,
    index_names,
)
from ordjax._inputs.groups import columns_of
from ordjax._inputs.slips import check_not_a_column


class Data(NamedTuple):
    """The rows that are used: their `design`, each one's mean `y` for one unit, and its `units`.

    Attributes:
        left_out: How many rows had gaps.
        family: With the categories that were found, if it has any.
        response: The name of `y`, and `dtype` the float type of results.
    """

    design: RegressionDesign
    y: Array
    units: Array
    left_out: int
    response: str
    dtype: np.dtype
    family: Family
    offset: Array | None
    table_offset: Array | None


class Study(NamedTuple):
    """The user's `cluster`, `counts` and `categories`, and whether the dispersion is robust."""

    cluster: ArrayInput | None
    counts: ArrayInput | None
    is_robust: bool
    categories: Sequence[Label] | None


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
        if name not in ("y", "offset", "events"):
            is_missing = is_missing | (np.asarray(array) == 0)
        is_weightless = is_weightless | np.all(is_missing, axis=tuple(range(np.ndim(is_missing) - 1)))
    return is_weightless


def _means_and_units(
    checks: Checks, family: Family, given: dict[str, Any], is_gap: np.ndarray
) -> tuple[Array, Array]:
    """Each row's mean, which is harmless where it is missing, and its units. Concrete units stay NumPy's."""
    if is_gap.any():  # A mask makes a weight zero, and keeps the table's positions for errors.
        weights = given["weights"]
        if isinstance(weights, Column) or weights is None:
            weights = replace(weights or Column(np.ones(len(is_gap)), None, "weights"), mask=is_gap)
        else:
            weights = namespace(weights).where(is_gap, 0, weights)
        given = given | {"weights": weights}
    y, weights, size, _ = read_observations(checks, family, **given)
    y = checks.nan_if_bad(y)[0]
    units = np.ones(len(is_gap), y.dtype) * (1 if weights is None else weights)
    if size is not None:
        size = namespace(units, size).where(units > 0, size, 0)
        y, units = y / namespace(size).where(size > 0, size, 1), units * size
    if not is_traced(units) and np.all(units):
        return y, units
    return xp.where(units > 0, y, 0.5), units


def _read_offset(checks: Checks, given: Readable, units: Array, dtype: np.dtype) -> Array:
    """The offset in each row of the table. It may be NaN only where the row is missing."""
    offset = as_floats(given, "offset", dtype)
    broadcast_shape(y=units, offset=offset)
    message = "offset must be finite. To leave a row out, give it weight zero."
    checks.require(is_finite(offset) | (units == 0), message, offset=offset)
    return offset + np.zeros(units.shape[-1], offset.dtype)


def _index_columns(data: Any) -> list[str]:
    """The columns that are a pandas index, or were one before Arrow or Parquet stored it."""
    metadata = getattr(getattr(data, "schema", None), "pandas_metadata", None) or {}
    return index_names(data) + [name for name in metadata.get("index_columns", ()) if isinstance(name, str)]


def read_data(
    checks: Checks, formula: str, data: Any, by: Any, family: Family, given: dict[str, Any], study: Study
) -> Data:
    """Read the table by the formula. `given` has `y` and the other arguments with a value for each row."""
    by = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
    if not all(isinstance(name, str) for name in by):
        raise ValueError("by must name one or more columns of data. Add the labels to data as a column.")
    not_for_dot, data = [*_index_columns(data), *by], in_memory(data)
    names, rows = [name for name, _ in as_columns(data)], len(data)
    not_for_dot.extend(name for name in names if name.startswith("__index_level_"))
    not_for_dot.extend(name for name in (*study, given["events"]) if isinstance(name, str))
    parsed = parse(formula, TERMS, names, not_for_dot, callers_names())
    if (parsed.response is None) == (given["y"] is None):
        raise ValueError('The response must be given once: as in formula="y ~ ...", or as y with "~ ...".')
    needs = list(dict.fromkeys(name for variable in parsed.variables for name in variable.kinds))
    table = {
        x.name: x for x in columns_of(data, needs, "The formula's name") + columns_of(data, list(by), "by")
    }

    if is_traced(study) or np.ndim(study.counts) > 1:  # type: ignore[arg-type]
        raise ValueError(
            "cluster and counts must be concrete columns. Close over them, outside jit and vmap."
        )
    given = given | {"cluster": study.cluster, "counts": study.counts}
    # A batch stays as it is, and so on its device. In it, as in any bare array, NaN is bad input and no gap.
    for name, shape in ((name, np.shape(x)) for name, x in given.items() if not isinstance(x, str | None)):
        if shape[-1:] != (rows,) and (name == "y" or shape[-1:] not in ((), (1,))):
            raise ValueError(
                f"{name} has shape {shape}, but data has {rows} rows. Give one entry for each, on the last "
                "axis."
            )
        if shape == (rows, 1):
            check_not_a_column(given[name], name)
    columns, _ = read_columns(
        data, {name: x for name, x in given.items() if isinstance(x, str) or np.ndim(x) == 1}
    )
    are_bare = [name for name, x in given.items() if type(x) is np.ndarray or isinstance(x, jax.Array)]
    is_gap, given = (
        find_gaps([table, [x for name, x in columns.items() if name not in are_bare]], rows),
        given | columns,
    )

    cluster = given.pop("cluster")
    counts: np.ndarray | None = given["counts"]
    if counts is not None:
        with route():
            counts = given["counts"] = np.asarray(read_counts(checks, counts, np.dtype(float))) * np.ones(
                rows
            )
    is_candidate = ~is_gap & ~_is_weightless(given, rows)
    is_candidate = (
        is_candidate if is_candidate.any() else ~is_gap
    )  # Reading the data then says what is wrong.
    index = data.iloc[:, 0] if hasattr(data, "iloc") and data.shape[1] else None
    found, is_used = fit_variables(parsed.variables, table, is_candidate, index)
    is_gap = is_gap | (is_candidate & ~is_used)
    if counts is not None:
        found = [as_if_repeated(*own, table, counts * is_used) for own in found]
    if parsed.response is not None:
        given["y"] = _read_response(*found[-1], table, is_used)
    offset = table_offset = given.pop("offset")
    events, response = given.pop("events"), given["y"]
    if isinstance(family, Ordinal):
        labels, response = read_grades(response, study.categories, is_used)
        family = Ordinal(categories=labels)  # type: ignore[call-arg]
    y, units = _means_and_units(checks, family, given | {"y": response}, is_gap)
    if isinstance(family, Cox):
        y = signed_times(checks, y, units, events)
    if offset is not None:
        y, table_offset, _ = xp.broadcast_arrays(y, _read_offset(checks, offset, units, y.dtype), units)
        offset = xp.where((units > 0) | is_finite(table_offset), table_offset, 0)[
            ..., np.flatnonzero(is_used)
        ]
    units = units if counts is None else units * counts.astype(units.dtype)
    if not is_used.all():
        y, units = y[..., np.flatnonzero(is_used)], units[..., np.flatnonzero(is_used)]
    shared = np.array(units, float) if units.ndim == 1 and not is_traced(units) else None
    with route():  # The design is concrete, whatever the response is.
        design = build_design(formula, parsed, found, table, is_used, shared, by)
    used = np.flatnonzero(is_used)
    counts = None if counts is None else counts[used]
    design = replace(design, has_intercept=family.likelihood().has_intercept, counts=counts)
    if counts is given["trials"] is given["exposure"] is None and not family.likelihood().is_profiled:
        design = replace(design, looks_counted=looks_counted(y, shared))
    if cluster is not None or study.is_robust:
        clustering, cluster = read_clusters(
            None if cluster is None else as_column(cluster).take(used),
            {
                x.name: np.asarray(design.rows.codes[i])
                for i, x in enumerate(design.shaped_terms)
                if design.rows.shares[i] is None
            },
            design.rows.subgroup,
            np.ones(len(used), bool),
            has_copies=counts is not None,
        )
        design = replace(design, clustering=clustering, cluster=cluster)
    return Data(
        design,
        y,
        units,
        int(is_gap.sum()),
        column_name(given["y"], "y"),
        float_type(given["y"]),
        family,
        offset,
        None if is_used.all() else table_offset,
    )
