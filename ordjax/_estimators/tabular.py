"""`data=` and `by=`: a table's columns in place of their names, and its subgroups as a batch."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from ordjax._core.labels import Labels
from ordjax._inputs.arrays import as_floats, is_traced
from ordjax._inputs.columns import Column, as_column, axes_of, in_memory, is_frame
from ordjax._inputs.dimensions import with_coordinates
from ordjax._inputs.groups import columns_of, gaps_of, labels_along
from ordjax._inputs.slips import check_alignment
from ordjax._inputs.spelling import check_labels
from ordjax._inputs.subgroups import Subgroups, split
from ordjax._results.base import Result, labelled
from ordjax._results.uneven import UnevenBatch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Subgroups are padded to one length, unless that takes both this many cells and this many for each row.
_MANY_CELLS, _CELLS_PER_ROW = 1 << 22, 4


def _names_columns(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and len(value) > 0
    return isinstance(value, str) or (is_list and all(isinstance(name, str) for name in value))


def _length(value: Any) -> int | None:
    """That of the last axis, if `value` has one."""
    shape = np.shape(value) if not hasattr(value, "type") or hasattr(value, "shape") else (len(value),)
    return shape[-1] if shape else None


def _take(column: Any, rows: np.ndarray, is_padding: np.ndarray | None = None) -> Any:
    """The `rows` of a column, or of the last axis of a traced array."""
    return column.take(rows, is_padding) if isinstance(column, Column) else column[..., rows]


def _padded_batches(
    subgroups: Subgroups, columns: dict[str, Any]
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Sets of subgroups, each with its rows `(members, longest)` and which of those are only padding."""
    sizes, order = np.bincount(subgroups.codes), np.argsort(subgroups.codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    is_even = len(sizes) * sizes.max() <= max(_MANY_CELLS, _CELLS_PER_ROW * len(order))
    size_class = np.zeros_like(sizes)
    if not is_even:
        is_used = np.ones(len(order), bool)
        for column in map(columns.get, ("weights", "trials", "counts")):
            if isinstance(column, Column) and column.values.ndim == 1:
                is_used &= column.decoded().values != 0
        # A set without data would raise, so the empty subgroups join the smallest one that has some.
        has_data = np.bincount(subgroups.codes, is_used) > 0
        least = sizes[has_data].min(initial=sizes.max())
        size_class = np.log2(np.where(has_data, sizes, least)).astype(int)
        sizes = np.where(has_data, sizes, np.minimum(sizes, least))
    batches = []
    for members in (np.flatnonzero(size_class == own) for own in np.unique(size_class)):
        within, own_sizes = np.arange(sizes[members].max()), sizes[members, None]
        batches.append(
            (members, order[starts[members, None] + np.minimum(within, own_sizes - 1)], within >= own_sizes)
        )
    return batches


def batch_labels(arguments: list[Any], core_axes: int) -> tuple[Labels, ...]:
    """The labels that a wide DataFrame or an xarray gives to the batch's axes."""
    widest: Any = max(arguments, key=lambda value: len(axes_of(value)), default=None)
    leading = range(len(axes_of(widest)) - core_axes)
    return tuple(labels_along(widest, axis, "", widest.shape[axis]) for axis in leading)


def _look_up(data: Any, given: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """The arguments that name columns of `data`, as those columns, and the number of rows."""
    data = in_memory(data)
    columns: dict[str, Any] = {}
    check_alignment(**given, data=data.iloc[:, 0] if hasattr(data, "iloc") and data.shape[1] else None)
    for argument, value in given.items():
        if isinstance(value, str):
            (columns[argument],) = columns_of(data, [value], argument)
        elif _names_columns(value) and (
            len(value) != len(data) or len(set(value)) == len(value) < data.shape[1]
        ):
            columns[argument] = columns_of(data, list(value), argument)
    return columns, len(data)


def _without_table(given: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """The same, where `by` holds the labels themselves."""
    for argument, value in given.items():
        if isinstance(value, str):
            raise ValueError(f"{argument}={value!r} names a column, but there is no table. Pass it as data.")
    by = given["by"]
    is_several = isinstance(by, list) and len(by) > 0 and np.ndim(by[0]) > 0
    check_alignment(**given | {"by": by[0] if is_several else None if is_frame(by) else by})
    columns = columns_of(by) if is_frame(by) else list(map(as_column, by if is_several else [by]))
    return {"by": columns}, columns[0].values.size


def read_columns(data: Any, given: dict[str, Any], matrix: str | None = None) -> tuple[dict[str, Any], int]:
    """The arguments that have a value for each row, as columns unless traced; and the number of rows.

    The argument `matrix` has its rows before its last axis.
    """
    columns, rows = _without_table(given) if data is None else _look_up(data, given)
    for name, value in given.items():
        if name in columns:
            continue
        if is_frame(value) and (name == "groups" or name == matrix):
            columns[name] = columns_of(value)
        elif name == "groups" and isinstance(value, list) and np.ndim(value[0]):
            columns[name] = list(map(as_column, value))
        elif name == matrix and np.shape(value)[:-1] == (rows,) and not is_traced(value):
            columns[name] = list(map(as_column, np.ma.asarray(value).T))
        elif (length := _length(value)) == rows:
            columns[name] = value if is_traced(value) else as_column(value)
        elif name == "by" or (length or 0) > 1:
            raise ValueError(
                f"{name} has {length or 'no'} entries, but there are {rows} rows. Give one for each row."
            )
    if isinstance(columns.get("by"), Column):
        columns["by"] = [columns["by"]]
    return columns, rows


def _as_batch(columns: list[Column]) -> tuple[tuple[Labels], Column]:
    """The labels of a batch of columns of numbers, and one column that holds them all."""
    values = np.stack([as_floats(x, x.name, np.dtype(float), masked=np.nan) for x in columns])
    return (Labels("column", [x.name for x in columns]),), Column(values, np.isnan(values), "")


def find_gaps(columns: object, rows: int) -> np.ndarray:
    """The rows in which any of a pytree of columns has a gap. Some row must have none."""
    is_gap = gaps_of(
        [x for x in jax.tree.leaves(columns) if isinstance(x, Column) and x.values.ndim == 1], rows
    )
    if is_gap.all():
        raise ValueError("data has no row without a gap in the columns that are used. Fill or drop some.")
    return is_gap


def _without_gaps(
    columns: dict[str, Any], rows: int, gaps_allowed: tuple[str, ...]
) -> tuple[dict[str, Any], int]:
    """The columns without the rows that have gaps, and how many those were."""
    for name in gaps_allowed:
        if isinstance(column := columns.get(name), Column):
            columns[name] = replace(column, mask=np.broadcast_to(column.gaps(), column.shape))
    is_gap = find_gaps([value for name, value in columns.items() if name not in gaps_allowed], rows)
    if is_gap.any():
        take = functools.partial(_take, rows=np.flatnonzero(~is_gap))
        columns = {name: jax.tree.map(take, value) for name, value in columns.items()}
    return columns, int(is_gap.sum())


def tabular(
    *per_row: str,
    several: str = "",
    gaps_allowed: tuple[str, ...] = (),
    pads: bool = True,
    core_axes: int = 1,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Serve an estimator's `data` and `by` arguments, and label the batch of its result.

    Args:
        *per_row: The arguments that may name columns or coordinates. Each arrives as a `Column`, or a list of
            them.
        several: The one whose list of columns is a batch, in which each column has its own gaps.
        gaps_allowed: Those in which a gap has a meaning of its own, and so drops no row.
        pads: Whether subgroups arrive as the masked rows of a batch. If not, `by` arrives as `Subgroups`,
            and the estimator makes them the last axis of its batch.
        core_axes: How many trailing axes of an argument belong to one problem.
    """

    def decorate(estimator: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(estimator)

        @functools.wraps(estimator)
        def serve(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
            arguments = signature.bind(*args, **kwargs).arguments
            if (data := arguments.pop("data", None)) is None:
                arguments = with_coordinates(arguments, (*per_row, "by"), core_axes)
            by = arguments.pop("by", None)
            given = {name: arguments[name] for name in per_row if name in arguments}
            batch = batch_labels(list(given.values()), core_axes)
            if data is None and by is None and not any(isinstance(value, str) for value in given.values()):
                return _with_labels(estimator(**arguments), batch, 0)  # type: ignore[call-arg]
            if by is not None:
                given["by"] = by
            columns, rows = read_columns(data, given, per_row[0] if core_axes == 2 else None)
            if isinstance(columns.get(several), list):
                batch, columns[several] = _as_batch(columns[several])
            columns, left_out = _without_gaps(columns, rows, gaps_allowed)
            for column in columns.get("by", ()):
                check_labels(replace(column, name=column.name or "by"))
            subgroups = None if by is None else split(columns.pop("by"))
            try:
                result = _fit(lambda **own: estimator(**arguments | own), columns, subgroups, pads)  # type: ignore[call-arg, arg-type]
            except ValueError as error:
                if subgroups is not None and pads:
                    error.add_note(
                        "A position is the subgroup, and then the row among that subgroup's complete ones."
                    )
                elif left_out:
                    error.add_note(
                        f"Positions do not count the {left_out} rows that were left out for their gaps."
                    )
                raise
            return _with_labels(result, batch + (() if subgroups is None else (subgroups.labels,)), left_out)

        return serve

    return decorate


def _fit(
    estimator: Callable[..., Any], columns: dict[str, Any], subgroups: Subgroups | None, pads: bool
) -> Any:
    if subgroups is None or not pads:
        return estimator(**columns, by=subgroups)
    if not any(isinstance(column, Column) for column in jax.tree.leaves(columns)):
        raise ValueError("by needs one concrete column besides itself, whose mask marks the padding.")
    batches, parts = _padded_batches(subgroups, columns), []
    for _, rows, is_padding in batches:
        take = functools.partial(_take, rows=rows, is_padding=is_padding)
        parts.append(estimator(**{name: jax.tree.map(take, value) for name, value in columns.items()}))
    if len(parts) == 1:
        return parts[0]
    members = [members for members, *_ in batches]
    if isinstance(parts[0], Result):
        return UnevenBatch.of(parts, members)
    return tuple(UnevenBatch.of(own, members) for own in zip(*parts, strict=True))


def _with_labels(result: Any, batch: tuple[Labels, ...], left_out: int) -> Any:
    if not batch and not left_out:
        return result
    if isinstance(result, Result):
        return labelled(result, batch, left_out)
    return tuple(labelled(part, batch, left_out) for part in result)
