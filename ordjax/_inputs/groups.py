"""Group labels as codes, in their own order."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ordjax._core.labels import Labels, tuples
from ordjax._core.types import Flags, TableInput
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.columns import Column, as_column, as_columns, axes_of, column_name
from ordjax._inputs.objects import MANY_ROWS, in_zone
from ordjax._inputs.slips import check_assumed_order, check_text_order
from ordjax._inputs.spelling import advice_on_text


def _refuse_text(labels: np.ndarray, name: str) -> None:
    if advice := advice_on_text(labels.tolist(), name):
        raise ValueError(f"{advice} If they are labels, list them as order=[...].")
    raise ValueError(
        f"{name} holds text, which has no order. List the labels with any control first, as order=[...] if "
        "the means rise along the list, or as order=oj.orders.chains([...]).reversed() if they fall. Or make "
        'the column an ordered pandas.Categorical or a polars.Enum, which is "increasing" or "decreasing".'
    )


def _is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "SUT" or (values.dtype == object and any(isinstance(v, str) for v in values))


def _refuse_alphabetical(labels: np.ndarray, name: str) -> None:
    # pandas sorts the labels when it is not told their order, as in `astype("category")`.
    if all(isinstance(label, str) for label in labels) and len(labels) > 1 and list(labels) == sorted(labels):
        raise ValueError(
            f"{name} is an unordered categorical whose labels are in alphabetical order, {list(labels[:6])}, "
            "which may be an accident. State the order, as order=[...], with "
            "pandas.Categorical(groups, categories=[...], ordered=True) or with a polars.Enum."
        )


def _factorise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's rank among the distinct ones, and those. Only the distinct ones are ever sorted."""
    if len(values) < MANY_ROWS:
        labels, codes = np.unique(values, return_inverse=True)
        return codes, labels
    if (
        values.dtype.kind in "iu"
        and (low := int(values.min())) >= 0
        and (high := int(values.max())) < len(values)
    ):
        # Where the first rows show every number of the range, the others need no look.
        for part in (values[:MANY_ROWS], values):
            present = np.flatnonzero(np.bincount(part.astype(np.intp, copy=False))).astype(values.dtype)
            if len(present) > high - low:
                return values - low if low else values, present
        ranks = np.zeros(high + 1, np.int32)
        ranks[present] = np.arange(len(present))
        return ranks[values], present
    import pandas as pd

    return pd.factorize(values, sort=True)


def _codes(given: Any, name: str, takes_text: bool, as_given: bool) -> tuple[np.ndarray, np.ndarray]:
    """The position of each entry's label, which is -1 where it has none, and the labels in order."""
    if hasattr(given, "levels"):
        return _multiindex_codes(given, name)
    column = as_column(given)
    if column.categories is not None:
        labels, is_ordered = column.categories
        if not is_ordered and not takes_text:
            _refuse_alphabetical(labels, name)
            check_assumed_order(labels, name)
        return column.values, labels
    gaps = column.gaps()
    present = column.values[~gaps] if gaps.any() else column.values
    try:
        codes, labels = _factorise(present)
    except TypeError:
        position = {label: i for i, label in enumerate(sorted(set(present), key=str))}
        codes, labels = np.array([position[label] for label in present]), np.array(list(position), object)
        if not takes_text:
            _refuse_text(labels, name)
    if _is_text(labels) and not takes_text:
        _refuse_text(labels, name)
    labels = column.box(labels) if as_given and column.box else in_zone(labels, column.zone)
    if labels.dtype == np.float16:  # pandas has no index of that type. By way of text, 0.1 stays 0.1.
        labels = labels.astype(str).astype(np.float32)
    if gaps.any():
        codes, known = np.full(len(gaps), -1), codes
        codes[~gaps] = known
    return codes, labels


def _multiindex_codes(index: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells that occur, sorted level by level. A categorical level keeps its own order."""
    ranks = []
    for level, codes in zip(index.levels, index.codes, strict=True):
        order = level.argsort()
        check_text_order(level[order], f"A level of {name}")
        ranks.append(np.where(codes < 0, -1, np.argsort(order)[codes]))
    is_known = (np.array(ranks) >= 0).all(axis=0)
    cells = np.ravel_multi_index(ranks, [len(level) for level in index.levels], mode="clip")[is_known]
    _, first, known = np.unique(cells, return_index=True, return_inverse=True)
    codes = np.full(len(index), -1)
    codes[is_known] = known
    return codes, np.asarray(index[is_known][first])


def encode_groups(
    groups: Any, size: int, missing: Flags = False, *, takes_text: bool = False, as_given: bool = False
) -> tuple[np.ndarray, Labels]:
    """The index of each of `size` observations' group, and the groups' labels in order.

    An observation that is `missing` needs no label. With `takes_text`, text sorts by the alphabet. With
    `as_given`, days and periods that came as Python objects are labelled by those, and not by NumPy's dates.
    """
    if not hasattr(groups, "to_numpy") and not isinstance(groups, np.ndarray | Column) and is_traced(groups):
        raise ValueError(
            "groups must be concrete, since it sets the shape of the result. Close over it, instead of "
            "passing it through jit or vmap."
        )
    shape = (len(groups),) if hasattr(groups, "type") else np.shape(groups)
    if shape != (size,):
        raise ValueError(f"groups has shape {shape}, but needs one label for each of {size} entries.")
    codes, labels = _codes(groups, column_name(groups, "groups"), takes_text, as_given)
    if codes.min() < 0:
        is_needed = (codes < 0) & ~np.asarray(missing)
        if is_needed.any():
            raise ValueError(f"groups[{np.argmax(is_needed)}] is missing. Drop that row, or give it a label.")
        codes = np.maximum(codes, 0)
    return codes.astype(np.int32), Labels(column_name(groups, "group"), labels)


def labels_along(value: object, axis: int, default: str, size: int) -> Labels:
    """The labels that a container gives an axis, or positions where it only numbers or repeats them."""
    axes = axes_of(value)
    if not -len(axes) <= axis < len(axes):
        return Labels(default, range(size))
    name, index, _ = axes[axis]
    if (
        index is None
        or len(index) != size
        or not index.is_unique
        or (name is None and index.dtype.kind in "iu")
    ):
        return Labels(default if index is not None else str(name), range(size))
    if hasattr(index, "levels"):
        levels = tuple(f"level {i}" if own is None else str(own) for i, own in enumerate(index.names))
        return Labels(", ".join(levels), tuples(index), levels=levels)
    return Labels(default if name is None else str(name), np.asarray(index))


def columns_of(table: TableInput, names: list[str] | None = None, argument: str = "") -> list[Column]:
    """All columns of a table, or those with the `names` that `argument` gave."""
    return [replace(as_column(column), name=name) for name, column in as_columns(table, names, argument)]


def gaps_of(columns: Sequence[Column], size: int) -> np.ndarray:
    """Which of `size` rows have a gap in any of the columns."""
    return functools.reduce(np.logical_or, (column.gaps() for column in columns), np.zeros(size, bool))
