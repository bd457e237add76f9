"""The cones in which a term's values may lie.

Values and weights have the term's levels on their last axis, and every cone holds the constants. A *face*
says which constraints bind, as an integer for each level; what the integers mean is the shape's own affair.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.storage import storable
from ordjax._core.types import Fields
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax._projections.dispatch import project_onto
from ordjax._projections.partial.graph import blocks_of
from ordjax.orders._base import Order

Smoother = Callable[[Array], Array]


@dataclass(frozen=True)
class Shape:
    """The values of `size` levels with `constraints() @ values >= 0`. The defaults have no constraint."""

    size: int

    def __init_subclass__(cls) -> None:
        storable(cls)

    def __getstate__(self) -> Fields:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def count(self) -> int:
        """The number of constraints."""
        return 0

    @property
    def freedom(self) -> int:
        """The dimension that is left when all constraints bind, besides the constant."""
        return self.size - 1

    @property
    def order(self) -> Order | None:
        """A partial order that the values obey, if there is one."""
        return None

    def constraints(self) -> np.ndarray:
        """A matrix `(count, size)`."""
        return np.zeros((0, self.size))

    def reversed(self) -> "Shape":
        """The shape of the negated values."""
        return self

    def lines(self) -> np.ndarray:
        """Columns `(size, freedom)` that are zero at the first level, and bind all constraints."""
        return np.eye(self.size)[:, 1:]

    def rays(self) -> np.ndarray:
        """For independent constraints, columns `(size, count)` like `lines`, each with one slack."""
        return np.zeros((self.size, 0))

    def distinct_rays(self) -> np.ndarray:
        """The `rays`, rescaled and moved along the `lines` so that a solver can tell them from those."""
        return self.rays()

    def remoteness(self) -> np.ndarray:
        """How many times further a change of slope moves each level than a typical one, and at least 1."""
        return np.ones(self.size)

    def tightest(self) -> np.ndarray:
        """The face on which all constraints bind."""
        return np.arange(self.size, dtype=np.int32)

    def project(self, target: Array, weights: Array, face: Array) -> tuple[Array, Array]:
        """The weighted projection and its face, given a guess at that."""
        return target, face

    def nearest(self, target: Array, weights: Array) -> Array:
        """The weighted projection alone."""
        if self.order is not None and self.count:
            return project_onto(self.order, target, weights)
        return self.project(target, weights, xp.broadcast_to(self.tightest(), target.shape))[0]

    def retreat(self, target: Array, weights: Array, face: Array) -> tuple[Array, Array]:
        """For a target in the span of a face, the projection on that face, and the face that is left."""
        return self.project(target, weights, face)

    def smoother(self, face: Array, weights: Array) -> Smoother:
        """The map from `weights * target` to the weighted projection on the span of the face."""
        return functools.partial(xp.multiply, divide(1, weights))

    def slack(self, face: Array) -> Array:
        """How many more dimensions the face has than the tightest."""
        return xp.zeros_like(face[..., 0])

    def seen_slack(self, slack: Array, values: Array, is_seen: Array) -> Array:
        """The `slack` of a fit with these values, without that which only levels with no data have."""
        return slack


@dataclass(frozen=True)
class FreeShape(Shape):
    """Any values."""


@dataclass(frozen=True)
class BindingShape(Shape):
    """The values at which all constraints of `shape` bind: a test's null hypothesis."""

    shape: Shape

    @property
    def freedom(self) -> int:
        return self.shape.freedom

    def lines(self) -> np.ndarray:
        return self.shape.lines()

    def remoteness(self) -> np.ndarray:
        return self.shape.remoteness()

    def tightest(self) -> np.ndarray:
        return self.shape.tightest()

    def project(self, target: Array, weights: Array, face: Array) -> tuple[Array, Array]:
        return self.smoother(face, weights)(weights * target), face

    def smoother(self, face: Array, weights: Array) -> Smoother:
        return self.shape.smoother(face, weights)


@dataclass(frozen=True)
class OrderedShape(Shape):
    """Values that obey a partial order. A face gives each level the first level of its block."""

    partial_order: Order

    def reversed(self) -> Shape:
        return OrderedShape(self.size, self.partial_order.reversed())

    @functools.cached_property
    def _edges(self) -> np.ndarray:
        return self.partial_order.covers(self.size)

    @functools.cached_property
    def _components(self) -> np.ndarray:
        if self.partial_order.pools_neighbours:
            return np.zeros(self.size, np.int32)
        from scipy.sparse import coo_array, csgraph

        graph = coo_array((np.ones(self.count), tuple(self._edges.T)), shape=(self.size, self.size))
        labels = csgraph.connected_components(graph, directed=False)[1]
        return np.unique(labels, return_index=True)[1][labels].astype(np.int32)

    @property
    def count(self) -> int:
        return len(self._edges)

    @property
    def freedom(self) -> int:
        return int((self._components == np.arange(self.size)).sum()) - 1

    @property
    def order(self) -> Order:
        return self.partial_order

    def constraints(self) -> np.ndarray:
        return np.eye(self.size)[self._edges[:, 1]] - np.eye(self.size)[self._edges[:, 0]]

    def lines(self) -> np.ndarray:
        return (self._components[:, None] == np.unique(self._components)[1:]).astype(float)

    def rays(self) -> np.ndarray:
        anchors = np.eye(self.size)[np.unique(self._components)]
        return np.linalg.inv(np.vstack([self.constraints(), anchors]))[:, : self.count].round()

    def tightest(self) -> np.ndarray:
        return self._components

    def project(self, target: Array, weights: Array, face: Array) -> tuple[Array, Array]:
        values = project_onto(self.order, target, xp.broadcast_to(weights, target.shape))
        return values, blocks_of(self.order, values)

    def smoother(self, face: Array, weights: Array) -> Smoother:
        inverse = divide(1, segment_sum(weights, face, self.size))
        return lambda totals: segment_take(segment_sum(totals, face, self.size) * inverse, face)

    def slack(self, face: Array) -> Array:
        return (face == np.arange(self.size, dtype=np.int32)).sum(axis=-1, dtype=np.int32) - 1 - self.freedom

    def seen_slack(self, slack: Array, values: Array, is_seen: Array) -> Array:
        values = xp.sort(xp.where(is_seen, values, np.inf), axis=-1)
        is_step = (values[..., 1:] != values[..., :-1]) & (values[..., 1:] < np.inf)
        return xp.clip(is_step.sum(axis=-1, dtype=np.int32) - self.freedom, 0, slack)
