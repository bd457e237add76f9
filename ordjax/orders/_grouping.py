"""The groups of a table's rows and their order, from a user's `groups` and `order` together."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ordjax._core.labels import Labels, tuples
from ordjax._core.types import Flags
from ordjax._inputs.columns import as_column, column_name, is_frame
from ordjax._inputs.groups import columns_of, encode_groups
from ordjax._inputs.spelling import check_labels
from ordjax.orders._base import Order
from ordjax.orders._composite import Product
from ordjax.orders._kinds import MAX_DAG_SIZE, Chain, Grid
from ordjax.orders._labelled import as_labelled, find_labels, locate


class Grouping(NamedTuple):
    """Each row's group `(n,)`, the groups' labels, their order by position, and its name as the user gave
    it.
    """

    codes: np.ndarray
    labels: Labels
    order: Order
    name: str


def _of_factor(column: Any, order: Any, size: int, missing: Flags, as_given: bool) -> Grouping:
    labelled = as_labelled(order)
    takes_text = labelled is not None and not labelled.needs_sequence()
    codes, labels = encode_groups(column, size, missing, takes_text=takes_text, as_given=as_given)
    name = column_name(column, "groups")
    if labelled is not None and labelled.names_all():
        is_used = np.bincount(codes[~np.broadcast_to(missing, size)], minlength=len(labels)) > 0
        listed = find_labels(labelled, labels.values, name, is_used)
        position = np.zeros(len(labels), np.int32)
        position[listed] = np.arange(len(listed))
        codes, labels = position[codes], Labels(labels.name, labels.values[listed])
    elif labels.values.dtype.kind in "OUT" and not hasattr(column, "levels"):
        used = as_column(column).take(np.flatnonzero(~np.broadcast_to(missing, size)))
        check_labels(replace(used, name=name))
    positional = locate(order, labels.values, name)
    return Grouping(codes, labels, positional, str(labelled or positional))


def _factors(groups: Any, size: int) -> list[Any] | None:
    """The columns, if `groups` has several."""
    if is_frame(groups):
        return columns_of(groups)
    is_list = isinstance(groups, list | tuple) and len(groups) > 0
    return list(groups) if is_list and all(np.shape(x) == (size,) for x in groups[:8]) else None


def _product(factors: list[Grouping]) -> Order:
    orders, shape = tuple(factor.order for factor in factors), tuple(len(factor.labels) for factor in factors)
    if orders == (Chain(True),) * 2:
        return Grid(*shape)
    if orders == (Chain(False),) * 2:
        return Grid(*shape).reversed()
    if math.prod(shape) > MAX_DAG_SIZE:
        raise ValueError(
            f"groups make {' × '.join(map(str, shape))} cells. A fit on their product can take quadratic "
            f"time, so its limit is {MAX_DAG_SIZE:,} cells. Merge some levels."
        )
    return Product(orders, shape)


def group_rows(
    groups: Any, order: Any, size: int, missing: Flags = False, *, as_given: bool = False
) -> Grouping:
    """The grouping of `size` rows, of which those that are `missing` need no label.

    `as_given` is as for `encode_groups`.
    """
    columns = _factors(groups, size) or [groups]
    names = [column_name(column, f"factor {i}") for i, column in enumerate(columns)]
    if isinstance(order, Mapping) and set(map(str, order)) != set(names):
        raise ValueError(
            f"order has the keys {list(order)}, but groups has the factors {names}. Give each factor its "
            "order."
        )
    by_name = {str(key): own for key, own in order.items()} if isinstance(order, Mapping) else {}
    if len(columns) == 1:
        return _of_factor(columns[0], by_name.get(names[0], order), size, missing, as_given)
    is_of_cells = isinstance(order, Order) and as_labelled(order) is None
    shared = "increasing" if is_of_cells else order
    factors = [
        _of_factor(x, by_name.get(name, shared), size, missing, as_given)
        for name, x in zip(names, columns, strict=True)
    ]
    for name, factor in zip(names, factors, strict=True):
        if not factor.order.compares_pairs:
            raise ValueError(f"order: a product needs partial orders, and that of {name} is {factor.order}.")
    product = _product(factors)
    codes = np.ravel_multi_index(
        [factor.codes for factor in factors], [len(factor.labels) for factor in factors]
    )
    cells = tuples(itertools.product(*(factor.labels.values for factor in factors)))
    labels = Labels(", ".join(names), cells, levels=tuple(names))
    if is_of_cells:
        return Grouping(codes.astype(np.int32), labels, locate(order, cells, "groups"), str(order))
    name = "; ".join(f"{name}: {factor.name}" for name, factor in zip(names, factors, strict=True))
    return Grouping(codes.astype(np.int32), labels, product, name)
