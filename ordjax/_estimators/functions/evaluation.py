"""Evaluating a function at many points: between two knots, a piece at a time, and over a batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.shortcuts import is_known, twins

# Each is a pytree of arrays.
_Rows = TypeVar("_Rows")
_Points = TypeVar("_Points")
_Answer = TypeVar("_Answer")

# A plain call evaluates this many points at a time, so that the intermediate arrays stay in the cache.
_PIECE = 32_768
# Knots beyond `_HUGE`, or below its reciprocal, are rescaled by the power of two `_RESCALING`. That is exact,
# and keeps their differences from overflowing or vanishing in float32.
_HUGE, _RESCALING = 2.0**40, 2.0**64


def in_pieces(function: Callable[[_Points], _Answer], points: _Points) -> _Answer:
    """`function` of arrays of one shape, whose entries it treats one by one."""
    first = jax.tree.leaves(points)[0]
    if not is_known(lambda: first.size > _PIECE):
        return function(points)
    flat = jax.tree.map(np.ravel, points)
    starts = range(0, first.size, _PIECE)
    pieces = [function(jax.tree.map(lambda x, i=i: x[i : i + _PIECE], flat)) for i in starts]
    return jax.tree.map(
        lambda *parts: np.concatenate(parts).reshape(first.shape + parts[0].shape[1:]), *pieces
    )


def fraction_between(left: Coordinates, point: Coordinates, right: Coordinates, between: Array) -> Array:
    """How far from `left` to `right` each point is, or 0 unless it is `between` them.

    Next to an infinite end it is the limit: every finite point is at the other end.
    """
    gap = right.value - left.value
    if is_known(lambda: np.isfinite(gap).all()):
        return xp.where(between, (point.value - left.value) / gap, 0)
    from_infinity, to_infinity = left.value == -np.inf, right.value == np.inf
    limit = xp.where(between & from_infinity & (point.value > -np.inf), xp.where(to_infinity, 0.5, 1), 0)
    between = between & ~from_infinity & ~to_infinity
    size = ops.stop_gradient(xp.maximum(abs(left.value), abs(right.value)))
    scale = xp.where(size > _HUGE, 1 / _RESCALING, xp.where(size < 1 / _HUGE, _RESCALING, 1)).astype(
        size.dtype
    )
    left, point, right = jax.tree.map(lambda x: xp.where(between, x, 0) * scale, (left, point, right))
    gap = right.minus(left)
    return point.minus(left) / xp.where(gap == 0, 1, gap) + limit.astype(gap.dtype)


def over_batch(
    function: Callable[[_Rows, _Points], _Answer], batch: tuple[int, ...], rows: _Rows, points: _Points
) -> _Answer:
    """`function(row, points)` for each row of a pytree whose leaves start with the axes `batch`.

    The last axis of the points lists them, and their other axes broadcast against the batch.
    """
    if not batch:
        return function(rows, points)
    given = jax.tree.leaves(points)[0].shape
    try:
        shape = np.broadcast_shapes(batch, given[:-1])
    except ValueError:
        raise ValueError(
            f"The points have shape {given}, which does not match the batch {batch} of functions. "
            "Give one list of points, or one for each function."
        ) from None
    # The points' axes before those of the batch ask one function several times.
    extra = len(shape) - len(batch)
    for _ in batch:
        function = ops.vmap(function, in_axes=(0, extra), out_axes=extra)
    return function(*twins(_as_views, _with_sharding)(rows, len(batch), points, shape))


def _as_views(rows: Any, axes: int, points: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Broadcast the first `axes` axes of the rows, and all but the last of the points, as in `shape`."""
    rows = jax.tree.map(lambda x: np.broadcast_to(x, shape[-axes:] + x.shape[axes:]), rows)
    return rows, jax.tree.map(lambda x: np.broadcast_to(x, shape + x.shape[-1:]), points)


def _with_sharding(rows: Any, axes: int, points: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    def leading(leaf: Array, axes: int) -> Array:
        blank = xp.zeros_like(leaf, dtype=bool)
        return blank[(..., *[0] * (blank.ndim - axes))] if blank.size else blank.any(axis=-1)

    def spread(x: Array, over: Array, own_axes: int) -> Array:
        # Selecting broadcasts both the shape and the sharding, which `vmap` needs to be the same.
        return xp.where(over[(..., *[None] * own_axes)], x, x)

    first = jax.tree.leaves(points)[0]
    whole = leading(max(jax.tree.leaves(rows), key=np.ndim), axes) & leading(first, len(first.shape[:-1]))
    rows = jax.tree.map(
        lambda x: spread(x, xp.any(whole, tuple(range(len(shape) - axes))), x.ndim - axes), rows
    )
    return rows, jax.tree.map(lambda x: spread(x, whole, min(x.ndim, 1)), points)
