"""An order's edges as arcs in both directions, laid out for passes over every entry's neighbours."""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._projections.partial.columns import down_columns, neutral, take
from ordjax.orders._base import PartialOrder

# A table may have this many cells for each arc before a scatter is quicker.
_MAX_CELLS = 3


class Arcs:
    """Arrays over arcs have them on the first axis, with the columns of the batch after it.

    If the entries have similar numbers of neighbours, the arcs fill a table with a row for each rank, and a
    pass needs no scatter. Its spare cells are arcs from an entry to itself, which neither rise nor fall.

    Attributes:
        tail, head: Where each arc starts and ends.
        reverse: The arc that runs the other way.
        rank: The arc's place among those of its tail, below `width`.
        slope: 1 if it leads up the order, -1 if down.
    """

    def __init__(self, order: PartialOrder, size: int) -> None:
        edges = order.covers(size)
        tail, head = np.concatenate([edges, edges[:, ::-1]]).T
        by_tail = np.argsort(tail, kind="stable")
        place, rank = np.empty_like(tail), np.empty_like(tail)
        place[by_tail] = np.arange(len(tail))
        rank[by_tail] = np.arange(len(tail)) - np.searchsorted(tail[by_tail], tail[by_tail])
        self.size, self.width = size, int(rank.max(initial=0)) + 1
        self._is_table = self.width * size <= _MAX_CELLS * max(len(tail), size)
        if self._is_table:
            place = rank * size + tail
        self.reverse = np.arange(self.width * size if self._is_table else len(tail), dtype=np.int32)
        self.rank, self.tail = np.divmod(self.reverse, size)
        self.head, self.slope = self.tail.copy(), np.zeros_like(self.tail)
        self.tail[place], self.head[place], self.rank[place] = tail, head, rank
        self.reverse[place], self.slope[place] = np.roll(place, len(edges)), np.repeat([1, -1], len(edges))

    def at_tails(self, values: Array) -> Array:
        """The value of each arc's tail."""
        if self._is_table:
            return xp.broadcast_to(values, (self.width, *values.shape)).reshape(-1, *values.shape[1:])
        return take(values, self.tail)

    def at_heads(self, values: Array) -> Array:
        """The value of each arc's head."""
        return take(values, self.head)

    def sloping(self, slope: int, like: Array) -> np.ndarray:
        """Which arcs have this slope, shaped to broadcast against the columns of `like`."""
        return down_columns(self.slope == slope, like)

    def reduce(self, reduction: str, values: Array) -> Array:
        """The `"sum"`, `"min"` or `"max"` of `values` over the arcs that leave each entry."""
        if self._is_table:
            return getattr(xp, reduction)(values.reshape(self.width, self.size, *values.shape[1:]), axis=0)
        start = ops.at(xp.full((self.size, *values.shape[1:]), neutral(reduction, values.dtype)))[self.tail]
        update = getattr(start, "add" if reduction == "sum" else reduction)
        return update(values, mode="promise_in_bounds", wrap_negative_indices=False)
