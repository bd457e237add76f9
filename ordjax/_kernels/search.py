"""Finding points among the sorted knots of one row, and taking what stands there."""

from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, Tree, on_host, ops, with_twin, xp
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels import native
from ordjax._kernels.segments import segment_take

# From this many points on, the native search is quicker than NumPy's.
_MANY = 512


def _doubles(*arrays: Array) -> list[np.ndarray]:
    return [np.ascontiguousarray(array, np.float64) for array in arrays]


def _count_on_host(knots: Array, points: Array, strictly: bool) -> Array:
    """`np.searchsorted`, except that a NaN may go anywhere."""
    if points.size < _MANY or not knots.size or not native.provides("ordjax_count_before"):
        return np.searchsorted(knots, points, "left" if strictly else "right")
    (knots, points), counts = _doubles(knots, points), np.empty(points.shape, np.int64)
    native.call("ordjax_count_before", points.size, knots, knots.size, points, int(strictly), counts)
    return counts


def interpolate_natively(knots: Array, values: Array, points: Array) -> np.ndarray | None:
    """The curve that joins the sorted knots, at a plain call's points. None if the kernel cannot give it."""
    has_finite_range = knots.size and np.isfinite(knots[-1] - knots[0])
    if not (has_finite_range and points.size and native.provides("ordjax_interpolate")):
        return None
    knots, values, flat = _doubles(knots, values, points)
    curve = native.empty_like(flat)
    native.call("ordjax_interpolate", flat.size, knots, knots.size, values, flat, curve)
    return curve.reshape(points.shape)


def count_before(knots: Any, points: Any, *, strictly: bool = False, count: Any = None) -> Array:
    """How many of one row of sorted knots (or of its first `count`) are at or before each point.

    Both are arrays or both `Coordinates`, merged in a plain call. With `strictly`, a knot at the point is
    not counted.
    """
    if not isinstance(knots, Coordinates):
        knots, points = Coordinates(knots), Coordinates(points)
    if on_host():
        return _count_on_host(knots.value[:count], points.value, strictly)
    knots, points = ops.stop_gradient((knots, points))
    size = knots.value.shape[0] if count is None else count
    steps = size.bit_length() if count is None else 32 - jax.lax.clz(count)

    def halve(step: Array, found: Array) -> Array:
        trial = xp.minimum(found + (1 << (steps - 1 - step)), size)
        return xp.where(take(knots, trial - 1).precedes(points, strictly=strictly), trial, found)

    # The start depends on the knots so that, under `shard_map`, it varies over devices as they do.
    start = xp.zeros_like(points.value + knots.value[0], dtype=np.int32)
    return ops.fori_loop(xp.int32(0), xp.int32(steps), halve, start)


@with_twin(lambda row, index: jax.tree.map(lambda part: part.take(index, mode="clip"), row))
def take(row: Tree, index: Array) -> Tree:
    """Entries of an array or of `Coordinates` with one axis. An index out of range takes the nearest end."""
    index = xp.asarray(index)
    return jax.tree.map(lambda part: segment_take(part, index.ravel()).reshape(index.shape), row)
