"""The labels of a factor: those that occur, how a fit stores them, and where new entries lie among them."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from ordjax._core.labels import plain_label, show_labels
from ordjax._inputs.columns import Column, as_column
from ordjax._inputs.groups import encode_groups
from ordjax._inputs.kinds import read_as


def stored_label(label: object) -> object:
    """A label as a value of Python's own. One of another library, such as a bin of `pandas.cut`, is text."""
    label = label if type(label) is datetime.date else plain_label(label)
    if hasattr(label, "to_pydatetime") or hasattr(label, "to_pytimedelta"):
        return (getattr(label, "to_pydatetime", None) or label.to_pytimedelta)()  # type: ignore[union-attr]
    return str(label) if type(label).__module__.startswith("pandas") else label


def find(labels: Sequence[Any] | np.ndarray, column: Column, *, is_strict: bool = True) -> np.ndarray:
    """The position of each entry among `labels`, or -1 for a gap and, unless `is_strict`, a new label."""
    gaps = np.broadcast_to(column.gaps(), column.shape)
    if gaps.all():
        return np.full(column.shape, -1)
    if (known := as_column(labels[:1])).kind == "date":
        column = read_as(column, "date", known.zone)
    codes, own = encode_groups(column, len(gaps), gaps, takes_text=True)
    position = {stored_label(plain_label(label)): i for i, label in enumerate(labels)}
    found = np.where(
        gaps, -1, np.array([position.get(stored_label(plain_label(x)), -1) for x in own.values])[codes]
    )
    if is_strict and (is_new := (found < 0) & ~gaps).any():
        raise ValueError(
            f"{column.name} holds {show_labels(own.values[np.unique(codes[is_new])])}, which the fit has not "
            f"seen, so it has no effect for that. Its labels are {show_labels(labels)}. Correct the label, "
            "or drop those rows."
        )
    return found


def without_unused(column: Column) -> Column:
    """Any column without gaps, as a categorical of the labels that occur."""
    codes, labels = encode_groups(column, len(column.values), takes_text=True)
    is_used = np.bincount(codes, minlength=len(labels)) > 0
    categories = labels.values[is_used], column.kind == "ordered label"
    return Column((np.cumsum(is_used) - 1)[codes], None, column.name, categories)
