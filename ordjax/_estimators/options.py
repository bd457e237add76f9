"""The arguments that the estimators of several outcomes share, whether those are normal or binary."""

import numbers
from typing import Any

import numpy as np

from ordjax._backend import deliver
from ordjax._core.labels import Labels
from ordjax._core.types import Fields
from ordjax._inputs.arrays import as_floats, is_traced, read
from ordjax._inputs.checks import check_integer
from ordjax._inputs.columns import Axis, Column, axes_of, is_frame
from ordjax.orders._base import Order, PartialOrder
from ordjax.orders._grouping import Grouping, group_rows
from ordjax.orders._kinds import as_order
from ordjax.orders._labelled import as_labelled


def as_partial_order(order: str | Order, size: int, function: str) -> PartialOrder:
    """The order that a user's argument means, if it is made of comparisons between pairs."""
    resolved = as_order(order, size)
    if not isinstance(resolved, PartialOrder):
        raise ValueError(
            f'{function} needs a partial order, and {resolved} is not one. Use "increasing", "decreasing", '
            "or umbrella(), tree(), grid() or dag() from ordjax.orders."
        )
    return resolved


def stopping_rule(tol: float | None, max_iter: int | None) -> tuple[float | None, int | None]:
    """Checked `tol` and `max_iter`. None stands for the default."""
    if tol is not None and not is_traced(tol):
        number = np.asarray(tol)[()]
        if not isinstance(number, numbers.Real) or not 0 <= float(number) < np.inf:
            raise ValueError(f"tol must be a finite number that is not negative; got {tol!r}.")
        tol = float(number)
    if max_iter is not None and not is_traced(max_iter):
        max_iter = min(check_integer("max_iter", max_iter, minimum=1), np.iinfo(np.int32).max)
    return tol, max_iter


def axis_of(table: object, axis: int) -> Axis | None:
    """A pandas or xarray object's axis, counted from the end, if it has labels."""
    axes = axes_of(table)
    return axes[axis] if len(axes) >= -axis and axes[axis].labels is not None else None


def axis_labels(table: Any, axis: int, default: str, size: int) -> Labels:
    """The names of a table's rows (`axis=-2`) or columns (`-1`), or positions if it has none."""
    if own := axis_of(table, axis):
        return Labels(str(own.name or default), np.asarray(own.labels))
    if axis == -1 and is_frame(table):
        return Labels(default, np.asarray(getattr(table, "column_names", table.columns)))
    return Labels(default, range(size))


def stack_columns(table: Any, noun: str) -> tuple[Any, Labels]:
    """Rows `(..., n, p)` from a list of columns or as they are, and the labels of the `p` columns."""
    if isinstance(table, Column):
        table = [table]
    if not (isinstance(table, list) and table and isinstance(table[0], Column)):
        shape = np.shape(table)
        if len(shape) < 2:
            raise ValueError(
                f"The data have shape {shape}, but need a column for each {noun}: (..., rows, {noun}s)."
            )
        return table, axis_labels(table, -1, noun, shape[-1])
    for column in table:
        if column.decoded().kind != "number":  # The error can name the column only before they are stacked.
            as_floats(column, column.name or "A column", np.dtype(float))
    values, masks = zip(*(read(column, column.name) for column in table), strict=True)
    masks = [np.zeros(np.shape(values[0]), bool) if mask is None else mask for mask in masks]
    names = [column.name for column in table]
    return np.ma.array(np.stack(values, -1), mask=np.stack(masks, -1)), Labels(
        noun, names if all(names) else range(len(names))
    )


def arrange(order: Any, labels: Labels, function: str) -> tuple[np.ndarray | None, Grouping]:
    """The order of entries with these `labels`, and the positions that list them as it does, if it names
    labels.
    """
    if as_labelled(order) is None:
        positional = as_partial_order(order, len(labels), function)
        return None, Grouping(np.arange(len(labels)), labels, positional, str(positional))
    stated = Column(np.arange(len(labels)), None, labels.name, (labels.values, True))
    grouping = group_rows(stated, order, len(labels))
    return np.argsort(grouping.codes), grouping


def deliver_fields(fields: Fields, dtype: np.dtype, precise: tuple[str, ...]) -> Fields:
    """The public fields in the result's type. The `precise` ones also stay unrounded, in private."""
    shown = {
        name: deliver(value, dtype, "The estimate" if name == "estimate" else None)
        for name, value in fields.items()
        if not name.startswith("_")
    }
    return fields | shown | {f"_{name}": fields[name] for name in precise}
