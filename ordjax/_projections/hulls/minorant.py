"""The greatest convex minorant and the least concave majorant of a set of points."""

from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, ops, public, xp
from ordjax._inputs.arrays import as_weighted, broadcast_shape, float_type, is_traced
from ordjax._inputs.checks import Checks, is_finite, nan_if
from ordjax._inputs.columns import is_xarray
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._inputs.dimensions import with_coordinates
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.arithmetic import ratio
from ordjax._kernels.rowwise import align, over_rows
from ordjax._kernels.search import take
from ordjax._kernels.segments import power_of_two
from ordjax._kernels.sort import argsort
from ordjax._projections.chain import project_chain
from ordjax._solvers.recurrences import following, previous


def latest(marked: Array) -> Array:
    """For each entry of a row, the nearest marked one at or before it, or -1."""
    return ops.cummax(xp.where(marked, xp.arange(marked.shape[0], dtype=np.int32), -1))


def soonest(marked: Array) -> Array:
    """For each entry of a row, the nearest marked one at or after it, or the row's length."""
    size = marked.shape[0]
    return ops.cummin(xp.where(marked, xp.arange(size, dtype=np.int32), size), reverse=True)


def corners(x: Coordinates, y: Array, usable: Array) -> Array:
    """Which of the `usable` points of one row are corners of their convex minorant. Their `x` must increase.

    The minorant's slopes are the isotonic regression of the slopes between neighbours.
    """
    x, y = ops.stop_gradient((x, xp.where(usable, y, 0)))
    y = y * power_of_two(xp.abs(y).max())
    ahead = following(soonest(usable), len(y))
    has_next = usable & (ahead < len(y))
    runs = xp.where(has_next, take(x, ahead).minus(x), 0)
    # Slopes and runs then share the type's range between them.
    runs = (runs * power_of_two(runs.max(), xp.finfo(y.dtype).maxexp // 2)).astype(y.dtype)
    slopes = project_chain(ratio(take(y, ahead) - y, runs), runs)
    is_first = xp.arange(len(y)) == xp.argmax(usable)
    return usable & (is_first | ~has_next | (slopes != previous(slopes)))


def _minorant_of_row(x: Coordinates, given: Array, observed: Array, order: Array) -> Array:
    x, y = take((x, xp.where(observed, given, np.inf)), order)
    # The lowest point at each position stands for all of them.
    is_new = ops.at(x.map(previous).precedes(x))[0].set(True)
    position = xp.cumsum(is_new, dtype=np.int32) - 1
    y = take(ops.at(xp.full_like(y, np.inf))[position].min(y, indices_are_sorted=True), position)
    is_corner = corners(x, y, is_new & (y < np.inf))

    left, right = latest(is_corner), soonest(is_corner)
    left, right = xp.where(left < 0, right, left), xp.where(right < len(y), right, left)
    start, end = take(x, left), take(x, right)
    share = ratio(x.minus(start), end.minus(start)).astype(y.dtype)
    low, high = take(y, left), take(y, right)
    fitted = low + share * (high - low)
    # Rounding must not lift the minorant above a point.
    fitted = fitted - ops.stop_gradient(xp.maximum(fitted - y, 0))
    return ops.at(xp.zeros_like(given))[order].set(fitted, unique_indices=True)


@compiled(static_argnames="sign")
def _envelope(x: Coordinates, y: Array, weights: Array | None, bad: Array, sign: int) -> Array:
    is_sorted = x.map(lambda part: part[..., :-1]).precedes(x.map(lambda part: part[..., 1:]), strictly=False)
    in_place = xp.zeros_like(x.value, np.int32) + xp.arange(y.shape[-1], dtype=np.int32)
    order = ops.cond(is_sorted.all(), lambda: in_place, lambda: argsort(*jax.tree.leaves(x), stable=False))
    observed = xp.ones_like(y, bool) if weights is None else weights > 0
    y, observed, order, *parts = align(nan_if(sign * y, bad), observed, order, *jax.tree.leaves(x))
    fitted = over_rows(
        lambda y, observed, order, *parts: _minorant_of_row(Coordinates(*parts), y, observed, order),
        *(y, observed, order, *(nan_if(part, bad) for part in parts)),
    )
    return nan_if(fitted if sign > 0 else 0 - fitted, bad)


def _fit(x: Any, y: Any, sign: int) -> jax.Array:
    given, (x, y) = y, with_coordinates({"x": x, "y": y}, "xy").values()
    axis = given.dims.index(y.dims[-1]) if y is not given and is_xarray(given) else -1
    check_alignment(x=x, y=y)
    x, *_ = as_coordinates(x, "x", beside=y)
    dtype = float_type(y)
    y, weights = as_weighted(y, None)
    shape = broadcast_shape(y=y, x=x.value)
    if x.value.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"x has shape {x.value.shape}, but needs a position for each of y's {shape[-1]} values."
        )
    if 0 in shape:
        return deliver(xp.moveaxis(xp.zeros(shape, y.dtype), -1, axis), dtype)
    checks = Checks()
    missing = np.False_ if weights is None else weights == 0
    checks.require(
        is_finite(x.value) | missing, "x must be finite and not masked. Drop the point.", x=x.value
    )
    checks.require(is_finite(y) | missing, "y must be finite. To leave a point out, drop or mask it.", y=y)
    if weights is not None:
        checks.require_data(weights.any(axis=-1), "the whole row is masked", y=y)
    x, y = checks.cut(x, y)
    is_lost = missing & ~is_finite(x.value)
    if weights is not None and (is_traced(is_lost) or is_lost.any()):
        # A missing point with no position borrows one, and has no answer.
        spare = xp.argmin(is_lost, axis=-1, keepdims=True)
        x = x.map(
            lambda part: xp.where(is_lost, xp.take_along_axis(align(part, is_lost)[0], spare, -1), part)
        )
        return deliver(
            xp.where(is_lost, np.nan, _envelope(x, y, weights, checks.bad, sign)), dtype, "The fit"
        )
    return deliver(xp.moveaxis(_envelope(x, y, weights, checks.bad, sign), -1, axis), dtype, "The fit")


@public
def convex_minorant(x: Any, y: Any) -> jax.Array:
    """The greatest convex function that lies on or below the points `(x, y)`, evaluated at `x`.

    It equals `y` at its corners and is linear between them, and is differentiable in `x` and `y`. The time
    is O(n) if `x` is sorted.

    Args:
        x: Array, dates or durations on the last axis, in any order and with repeats. Or the name of a
            dimension of `y`, if that is an xarray.
        y: The heights. Leading axes are a batch, and broadcast against those of `x`. A masked point does not
            hold the function down; beyond the first and last point it takes their value. If its `x` is
            missing too, its value is NaN.

    Returns:
        The values, in the order of `x` and the float type of `y`.

    Examples:
        >>> print(oj.convex_minorant([0, 1, 2, 4], [0, 3, 1, 5]))
        [0.  0.5 1.  5. ]
    """
    return _fit(x, y, 1)


@public
def concave_majorant(x: Any, y: Any) -> jax.Array:
    """The least concave function that lies on or above the points `(x, y)`, evaluated at `x`.

    It is `-convex_minorant(x, -y)`, and takes the same arguments.

    Examples:
        >>> print(oj.concave_majorant([0, 1, 2, 3], [0, 3, 1, 5]))
        [0. 3. 4. 5.]
    """
    return _fit(x, y, -1)
