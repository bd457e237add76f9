"""Projected gradient descent on a convex set: one loop, and its step rules.

Everything takes a batch. The objective's value has the batch's shape, and the remaining axes of a point
belong to one problem. Problems do not affect each other, so a batch and `vmap` give the same answer.
There is no derivative rule: call `minimise` inside a `custom_jvp` that uses the optimality conditions.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from ordjax._backend import Array, Tree, ops, xp


class Problem(NamedTuple):
    """What to minimise, and where.

    Attributes:
        objective: The value and the gradient at a point. Outside its domain, the value is inf or NaN.
        project: Takes a point and a scaling, and returns the feasible point that is nearest in the norm
            `sum(scaling * difference**2)`.
        scaling: Positive numbers that stand for the Hessian's diagonal, or a function of the point that
            gives them. A unit step is `-gradient / scaling`.
        residual: Takes a feasible point and its gradient, and returns one number a problem, which is zero
            only at a stationary point. By default it is the largest move of a projected unit step,
            relative to the point's largest entry.
    """

    objective: Callable[[Array], tuple[Array, Array]]
    project: Callable[[Array, Array], Array]
    scaling: Array | float | Callable[[Array], Array] = 1.0
    residual: Callable[[Array, Array], Array] | None = None


class Solution(NamedTuple):
    """The last iterate. The other fields have the batch's shape, and a bad problem has a NaN residual."""

    point: Array
    value: Array
    converged: Array
    iterations: Array
    residual: Array


class Iterate(NamedTuple):
    """A feasible point, with its objective."""

    point: Array
    value: Array
    gradient: Array

    def total(self, terms: Array) -> Array:
        """The sum, within each problem, of an array shaped like the point."""
        return terms.sum(axis=tuple(range(self.value.ndim, terms.ndim)))

    def spread(self, numbers: Array) -> Array:
        """One number a problem, shaped to broadcast against the point."""
        return numbers.reshape(numbers.shape + (1,) * (self.point.ndim - numbers.ndim))


class StepRule(Protocol):
    """How to move. Its memory is a pytree of arrays that start with the batch's axes."""

    def start(self, first: Iterate) -> Tree:
        """The memory before the first step."""

    def step(self, problem: Problem, current: Iterate, memory: Tree) -> tuple[Iterate, Tree]:
        """The next iterate and memory."""


def select(chosen: Array, new: Tree, old: Tree) -> Tree:
    """The pytree `new` in the problems that are `chosen`, and `old` in the others."""

    def of_leaf(new: Array, old: Array) -> Array:
        return xp.where(chosen.reshape(chosen.shape + (1,) * (new.ndim - chosen.ndim)), new, old)

    return jax.tree.map(of_leaf, new, old)


def evaluate(problem: Problem, point: Array) -> Iterate:
    """The iterate at a feasible point."""
    return Iterate(point, *problem.objective(point))


def _scaling_at(problem: Problem, point: Array) -> Array:
    scaling = problem.scaling(point) if callable(problem.scaling) else problem.scaling
    return xp.broadcast_to(xp.asarray(scaling, point.dtype), point.shape)


class Accelerated:
    """Nesterov's momentum, restarted when it points uphill (O'Donoghue and Candès 2015).

    For a convex objective that is finite everywhere. It takes unit steps, so the scaling must bound the
    Hessian from above.
    """

    def start(self, first: Iterate) -> Tree:
        return first.point, xp.zeros_like(first.value)

    def step(self, problem: Problem, current: Iterate, memory: Tree) -> tuple[Iterate, Tree]:
        ahead, age = memory
        scaling = _scaling_at(problem, ahead)
        point = problem.project(ahead - problem.objective(ahead)[1] / scaling, scaling)
        move = point - current.point
        age = xp.where(current.total(scaling * (ahead - point) * move) > 0, 0, age + 1)
        return evaluate(problem, point), (point + current.spread(age / (age + 3)) * move, age)


class BarzilaiBorwein:
    """Step lengths from the last change of gradient, with a non-monotone line search.

    It is the spectral projected gradient of Birgin, Martínez and Raydan (2000). The objective need not be
    convex, or finite on the whole set. A rejected trial counts as an iteration, so that no problem of a
    batch waits for another's line search.
    """

    # A trial must beat the worst of so many values, by this share of the predicted decrease, as in the paper.
    _REMEMBERED_VALUES = 10
    _SUFFICIENT_DECREASE = 1e-4
    # A quadratic falls along any step that is less than twice the step to its minimum.
    _OVERSHOOT = 1.9
    # Step lengths are kept from underflow and overflow in float32.
    _LENGTHS = (1e-20, 1e10)

    def start(self, first: Iterate) -> Tree:
        return xp.ones_like(first.value), xp.stack([first.value] * self._REMEMBERED_VALUES, axis=-1)

    def step(self, problem: Problem, current: Iterate, memory: Tree) -> tuple[Iterate, Tree]:
        length, recent = memory
        scaling = _scaling_at(problem, current.point)
        target = current.point - current.spread(length) * current.gradient / scaling
        trial = evaluate(problem, problem.project(target, scaling))
        move = trial.point - current.point
        distance = current.total(scaling * move**2)
        curvature = current.total((trial.gradient - current.gradient) * move)

        # Near the optimum a decrease is lost in the rounding of the values. The curvature still shows it.
        excess = trial.value - recent.max(axis=-1)
        size = xp.abs(current.value) + current.total(xp.abs(current.gradient * current.point))
        is_level = excess <= xp.finfo(size.dtype).eps ** 0.5 * size
        decreases = excess <= -self._SUFFICIENT_DECREASE * distance / length
        accepted = decreases | (is_level & (length * curvature <= self._OVERSHOOT * distance))
        accepted = accepted & (xp.isfinite(trial.value) & xp.isfinite(curvature))

        spectral = xp.where(curvature > 0, distance / curvature, 4 * length)
        shorter = xp.where(curvature > 0, xp.clip(spectral, length / 10, length / 2), length / 4)
        length = xp.clip(xp.where(accepted, spectral, shorter), *self._LENGTHS)
        shifted = xp.concatenate([recent[..., 1:], trial.value[..., None]], axis=-1)
        current, recent = select(accepted, (trial, shifted), (current, recent))
        return current, (length, recent)


def _residual(problem: Problem, current: Iterate) -> Array:
    point, value, gradient = current
    if problem.residual is not None:
        residual = problem.residual(point, gradient)
    else:
        scaling = _scaling_at(problem, point)
        move = problem.project(point - gradient / scaling, scaling) - point
        axes = tuple(range(value.ndim, point.ndim))
        residual = xp.abs(move).max(axes) / xp.maximum(xp.abs(point).max(axes), xp.finfo(move.dtype).tiny)
    return xp.where(xp.isfinite(value), residual, np.nan)


def minimise(
    problem: Problem,
    start: Array,
    rule: StepRule,
    *,
    tol: Array | float,
    max_iter: Array | int,
    check_every: int = 1,
) -> Solution:
    """Step until the residual is at most `tol` or is NaN, or for `max_iter` iterations.

    Args:
        problem: What to minimise.
        start: A feasible point with the whole batch's shape. Where its value is not finite, the problem
            ends at once, not converged.
        rule: `Accelerated()` or `BarzilaiBorwein()`.
        tol: One number, or one for each problem.
        max_iter: Likewise.
        check_every: The steps between two residuals, each of which may cost as much as a step. The
            iterations are a multiple of it.
    """

    def is_running(state: Tree) -> Array:
        *_, iterations, residual = state
        return (residual > tol) & (iterations < max_iter)

    def advance(state: Tree) -> Tree:
        current, memory, iterations, _ = state
        current, memory = ops.fori_loop(
            0, check_every, lambda _, carry: rule.step(problem, *carry), (current, memory)
        )
        moved = current, memory, iterations + check_every, _residual(problem, current)
        return select(is_running(state), moved, state) if iterations.ndim else moved

    first = evaluate(problem, start)
    state = first, rule.start(first), xp.zeros_like(first.value, dtype=np.int32), _residual(problem, first)
    last, _, iterations, residual = ops.while_loop(lambda state: is_running(state).any(), advance, state)
    return Solution(last.point, last.value, residual <= tol, iterations, residual)
