"""Preconditioned conjugate gradients, for a batch of positive definite systems."""

from collections.abc import Callable

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels.arithmetic import dot


def conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    *,
    reduction: float | np.floating,
    max_steps: int,
    floor: Array | float = 0,
    inner: Callable[[Array, Array], Array] = dot,
) -> tuple[Array, Array]:
    """The `x` with `product(x) = right`, and whether each system converged.

    A system has converged once its squared residual, in the preconditioner's norm, is down to `reduction`
    times the first one, or to `floor`. It also stops, unconverged, where the curvature is not positive.
    """
    direction = precondition(right)
    square = inner(right, direction)
    enough = xp.maximum(square * reduction, floor)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, square, moves, count = state
        image = product(direction)
        curvature = inner(direction, image)
        moves = moves & (curvature > 0)
        length = xp.where(moves, square / xp.where(moves, curvature, 1), 0)
        residual = residual - length * image
        scaled = precondition(residual)
        new = xp.where(moves, inner(residual, scaled), square)
        turned = scaled + xp.where(moves, new / xp.where(moves, square, 1), 0) * direction
        return solution + length * direction, residual, turned, new, moves & (new > enough), count + 1

    start = 0 * direction, right + 0 * direction, direction, square, square > enough, xp.int32(0)
    solution, _, _, square, *_ = ops.while_loop(lambda s: s[4].any() & (s[5] < max_steps), step, start)
    return solution, square <= enough
