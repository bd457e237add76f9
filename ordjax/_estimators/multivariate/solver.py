"""Minimise `Σ_v (y_v - θ_v)' Q_v (y_v - θ_v)` over matrices `θ` whose rows obey an order.

Everything here takes one problem: `y` is `(p, k)`, and the precision `Q` is `(p, p, k)` or `(p, p, 1)`.
There is no derivative rule at this level.
"""

from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.multivariate.covariance import diagonal, times
from ordjax._estimators.multivariate.faces import gaps, merge_violators, solve_on_face
from ordjax._projections.dispatch import project_onto
from ordjax._solvers.projected_gradient import Accelerated, Iterate, Problem, evaluate, minimise, select
from ordjax.orders._base import Order

# These cost about as much as two exact solves, and at moderate correlations they find the right face.
_WARM_UP_CYCLES = 8


class _LeastSquares:
    """The problem, and what every method asks of it."""

    def __init__(self, order: Order, y: Array, precision: Array) -> None:
        self.order, self.y, self.precision = order, y, precision
        own = diagonal(precision)
        self.weights = xp.broadcast_to(own, y.shape)
        self.roots = xp.sqrt(own)
        self.variances = xp.where(own > 0, 1 / own, 0)
        # By Gershgorin's theorem, this multiple of the diagonal bounds the precision from above.
        spread = self.roots * self.variances
        self.stiffness = (spread * times(xp.abs(precision), spread)).max()

    def gradient(self, point: Array) -> Array:
        return times(self.precision, point - self.y)

    def objective(self, point: Array) -> tuple[Array, Array]:
        gradient = self.gradient(point)
        return (gradient * (point - self.y)).sum() / 2, gradient

    def project(self, point: Array, _scaling: Array | None = None) -> Array:
        return project_onto(self.order, point, self.weights)

    def descend(self, point: Array, gradient: Array) -> Array:
        """A gradient step that is short enough to lower the objective once it is projected."""
        return point - gradient * self.variances / self.stiffness

    def relative(self, move: Array, point: Array) -> Array:
        """The largest move over the largest entry, both in conditional standard deviations."""
        size = (self.roots * (xp.abs(point) + xp.abs(self.y))).max()
        return (self.roots * xp.abs(move)).max() / xp.maximum(size, xp.finfo(point.dtype).tiny)

    def residual(self, point: Array, gradient: Array) -> Array:
        return self.relative(self.project(self.descend(point, gradient)) - point, point)

    def cycle(self, point: Array) -> Array:
        """Make each row in turn the best one given the others."""

        def update(row: Array, point: Array) -> Array:
            gradient = times(self.precision[row][None], point - self.y)[0]
            best = project_onto(self.order, point[row] - gradient * self.variances[row], self.weights[row])
            return ops.dynamic_update_index_in_dim(point, best, row, 0)

        return ops.fori_loop(xp.int32(0), xp.int32(len(point)), update, point)


class _Cyclic(NamedTuple):
    """The method of Sasabuchi et al., as a step rule."""

    squares: _LeastSquares

    def start(self, first: Iterate) -> None:
        return None

    def step(self, problem: Problem, current: Iterate, memory: None) -> tuple[Iterate, None]:
        return evaluate(problem, self.squares.cycle(current.point)), None


class _Search(NamedTuple):
    """The state of the active-set search.

    Attributes:
        trial: A point whose ties are the next face to solve on.
        best: The lowest feasible point so far, with `residual` its residual.
        fallback: A gradient step from `best`, and so lower still.
        careful: Whether to stop at the first comparison in the way, instead of merging all violators.
    """

    trial: Array
    best: Array
    residual: Array
    fallback: Array
    careful: Array
    done: Array
    solves: Array


def _search_faces(squares: _LeastSquares, start: Array, tol: Array, max_solves: Array) -> _Search:
    """Solve on a face, merge the blocks that cross until none does, split blocks by a gradient step, repeat.

    Merging all violators at once nearly always lowers the objective. A round that does not is taken again
    with one merge at a time, which must. So no face comes twice, and the search ends.
    """
    order, weights = squares.order, squares.weights
    eps = xp.finfo(start.dtype).eps

    def advance(search: _Search) -> _Search:
        trial, best = search.trial, search.best
        move = -solve_on_face(order, squares.precision, trial, squares.gradient(trial))
        solved = trial + move
        before, after = gaps(order, trial), gaps(order, solved)
        feasible = (after >= 0).all()

        # The margin carries the first pair past each other in spite of rounding.
        margin = 4 * eps * xp.abs(trial).max(axis=-1, keepdims=True)
        reach = xp.where(after < 0, (xp.maximum(before, 0) + margin) / xp.abs(before - after), 1)
        crossed = xp.where(search.careful, trial + reach.min(initial=1) * move, solved)
        gradient = squares.gradient(solved)
        following = squares.project(xp.where(feasible, squares.descend(solved, gradient), crossed))
        if not order.direction:  # There a projection could split the blocks that it should merge.
            following = xp.where(feasible, following, merge_violators(order, crossed, weights))

        # The exact change of a quadratic, without the cancellation of two values.
        change = ((gradient + squares.gradient(best)) * (solved - best)).sum()
        residual = squares.relative(following - solved, solved)
        improved = feasible & ((change < 0) | ((residual <= tol) & (search.residual > tol)))
        failed = feasible & ~improved
        # With high correlations, a small residual can hide a block that has yet to split.
        splits = ((after == 0) & (gaps(order, following) != 0)).any()
        settled = ~splits | (squares.relative(solved - best, solved) <= 4 * eps)
        kept = select(improved, (solved, residual, following), (best, search.residual, search.fallback))
        return _Search(
            trial=xp.where(failed, search.fallback, following),
            best=kept[0],
            residual=kept[1],
            fallback=kept[2],
            careful=xp.where(feasible, failed, search.careful),
            done=(feasible & (residual <= tol) & settled) | (failed & search.careful) | xp.isnan(change),
            solves=search.solves + 1,
        )

    is_bad = xp.isnan(start).any()
    unknown = xp.where(is_bad, np.nan, np.inf).astype(start.dtype)
    first = _Search(start, start, unknown, start, xp.zeros_like(is_bad), is_bad, xp.int32(0))
    return ops.while_loop(lambda search: ~search.done & (search.solves < max_solves), advance, first)


def solve(
    order: Order, method: str, y: Array, precision: Array, tol: Array, max_iter: Array
) -> tuple[Array, Array, Array]:
    """The estimate, its residual and the iterations. `y` must be finite where it is missing."""
    # A row's level is free, and without it rounding follows the row's spread.
    weights = xp.broadcast_to(diagonal(precision), y.shape)
    level = (weights / weights.sum(axis=-1, keepdims=True) * y).sum(axis=-1, keepdims=True)
    squares = _LeastSquares(order, xp.where(weights == 0, 0, y - level), precision)
    if method == "auto":
        cycles = xp.clip(max_iter - 1, 1, _WARM_UP_CYCLES)
        start = ops.fori_loop(xp.int32(0), cycles, lambda _, point: squares.cycle(point), squares.y)
        search = _search_faces(squares, start, tol, max_iter - cycles)
        return search.best + level, search.residual, cycles + search.solves
    scaling = xp.where(weights > 0, squares.stiffness * weights, 1)
    problem = Problem(squares.objective, squares.project, scaling, squares.residual)
    rule = _Cyclic(squares) if method == "cyclic" else Accelerated()
    solution = minimise(problem, squares.project(squares.y), rule, tol=tol, max_iter=max_iter)
    return solution.point + level, solution.residual, solution.iterations
