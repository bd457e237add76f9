"""The shortest path between bounds on partial sums."""

from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, on_host, ops, public, xp
from ordjax._inputs.arrays import as_bounds, as_weights, broadcast_shape, float_type, namespace
from ordjax._inputs.checks import Checks, is_finite, nan_if
from ordjax._inputs.coordinates import Coordinates
from ordjax._inputs.dimensions import check_dates_last
from ordjax._inputs.slips import check_alignment, check_not_a_column
from ordjax._kernels.rowwise import align, over_rows, pad_rows
from ordjax._kernels.search import take
from ordjax._kernels.segments import power_of_two, segment_sum
from ordjax._projections.hulls.funnel import touches
from ordjax._projections.hulls.minorant import corners, latest
from ordjax._solvers.recurrences import previous


def _positions(weights: Array) -> Coordinates:
    """Partial sums of the weights, with what rounding lost, so that a light entry still moves them."""
    weights = ops.stop_gradient(weights)
    weights = weights * power_of_two(weights.max())
    sums = xp.cumsum(weights)
    return Coordinates(sums, xp.cumsum(weights - (sums - previous(sums))))


def _slopes_of_row(bounds: dict[str, Array], weights: Array) -> Array:
    x, observed = _positions(weights), weights > 0
    if len(bounds) == 2:
        lower, upper = bounds["lower"], bounds["upper"]
        side = touches(xp.where(observed, lower, -np.inf), xp.where(observed, upper, np.inf), *x)
        is_corner, heights = side != 0, xp.where(side > 0, upper, lower)
    else:
        ((name, heights),) = bounds.items()
        x, y = jax.tree.map(lambda row: xp.pad(row, (1, 0)), (x, heights if name == "upper" else -heights))
        is_corner = corners(x, y, xp.isfinite(y) & xp.append(True, observed))[1:]

    # The corners fix the answer: each stretch rises from one to the next, over its own weight.
    stretch = previous(xp.cumsum(is_corner, dtype=np.int32))
    ends = segment_sum(xp.where(is_corner, heights, 0), stretch, len(weights))
    runs = segment_sum(xp.where(observed, weights, 0), stretch, len(weights))
    slopes = (ends - previous(ends)) / xp.where(runs > 0, runs, 1)
    return take(slopes, take(stretch, latest(observed)))


@compiled
def _fit(bounds: dict[str, Array], weights: Array | None, bad: Array) -> Array:
    weights = xp.ones(1, next(iter(bounds.values())).dtype) if weights is None else weights
    *arrays, weights = align(*(nan_if(array, bad) for array in (*bounds.values(), weights)))
    slopes = over_rows(
        lambda weights, *rows: _slopes_of_row(dict(zip(bounds, rows, strict=True)), weights), weights, *arrays
    )
    return nan_if(slopes, bad)


def _fit_padded(bounds: dict[str, Array], weights: Array | None, bad: Array) -> Array:
    """For a plain call. Missing entries lengthen the rows, so that few lengths are compiled."""
    weights = np.ones(1) if weights is None else weights
    *arrays, weights = align(*bounds.values(), weights)
    padded = {name: pad_rows(array, 0) for name, array in zip(bounds, arrays, strict=True)}
    return _fit(padded, pad_rows(weights, 0), bad)[..., : weights.shape[-1]]


def _check(checks: Checks, bounds: dict[str, Any], weights: Array | None, size: int) -> None:
    missing = np.False_
    is_last = np.arange(size) == size - 1
    if weights is not None:
        checks.weighted(np.broadcast_to(0.0, size), weights)
        missing, xp = weights == 0, namespace(weights)
        position = np.arange(size, dtype=np.int32)
        is_last = position == xp.where(missing, -1, position).max(axis=-1, keepdims=True)
    lower, upper = bounds.get("lower"), bounds.get("upper")
    for name, bound in bounds.items():
        none = -np.inf if name == "lower" else np.inf
        checks.require(
            is_finite(bound) | missing | ((bound == none) & ~is_last),
            f"a bound must be a number, or {none} for none. The last one is the total, and must be finite.",
            **{name: bound},
        )
    if lower is not None and upper is not None:
        checks.require((lower <= upper) | missing, "lower must not exceed upper. Widen the bounds.", **bounds)
        message = "the last entries of the bounds are both the total, so they must agree. Make them equal."
        checks.require((lower == upper) | ~is_last, message, **bounds)


@public
def taut_string(lower: Any, upper: Any, weights: Any = None) -> jax.Array:
    """The slopes of the shortest path from the origin with `lower <= cumsum(weights * slopes) <= upper`.

    The path ends on the last bound. Among such slopes, these minimise `sum(weights * φ(slopes))` for every
    convex `φ`; with one bound, that is Theorem 2.3 of Puri and Singh (1988). The time is O(n), and the
    slopes are differentiable in the bounds and the weights.

    Args:
        lower: Bounds on the partial sums, on the last axis with a batch before it, or None. An entry that is
            masked or `-inf` does not bind. The last one must be finite.
        upper: Likewise. If both are given, their last entries must agree.
        weights: The width of each step; 1 by default. Zero marks a missing entry, whose bounds are ignored.
            It takes the slope of the nearest observed entry before it, or after it at the start.

    Returns:
        The slopes, with the broadcast shape. Under a transform, a row with bad values is NaN; concrete bad
        values raise `ValueError`.

    Examples:
        >>> print(oj.taut_string(None, [3, 2, 7]))
        [1. 1. 5.]
        >>> print(oj.taut_string([2, 0, 0, 4], [3, 2.5, 9, 4]))
        [2.   0.5  0.75 0.75]
    """
    if lower is None and upper is None:
        raise ValueError("lower and upper are both None, so nothing holds the string. Give at least one.")
    dtype = np.result_type(*(float_type(bound) for bound in (lower, upper) if bound is not None))
    check_dates_last([lower, upper])
    check_alignment(lower=lower, upper=upper, weights=weights)
    check_not_a_column(*((lower, "lower") if upper is None else (upper, "upper")))
    given = dict(zip(("lower", "upper"), as_bounds(lower, upper, dtype), strict=True))
    bounds = {name: bound for name, bound in given.items() if bound is not None}
    weights = None if weights is None else as_weights(weights, "weights", dtype)
    longest_first = dict(sorted(bounds.items(), key=lambda item: item[1].shape[-1:], reverse=True))
    shape = broadcast_shape(**longest_first, weights=weights)
    if 0 in shape:
        return deliver(xp.zeros(shape, dtype), dtype)
    checks = Checks()
    _check(checks, bounds, weights, shape[-1])
    bounds, weights = checks.cut(bounds, weights)
    slopes = (_fit_padded if on_host() else _fit)(bounds, weights, checks.bad)
    return deliver(slopes, dtype, "The slope")
