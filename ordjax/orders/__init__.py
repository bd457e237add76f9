"""Partial orders, for any `order` argument. They are hashable, so they can be static under `jit`.

The orders without parameters are strings: `"increasing"`, `"decreasing"`, `"unimodal"`,
`"upper_starshaped"` and `"lower_starshaped"`. A list of labels is a chain.
"""

from collections.abc import Iterable as _Iterable
from typing import Any

import numpy as np

from ordjax._core.labels import plain_label as _plain_label
from ordjax._core.types import ArrayInput as _ArrayInput
from ordjax._core.types import Label as _Label
from ordjax._inputs.checks import check_integer as _check_integer
from ordjax.orders import _kinds, _labelled
from ordjax.orders._base import Order

__all__ = ["Order", "chains", "dag", "grid", "tree", "umbrella"]


def chains(*lists: _Iterable[_Label]) -> Order:
    """Any partial order, by label: each list runs from the smallest mean to the largest.

    A fit lists the groups as they are first named. A list of one label leaves that group free.

    Examples:
        >>> print(oj.orders.chains(["placebo", "a", "both"], ["placebo", "b", "both"]))
        placebo ≤ a ≤ both, placebo ≤ b ≤ both
    """
    return _labelled.as_chains(lists)


def umbrella(peak: int | None = None, *, at: _Label = None) -> Order:
    """Means that rise to the position `peak`, or to the group with the label `at`, and then fall.

    Examples:
        >>> print(oj.orders.umbrella(2), oj.orders.umbrella(at=20))
        umbrella(peak=2) umbrella(at=20)
    """
    if (peak is None) == (at is None):
        raise ValueError("umbrella needs its peak once: as a position, or as a label with at.")
    if peak is None:
        return _labelled.UmbrellaAt(_plain_label(at))
    return _kinds.Umbrella(_check_integer("peak", peak, minimum=0))


def tree(root: int = 0, *, control: _Label = None) -> Order:
    """A control whose mean is no larger than any other: at the position `root`, or with the label `control`.

    Examples:
        >>> print(oj.orders.tree(), oj.orders.tree(control="placebo"))
        tree(root=0) tree(control='placebo')
    """
    if control is None:
        if isinstance(root, str):
            raise ValueError(f"root must be a position. For a label, write tree(control={root!r}).")
        return _kinds.Tree(_check_integer("root", root, minimum=0))
    if root != 0:
        raise ValueError("tree needs its control once: as the position root, or as the label control.")
    return _labelled.ControlTree(_plain_label(control))


def grid(rows: int, cols: int) -> Order:
    """Means that increase along both axes of a table, which is flattened row by row.

    Examples:
        >>> print(oj.orders.grid(2, 3))
        grid(2, 3)
    """
    return _kinds.Grid(_check_integer("rows", rows, minimum=1), _check_integer("cols", cols, minimum=1))


def dag(edges: _ArrayInput | _Iterable[tuple[int, int]]) -> Order:
    """Any partial order: each pair `(i, j)` in `edges` says `mu[i] <= mu[j]`.

    An entry that no pair names is free. A cycle is an error that names its nodes.

    Examples:
        >>> print(oj.orders.dag([(0, 1), (0, 2), (1, 3), (2, 3)]))
        dag(4 edges)
    """
    listed: Any = np.asarray(edges).tolist() if hasattr(edges, "__array__") else edges
    if not isinstance(listed, _Iterable):
        raise ValueError(f"edges must be a list of pairs, such as [(0, 1), (0, 2)]; got {edges!r}.")
    pairs = set()
    for position, pair in enumerate(listed):
        if type(pair) in (list, tuple) and len(pair) == 2 and all(type(i) is int and i >= 0 for i in pair):
            pairs.add(tuple(pair))
            continue
        if np.shape(pair) != (2,):
            raise ValueError(f"edges[{position}] is {pair!r}, but each edge must be a pair (i, j).")
        smaller, larger = (_check_integer(f"An index in edges[{position}]", i, minimum=0) for i in pair)
        pairs.add((smaller, larger))
    return _kinds.Dag(tuple(sorted(pairs)))
