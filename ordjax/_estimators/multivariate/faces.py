"""Exact solves on a face of the order's cone: the matrices `(p, k)` that keep a given point's ties.

With `Z` spreading each block's value to its members, and `Q` the precision, a solve is
`Z (Z'QZ)⁻¹ Z' b`. A block without data gets zero. Everything here takes one problem.
"""

import functools

import numpy as np

from ordjax._backend import Array, custom_vmap, ops, xp
from ordjax._estimators.multivariate.covariance import diagonal, times
from ordjax._kernels.arithmetic import ratio
from ordjax._kernels.segments import segment_sum
from ordjax._projections.partial.graph import blocks_of
from ordjax._solvers.conjugate_gradients import conjugate_gradients
from ordjax.orders._base import Order

_FEW_GROUPS = 1024
# At a million groups, each one gains two digits.
_ELIMINATIONS = 3


def gaps(order: Order, point: Array) -> Array:
    """By how much each row meets each of the order's comparisons, `(p, edges)`."""
    if order.direction:
        return xp.diff(point) if order.direction > 0 else -xp.diff(point)
    smaller, larger = order.covers(point.shape[-1]).astype(np.int32).T
    return point[:, larger] - point[:, smaller]


def _connect(order: Order, tied: Array, size: int) -> Array:
    """For each entry, the first one that `tied` edges connect it to."""
    smaller, larger = order.covers(size).astype(np.int32).T

    def of_row(tied: Array) -> Array:
        def join(state: tuple[Array, ...]) -> tuple[Array, ...]:
            old, _ = state
            ends = old[smaller], old[larger]
            new = ops.at(old)[xp.maximum(*ends)].min(xp.where(tied, xp.minimum(*ends), size))
            new = new[new]
            return new, (new != old).any()

        start = xp.arange(size, dtype=np.int32) + xp.zeros_like(tied.any(), np.int32)
        return ops.while_loop(lambda state: state[1], join, (start, tied.any()))[0]

    return ops.vmap(of_row)(tied)


def merge_violators(order: Order, point: Array, weights: Array) -> Array:
    """`point` with the blocks on both sides of each violated comparison replaced by their mean."""
    size = point.shape[-1]
    blocks = _connect(order, gaps(order, point) <= 0, size)
    base = xp.take_along_axis(point, blocks, axis=-1)
    shift = ratio(segment_sum(weights * (point - base), blocks, size), segment_sum(weights, blocks, size))
    return base + xp.take_along_axis(shift, blocks, axis=-1)


@custom_vmap
def _eliminate(equations: Array, ends: Array) -> Array:
    """Solve equations `(k, p, p + 1, ...)` for blocks that end where `ends` `(k, p, ...)` is true.

    At most `p` blocks are open at a group, and each is eliminated as it ends. That is Cholesky's method on a
    block tridiagonal system. A batch goes last, where small problems fill the vector registers.
    """
    variables = ends.shape[1]
    index = xp.arange(variables, dtype=np.int32)
    batch_axes = tuple(range(2, ends.ndim))

    def forward(front: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
        added, ending, wanted = group

        def next_pivot(after: Array | int) -> Array:
            return xp.where(wanted & (index > after), index, variables).min()

        def eliminate(state: tuple[Array, ...]) -> tuple[Array, ...]:
            table, pivot = state
            row = ratio(table[pivot], xp.where(ending[pivot], table[pivot, pivot], 0))
            is_pivot = xp.expand_dims(index == pivot, (1, *batch_axes)) & ending[pivot]
            return xp.where(is_pivot, row, table - table[:, pivot, None] * row), next_pivot(pivot)

        table, _ = ops.while_loop(
            lambda state: state[1] < variables, eliminate, (front + added, next_pivot(-1))
        )
        table = xp.where(xp.append(ending, xp.zeros_like(ending[:1]), axis=0), 0, table)
        return xp.where(ending[:, None], 0, table), table

    def backward(later: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
        table, ending = group
        values = xp.where(ending, table[:, -1] - (table[:, :-1] * later).sum(axis=1), later)
        return values, values

    _, tables = ops.scan(forward, xp.zeros_like(equations[0]), (equations, ends, ends.any(batch_axes)))
    return ops.scan(backward, xp.zeros_like(tables[0, :, 0]), (tables, ends), reverse=True)[1]


@_eliminate.def_vmap
def _eliminate_batch(_size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    equations, ends = (
        xp.moveaxis(array, 0, -1) if has_batch else array[..., None]
        for array, has_batch in zip(arrays, batched, strict=True)
    )
    equations, ends = (
        equations + xp.zeros_like(ends[:, :, None]),
        ends | xp.zeros_like(equations[:, :, 0], bool),
    )
    return xp.moveaxis(_eliminate(equations, ends), -1, 0), True


def _by_elimination(precision: Array, point: Array, right: Array) -> Array:
    """For an order whose blocks are runs of neighbours, in O(k p³)."""
    variables, size = point.shape
    ends = xp.append(point[:, 1:] != point[:, :-1], xp.ones((variables, 1), bool), axis=1)
    precision = xp.broadcast_to(precision, (variables, variables, size))
    return _eliminate(xp.moveaxis(xp.append(precision, right[:, None], axis=1), -1, 0), ends.T).T


def _by_refined_elimination(order: Order, precision: Array, point: Array, right: Array) -> Array:
    """Elimination adds up a block term by term, which drifts in float32. Refinement mends that."""
    size = point.shape[-1]
    if point.dtype != np.float32 or size <= _FEW_GROUPS:
        return _by_elimination(precision, point, right)
    blocks = blocks_of(order, point)

    def refine(_: Array, solution: Array) -> Array:
        # Only a block's total matters, and this puts it at the block's first entry.
        left = segment_sum(right - times(precision, solution), blocks, size)
        return solution + _by_elimination(precision, point, left)

    return ops.fori_loop(0, _ELIMINATIONS, refine, xp.zeros_like(right))


def _by_conjugate_gradients(order: Order, precision: Array, point: Array, right: Array) -> Array:
    """For any order, in linear memory. It runs until only rounding is left, and is NaN if it cannot."""
    size = point.shape[-1]
    blocks = blocks_of(order, point)
    gather = functools.partial(segment_sum, segments=blocks, count=size)
    spread = functools.partial(xp.take_along_axis, indices=blocks, axis=-1)
    weights = gather(xp.broadcast_to(diagonal(precision), point.shape))
    right = gather(right)
    # Squares of the right side must neither overflow nor vanish.
    unit = xp.abs(ratio(right, xp.sqrt(weights))).max()
    solution, converged = conjugate_gradients(
        lambda direction: gather(times(precision, spread(direction))),
        lambda residual: ratio(residual, weights),
        ratio(right, unit),
        reduction=xp.finfo(point.dtype).eps ** 2,
        max_steps=1000 + 50 * point.size,
        inner=lambda a, b: (a * b).sum(),
    )
    return spread(solution) * xp.where(converged, unit, np.nan)


def solve_on_face(order: Order, precision: Array, point: Array, right: Array) -> Array:
    """The `x` with the ties of `point` that minimises `x'Qx / 2 - right'x`."""
    iterative = functools.partial(_by_conjugate_gradients, order)
    if not order.pools_neighbours:
        return iterative(precision, point, right)
    # Elimination takes one step for each group, which only a CPU does quickly.
    direct = functools.partial(_by_refined_elimination, order)
    return ops.platform_dependent(precision, point, right, cpu=direct, default=iterative)
