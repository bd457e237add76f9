"""What every order can say about itself."""

from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from ordjax._core.storage import storable
from ordjax._core.types import ArrayInput, Fields


@dataclass(frozen=True)
class Order:
    """A restriction on a vector of means: the class of every value that `ordjax.orders` makes.

    It is immutable and hashable, and its `str` names it in titles and messages.
    """

    # Whether it is a partial order, made of the comparisons in `edges`.
    compares_pairs = False
    # Whether the vectors that obey it form a convex cone.
    is_convex = True
    # Whether its blocks are always runs of neighbouring entries.
    pools_neighbours = False
    # "upper" or "lower" if it compares each mean with the running mean before it.
    side = ""

    def __init_subclass__(cls) -> None:
        storable(cls)

    def __getstate__(self) -> Fields:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def direction(self) -> int:
        """1 for an increasing chain, -1 for a decreasing one, and 0 for any other order."""
        return 0

    @property
    def root_position(self) -> int:
        """The entry that serves as the control: a tree's root, and otherwise the first."""
        return 0

    @property
    def table_shape(self) -> tuple[int, int] | None:
        """The rows and columns, if the entries are the cells of a two-way table."""
        return None

    def reversed(self) -> "Order":
        """The same partial order upside down.

        Examples:
            >>> print(oj.orders.tree(control="placebo").reversed())
            reversed tree(control='placebo')
        """
        from ordjax.orders._composite import Reversed

        if not self.compares_pairs:
            raise ValueError(f"Only a partial order can be reversed, and {self} is not one.")
        return Reversed(self)

    def as_chain(self, size: int) -> str | None:
        """`"increasing"` or `"decreasing"` if its edges say just that of `size` entries, and else None."""
        if not self.compares_pairs:
            return None
        edges = np.asarray(self.edges(size))
        steps = edges[:, 1] - edges[:, 0]
        for sign, name in ((1, "increasing"), (-1, "decreasing")):
            if (sign * steps > 0).all() and len(np.unique(edges[steps == sign, 0])) == size - 1:
                return name
        return None

    def check_size(self, size: int) -> None:
        """Raise if the order does not fit a vector of `size` entries."""

    def edges(self, size: int) -> np.ndarray:
        """Pairs `(i, j)` that say `mu[i] <= mu[j]`, as integers of shape `(pairs, 2)`."""
        raise NotImplementedError

    def covers(self, size: int) -> np.ndarray:
        """The edges, less any that are known to follow from the others."""
        return self.edges(size)


@dataclass(frozen=True)
class PartialOrder(Order):
    """An order made of comparisons between pairs of entries. A new one needs only `edges` and `__str__`."""

    compares_pairs = True


# What a user may pass as `order`: a direction, labels from the smallest mean up, or an order.
OrderInput: TypeAlias = Order | ArrayInput
