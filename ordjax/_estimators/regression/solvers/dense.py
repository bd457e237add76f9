"""Newton's step for a model with few levels, whose coordinates are its steps and kinks.

Those may not be negative, and all other coordinates are free. The free ones are eliminated, which leaves a
small problem of least squares. A face marks the steps and kinks that are positive.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.shapes import Shape
from ordjax._families import Hessian
from ordjax._kernels.arithmetic import apply, times
from ordjax._solvers.active_set import nonnegative

_MAX_CONSTRAINTS, _MAX_PARAMETERS, _MAX_ENTRIES = 64, 400, 30_000_000
# The roundings that are added to a unit diagonal. They damp a step, and do not move its fixed point.
RIDGE = 32


def suits_dense(rows: DesignRows, shapes: tuple[Shape, ...], problems: int) -> bool:
    """Whether the constraints are few and independent, and a matrix for each of the `problems` is small."""
    return (
        all(shape.count + shape.freedom < shape.size for shape in shapes)
        and sum(shape.count for shape in shapes) <= _MAX_CONSTRAINTS
        and rows.size <= _MAX_PARAMETERS
        and problems * rows.size**2 <= _MAX_ENTRIES
    )


@functools.lru_cache(maxsize=32)
def _basis(width: int, shapes: tuple[Shape, ...]) -> np.ndarray:
    """The parameters of each coordinate, as columns: the free columns, the lines, and then the rays."""
    ends = np.cumsum([width, *(shape.size for shape in shapes)])

    def placed(index: int, columns: np.ndarray) -> np.ndarray:
        return np.pad(columns, [(ends[index], ends[-1] - ends[index + 1]), (0, 0)])

    lines = [placed(index, shape.lines()) for index, shape in enumerate(shapes)]
    rays = [placed(index, shape.distinct_rays()) for index, shape in enumerate(shapes)]
    return np.hstack([np.eye(ends[-1], width), *lines, *rays])


def _solve(matrix: Array, vector: Array) -> Array:
    if matrix.ndim == 2:
        return xp.linalg.solve(matrix, vector.reshape(-1, len(matrix)).T).T.reshape(vector.shape)
    return xp.linalg.solve(matrix, vector[..., None])[..., 0]


def _restricted(matrix: Array, free: Array) -> Array:
    """The identity, with the entries of `matrix` among the `free` coordinates."""
    return xp.where(free[..., None] & free[..., None, :], matrix, xp.eye(free.shape[-1], dtype=matrix.dtype))


def _face_solver(matrix: Array, problems: int) -> Callable[[Array, Array], Array]:
    """A function that solves on a face. Many problems with one matrix share the inverses of all faces."""
    count = matrix.shape[-1]

    def directly(free: Array, vector: Array) -> Array:
        return _solve(_restricted(matrix, free), vector)

    if matrix.ndim > 2 or count > 10 or problems < 2**count:
        return directly
    bits = 1 << np.arange(count, dtype=np.int32)
    inverses = xp.linalg.inv(_restricted(matrix, np.arange(2**count)[:, None] & bits > 0))
    is_regular = xp.abs(inverses).max() < xp.finfo(matrix.dtype).eps ** -0.5

    def from_table(free: Array, vector: Array) -> Array:
        own = xp.take(inverses, xp.einsum("...j,j->...", free.astype(np.int32), bits), axis=0)
        return xp.einsum("...ij,...j->...i", own, vector, precision="highest")

    return functools.partial(ops.cond, is_regular, from_table, directly)


class DenseSolver:
    """See `solver.Solver`."""

    max_steps = 200

    def __init__(self, rows: DesignRows, shapes: tuple[Shape, ...]) -> None:
        self.rows, self.counts = rows, [shape.count for shape in shapes]
        self.basis = _basis(rows.columns.shape[1], shapes).astype(rows.columns.dtype)
        self.size = self.basis.shape[1]
        self.first_bounded = self.size - sum(self.counts)

    def tightest(self) -> np.ndarray:
        return np.zeros(sum(self.counts), bool)

    def parameters(self, point: Array) -> Array:
        # Unlike a blocked product, this adds in one order for all levels, so ties are exact.
        return xp.einsum("...c,pc->...p", point, self.basis, precision="highest")

    def linear(self, point: Array) -> Array:
        return self.rows.linear(times(point, self.basis.T))

    def slack(self, face: Array) -> list[Array]:
        ends = np.cumsum([0, *self.counts])
        return [face[..., a:b].sum(axis=-1, dtype=np.int32) for a, b in itertools.pairwise(ends)]

    def _scaled(self, of_rows: Hessian) -> tuple[Array, Array]:
        """The Hessian in the coordinates, scaled to a unit diagonal, and each coordinate's factor."""
        hessian = times(self.basis.T, times(self.rows.gram(of_rows) + self.rows.penalty_matrix(), self.basis))
        diagonal, info = xp.diagonal(hessian, axis1=-2, axis2=-1), xp.finfo(hessian.dtype)
        scale = ops.rsqrt(xp.where(diagonal > info.tiny**0.5, diagonal, 1))
        is_own = np.eye(self.size, dtype=bool)
        return xp.where(is_own, 1 + RIDGE * info.eps, hessian * scale[..., None] * scale[..., None, :]), scale

    def step(
        self, point: Array, face: Array, scores: Array, hessian: Hessian
    ) -> tuple[Array, Array, Array | bool]:
        (matrix, scale), at = self._scaled(hessian), self.first_bounded
        totals = self.rows.transpose(scores)
        if self.rows.is_penalised:
            totals = totals - self.rows.penalty_gradient(self.parameters(point))
        gradient = times(totals, self.basis) * scale
        change = _solve(matrix[..., :at, :at], gradient[..., :at])
        if at == self.size:
            return point + change * scale, face, True
        coupling = xp.linalg.solve(matrix[..., :at, :at], matrix[..., :at, at:])
        reduced = matrix[..., at:, at:] - times(matrix[..., at:, :at], coupling)
        pull = gradient[..., at:] - apply(matrix[..., at:, :at], change)
        start, on_face = point[..., at:] / scale[..., at:], _face_solver(reduced, math.prod(face.shape[:-1]))

        def solve(free: Array) -> tuple[Array, Array]:
            move = on_face(free, (pull + apply(reduced, start * ~free)) * free)
            minimum = (start + move) * free
            return minimum, pull - apply(reduced, minimum - start) > 4 * xp.finfo(point.dtype).eps

        is_cold = ~face.any(axis=-1, keepdims=True)
        found = nonnegative(solve, start, (start > 0) | is_cold)
        change = (change - apply(coupling, found.point - start)) * scale[..., :at]
        moved = xp.concatenate([point[..., :at] + change, found.point * scale[..., at:]], axis=-1)
        return moved, found.free, found.is_done

    def on_face(self, face: Array, hessian: Hessian) -> Callable[[Array], Array]:
        matrix, scale = self._scaled(hessian)
        free = xp.concatenate([xp.ones((*face.shape[:-1], self.first_bounded), bool), face], axis=-1)
        matrix, scale = _restricted(matrix, free), scale * free
        return lambda totals: times(_solve(matrix, times(totals, self.basis) * scale) * scale, self.basis.T)
