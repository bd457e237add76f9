"""Input that is legal, but almost surely not what the user meant. It warns, with the cause and the remedy."""

import itertools
from typing import Any

import numpy as np

from ordjax._backend import Array
from ordjax._backend.warn import warn
from ordjax._core.labels import show_labels
from ordjax._inputs.columns import Column, as_column, axes_of, is_frame


def check_not_a_column(value: object, name: str) -> None:
    """A column `(n, 1)` is a batch of `n` problems. As a table it is refused, and as an array it warns."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) != 2 or not shape[0] > shape[1] == 1 or isinstance(value, Column):  # by= made those.
        return
    if is_frame(value):
        raise ValueError(
            f"{name} is a table of one column, which would be {shape[0]} problems of one observation "
            "each. Pass the column itself."
        )
    warn(
        f"{name} is a column of shape {shape}, so it is taken as {shape[0]} problems of one observation "
        f"each. For one problem, pass {name}.ravel()."
    )


def check_alignment(**arguments: Any) -> None:
    """Entries are matched by position, so the labels of pandas and xarray objects should line up."""
    labelled = [(name, axes) for name, value in arguments.items() if (axes := axes_of(value))]
    for (first, first_axes), (name, axes) in itertools.combinations(labelled, 2):
        for one, other in zip(first_axes[::-1], axes[::-1], strict=False):
            if one.dimension and other.dimension and one.dimension != other.dimension:
                shared = {a.dimension for a in first_axes} & {a.dimension for a in axes}
                if shared & {one.dimension, other.dimension}:
                    return warn(
                        f"{name} has the dimension {other.dimension!r} where {first} has {one.dimension!r}, "
                        "but axes are matched by position from the last. Use xarray.broadcast or transpose."
                    )
            a, b = one.labels, other.labels
            if a is None or b is None or len(a) != len(b) or a.equals(b):
                continue
            are_series = all(hasattr(arguments[x], "iloc") and arguments[x].ndim == 1 for x in (first, name))
            if are_series and b.isin(a).all():
                raise ValueError(
                    f"{name} and {first} have their rows in different orders, and would be matched by "
                    "position. Take both from one DataFrame, or call to_numpy() on one if you mean that."
                )
            at = next((i for i, pair in enumerate(zip(a, b, strict=True)) if pair[0] != pair[1]), None)
            if at is not None:
                return warn(
                    f"The labels of {name} and {first} do not line up, but entries are matched by position: "
                    f"at {at}, {b[at]} meets {a[at]}. Take both from one table and drop its rows together, "
                    "or call to_numpy() on one if that is what you mean."
                )


def check_alignment_along(axis: int, **arguments: Any) -> None:
    """The same, where a vector lies along `axis` of the first argument."""
    (first, data), *others = arguments.items()
    if axis == -1:
        return check_alignment(**arguments)
    if -len(axes := axes_of(data)) <= axis < len(axes):
        for name, x in others:
            check_alignment(**{first: axes[axis] if len(axes_of(x)) == 1 else data, name: x})


def check_bound_labels(y: Any, groups: Any, **bounds: Any) -> None:
    """Bounds are matched by position with the batch of `y`, and with the `groups` in their fitted order."""
    for name, bound in bounds.items():
        for own, other in zip(axes_of(y)[-2::-1], axes_of(bound)[-2::-1], strict=False):
            check_alignment(**{"y": own, name: other})
        index = axes[-1].labels if (axes := axes_of(bound)) else None
        if index is not None and index.is_unique and index.nlevels == np.ndim(groups) == 1:
            at = index.get_indexer(groups)
            if (at >= 0).all() and (np.diff(at) < 0).any():
                warn(
                    f"{name} is matched by position with the groups, but lists them in another order. "
                    f"Arrange it as {show_labels(np.asarray(groups))}."
                )


def check_assumed_order(labels: np.ndarray, what: str) -> None:
    """An unordered categorical may list its labels as they first appeared, unless they are rising numbers."""
    if len(labels) < 2:
        return
    # The intervals of `pandas.cut` are in the order of their ends.
    column = as_column(
        [getattr(label, "left", label) for label in labels] if labels.dtype == object else labels
    )
    if column.kind == "label" or not (column.values[1:] > column.values[:-1]).all():
        warn(
            f"{what} is an unordered categorical, so we assume the order in which it lists its labels: "
            f"{show_labels(labels)}. That may be only how they first appeared. State the order, with "
            "pandas.Categorical(..., categories=[...], ordered=True)."
        )


def check_text_order(labels: Any, what: str) -> None:
    """pandas sorts text, as in `groupby`, and the alphabet is seldom the order that is meant."""
    if labels is None or len(labels) < 2 or getattr(labels.dtype, "ordered", False):
        return
    if all(isinstance(label, str) for label in labels) and all(a < b for a, b in itertools.pairwise(labels)):
        shown = ", ".join(map(repr, list(labels[:4]))) + ", ..." * (len(labels) > 4)
        warn(
            f"{what} is text in alphabetical order ({shown}), which is taken as the order of the means. If "
            "pandas chose it, arrange the entries with .loc[[...]]; if it is right, make the labels an "
            "ordered categorical."
        )
    elif hasattr(labels, "categories") and labels.is_monotonic_increasing:  # It was not arranged by hand.
        check_assumed_order(np.asarray(labels), what)


def check_not_proportions(successes: Array, trials: Array | None, name: str) -> None:
    """Fractions of at most 1, out of several trials, are proportions that stand where counts should."""
    if not isinstance(successes, np.ndarray) or not isinstance(trials, np.ndarray):
        return
    if (trials > 1).any() and not (successes > 1).any() and ((successes > 0) & (successes < 1)).any():
        warn(
            f"{name} holds fractions between 0 and 1, but counts successes out of trials, of which there are "
            f"up to {np.nanmax(trials):g}. If these are proportions, multiply them by trials."
        )
