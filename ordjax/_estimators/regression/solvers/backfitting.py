"""Newton's step for a model with any number of levels, in memory that is linear in the rows.

A sweep projects each term in turn, given the others, and so finds which constraints should be slack.
Conjugate gradients then solve for all terms together on that face. If the answer leaves the cone, a search
along its projection gives a smaller face (Moré and Toraldo 1991).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.shapes import Shape
from ordjax._estimators.regression.solvers.dense import RIDGE
from ordjax._families import Hessian
from ordjax._kernels.arithmetic import apply, divide
from ordjax._solvers.conjugate_gradients import conjugate_gradients

_MAX_FACES, _MAX_HALVINGS, _MAX_ITERATIONS = 50, 30, 1000
# Conjugate gradients win a third of the type's digits, and Newton's next step refines that.
_REDUCTION_POWER = 2 / 3


class _Trial(NamedTuple):
    """A feasible point with its face, and the rows' scores in the quadratic model there."""

    point: Array
    face: Array
    scores: Array


class _Quadratic:
    """The quadratic model with this Hessian.

    A sweep gives each term's parameters the diagonal weights `levels`. They bound the term's own block of the
    Hessian from above, so a projection in them improves the model; for indicators they are that block.
    """

    def __init__(self, rows: DesignRows, shapes: tuple[Shape, ...], hessian: Hessian) -> None:
        self.rows, self.shapes, self.hessian, weights = rows, shapes, hessian, hessian.weights
        self.levels = [
            rows.collect(block, weights) + (0 if penalty is None else xp.abs(penalty).sum(axis=-1))
            for block, penalty in enumerate(rows.penalties, 1)
        ]
        self.eps = xp.finfo(weights.dtype).eps
        gram = xp.nan_to_num(rows.with_columns(0, weights))
        # A far-out row can make one column much longer than the constant, and must not set the others' ridge.
        scale = ops.rsqrt(xp.maximum(divide(xp.diagonal(gram, axis1=-2, axis2=-1), gram[..., 0, :1]), 1))
        values, axes = xp.linalg.eigh(gram * scale[..., None] * scale[..., None, :])
        self.axes = axes * scale[..., None]
        self.variances = divide(1, xp.maximum(values, 0) + RIDGE * self.eps * values[..., -1:])

    def of_columns(self, totals: Array) -> Array:
        return apply(self.axes, apply(xp.swapaxes(self.axes, -1, -2), totals) * self.variances)

    def on_face(self, face: Array) -> Callable[..., Array]:
        rows, faces = self.rows, self.rows.split(face)[1:]
        smoothers = [
            shape.smoother(*own) for shape, *own in zip(self.shapes, faces, self.levels, strict=True)
        ]
        sizes = rows.transpose(self.hessian.weights)
        sizes = xp.where(np.arange(rows.size) < rows.columns.shape[1], sizes[..., :1], sizes)

        def precondition(totals: Array) -> Array:
            parts = zip([self.of_columns, *smoothers], rows.split(totals), strict=True)
            return xp.concatenate([smooth(part) for smooth, part in parts], axis=-1)

        def product(direction: Array) -> Array:
            ridge = RIDGE * self.eps * sizes * direction
            return rows.hessian_product(self.hessian, direction) + ridge

        def solve(totals: Array, floor: Array | float = 0) -> Array:
            # What the binding constraints hold back is large, and its rounding would swamp the rest.
            free, *parts = rows.split(totals)
            parts = [
                own * smooth(part) for own, smooth, part in zip(self.levels, smoothers, parts, strict=True)
            ]
            right = xp.concatenate([free, *parts], axis=-1)
            return conjugate_gradients(
                product,
                precondition,
                right,
                reduction=self.eps**_REDUCTION_POWER,
                floor=floor,
                max_steps=_MAX_ITERATIONS,
            )[0]

        return solve

    def sweep(self, trial: _Trial) -> _Trial:
        rows, scores = self.rows, trial.scores
        parts, faces = rows.split(trial.point), rows.split(trial.face)
        for block, old in enumerate(parts):
            totals = rows.collect(block, scores)
            if block:
                shape, weights = self.shapes[block - 1], self.levels[block - 1]
                penalty = rows.penalties[block - 1]
                totals = totals if penalty is None else totals - apply(penalty, old)
                parts[block], faces[block] = shape.project(
                    old + divide(totals, weights), weights, faces[block]
                )
            else:
                parts[block] = old + self.of_columns(totals)
            scores = scores - self.hessian(rows.expand(block, parts[block] - old))
        return _Trial(xp.concatenate(parts, axis=-1), xp.concatenate(faces, axis=-1), scores)

    def _projected(self, trial: _Trial, move: Array) -> tuple[_Trial, Array, Array]:
        """The trial after a move and a projection, whether that was idle, and whether the fit is better."""
        rows, is_inside = self.rows, xp.ones_like(move[..., 0], bool)
        parts, faces = rows.split(trial.point + move), rows.split(trial.face)
        for block, (shape, weights) in enumerate(zip(self.shapes, self.levels, strict=True), 1):
            target = parts[block]
            parts[block], faces[block] = shape.retreat(target, weights, faces[block])
            rounding = 256 * self.eps * (1 + xp.abs(target).max(axis=-1, keepdims=True))
            is_inside = is_inside & ~((xp.abs(parts[block] - target) > rounding) & (weights > 0)).any(axis=-1)
        point = xp.concatenate(parts, axis=-1)
        change = rows.linear(point - trial.point)
        scores = trial.scores - self.hessian(change)
        cost = ((point - trial.point) * rows.penalty_gradient(point + trial.point)).sum(axis=-1)
        is_better = rows.total(change * (trial.scores + scores)) > cost
        return _Trial(point, xp.concatenate(faces, axis=-1), scores), is_inside, is_better

    def _either(self, is_first: Array, first: _Trial, second: _Trial) -> _Trial:
        marks = is_first[..., None], is_first[..., None], self.rows.spread(is_first)
        return _Trial(*map(xp.where, marks, first, second))

    def descend(self, trial: _Trial, is_done: Array) -> tuple[_Trial, Array]:
        """Go towards the minimum on the face, and say whether it lay in the cone."""
        floor = (16 * self.eps * self.rows.total(xp.abs(trial.scores))[..., None]) ** 2
        floor = xp.where(is_done[..., None], np.inf, floor)
        move = self.on_face(trial.face)(
            self.rows.transpose(trial.scores) - self.rows.penalty_gradient(trial.point), floor
        )

        def halve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            best, is_found, is_minimum, count = state
            tried, is_inside, is_better = self._projected(trial, move * 0.5 ** count.astype(move.dtype))
            best = self._either(~is_found & (is_inside | is_better), tried, best)
            return best, is_found | is_inside | is_better, is_minimum | (is_inside & (count == 0)), count + 1

        start = trial, is_done, is_done, xp.int32(0)
        found = ops.while_loop(lambda state: ~state[1].all() & (state[3] < _MAX_HALVINGS), halve, start)
        return found[0], found[2]


class BackfittingSolver:
    """See `solver.Solver`. Its coordinates are the parameters, and its face has an entry for each."""

    max_steps = 500

    def __init__(self, rows: DesignRows, shapes: tuple[Shape, ...]) -> None:
        self.rows, self.shapes, self.size, self.linear = rows, shapes, rows.size, rows.linear

    def tightest(self) -> np.ndarray:
        faces = (shape.tightest() for shape in self.shapes)
        return np.concatenate([np.zeros(self.rows.columns.shape[1], np.int32), *faces])

    def parameters(self, point: Array) -> Array:
        return point

    def slack(self, face: Array) -> list[Array]:
        return [shape.slack(own) for shape, own in zip(self.shapes, self.rows.split(face)[1:], strict=True)]

    def step(self, point: Array, face: Array, scores: Array, hessian: Hessian) -> tuple[Array, Array, Array]:
        model = _Quadratic(self.rows, self.shapes, hessian)
        start = model.sweep(_Trial(point, face, scores)), xp.zeros_like(point[..., 0], bool), xp.int32(0)
        trial, is_done, _ = ops.while_loop(
            lambda state: ~state[1].all() & (state[2] < _MAX_FACES),
            lambda state: (*model.descend(*state[:2]), state[2] + 1),
            start,
        )
        return trial.point, trial.face, is_done

    def on_face(self, face: Array, hessian: Hessian) -> Callable[[Array], Array]:
        return _Quadratic(self.rows, self.shapes, hessian).on_face(face)
