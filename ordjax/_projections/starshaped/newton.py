"""Newton's method for a local minimum of a family's loss over a starshaped cone.

The variables are the ratios of each mean to the running mean before it. They turn the cone into a box:
`[1, inf)` for the upper one and `[0, 1]` for the lower. The overall level is minimised out. Steps are
projected Newton steps (Bertsekas 1982), each one a tridiagonal solve on the face of the active constraints.
"""

from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, xp
from ordjax._families import NORMAL, Family
from ordjax._kernels.arithmetic import ratio
from ordjax._kernels.sums import sum_before
from ordjax._solvers.projected_gradient import Iterate, Problem, Solution, minimise, select
from ordjax._solvers.recurrences import balanced_tail, following, previous, solve_recurrences

# A safeguard. Rejected trials count too.
_MAX_ITERATIONS = 500
# The tolerance on the gradient, in units of its rounding error.
TOLERANCE = 8
# Levenberg's damping starts at this share of the curvature. It rises after a rejected trial, falls a little
# faster after an accepted one, so that the two cannot cycle, and starts afresh once it is negligible.
_FIRST_DAMPING, _DAMPING_RISE, _DAMPING_FALL, _NEGLIGIBLE_DAMPING = 0.1, 4, 5, 1e-4
# The least shares of a running mean, and of a positive observation's ratio, that one step may leave. The
# linear model fails as the first nears zero, and the loss is infinite where the second is zero.
_LEAST_RUNNING_SHARE, _LEAST_RATIO_SHARE = 1 / 4, 1 / 64


class Box(NamedTuple):
    """The data, and the bounds on their ratios. `first` marks the entry that sets the level."""

    y: Array
    weights: Array
    total: Array
    first: Array
    low: Array
    high: Array


class Point(NamedTuple):
    """The means at some ratios, the running mean before each, and the `value` of the loss.

    `gradient` is the loss's derivative in a mean, for each unit of its weight, when the later means follow in
    proportion. The two errors are the rough sizes of the rounding errors.
    """

    means: Array
    running: Array
    gradient: Array
    gradient_error: Array
    value: Array
    value_error: Array


def make_box(y: Array, weights: Array, family: Family, side: str) -> Box:
    total = xp.cumsum(weights, axis=-1)
    # Leading zeros in the upper cone keep a mean of zero, and no later mean has a ratio to that.
    skips_zeros = family.is_discrete and side == "upper"
    started = (xp.cumsum(weights * y, axis=-1) if skips_zeros else total) > 0
    first, later = started & ~previous(started), previous(started)
    fixed = xp.where(first, ratio(total, weights), started | (total == 0))
    movable = later & (weights > 0)
    low, high = (1, np.inf) if side == "upper" else (0, 1)
    return Box(y, weights, total, first, xp.where(movable, low, fixed), xp.where(movable, high, fixed))


def log_running_mean(box: Box, ratios: Array) -> Array:
    """The log of the running mean before each entry, relative to the first running mean."""
    change = box.weights * (ratios - 1)
    smaller = xp.minimum(box.total, previous(box.total) + box.weights * ratios)
    steps = xp.sign(change) * xp.log1p(xp.abs(change) / smaller)
    return sum_before(xp.where(box.low < box.high, steps, 0))


def _information(family: Family, y: Array, means: Array, running: Array) -> Array:
    """Fisher's information, taken at the running mean where a count of zero lets the mean vanish."""
    return 1 / family.variance(xp.where(y > 0, means, running))


def evaluate(family: Family, box: Box, ratios: Array) -> Point:
    y, weights = box.y, box.weights
    log_running = log_running_mean(box, ratios)
    shape = xp.exp(log_running - xp.maximum(log_running[..., -1:], 0))
    running = shape * family.best_level(y, weights, ratios * shape)
    means = ratios * running
    slope = family.loss_slope(y, means)
    magnitude = _information(family, y, means, running) * (xp.where(y == 0, running, means) + xp.abs(y))
    later_slope, later_magnitude = balanced_tail(weights * means * slope, weights * means * magnitude)
    partial_sum = xp.where(box.first, 0, previous(box.total) * running) + weights * means
    # An exponential magnifies the rounding of its argument.
    rounding = xp.finfo(y.dtype).eps * (2 + xp.abs(log_running[..., -1:]))
    terms = weights * family.loss(y, means)
    return Point(
        means,
        running,
        gradient=xp.where(box.low < box.high, slope + ratio(later_slope, partial_sum), 0),
        gradient_error=rounding * (magnitude + ratio(later_magnitude, partial_sum)),
        value=terms.sum(axis=-1),
        value_error=(rounding * (terms + weights * means * xp.abs(slope))).sum(axis=-1),
    )


def solve_on_face(
    weights: Array,
    free: Array,
    fraction: Array,
    curvature: Array,
    gradient: Array,
    shift: Array,
    sum_gradient: Array,
) -> tuple[Array, Array]:
    """Solve Newton's equations on a face, for the change of each mean and of the partial sum before it.

    A mean that is not `free` stays `fraction` of the partial sum before it. The right side is the `gradient`
    in each free mean, and `sum_gradient` in the partial sum before each entry. `shift` is added to the
    partial sums from the entry on.
    """
    fraction = xp.where(free, 0, fraction)
    inverse_curvature = xp.where(free, 1 / xp.where(free, curvature, 1), 0)
    partial_sum, later_slope = solve_recurrences(
        growth=1 + weights * fraction,
        variance=weights * inverse_curvature,
        curvature=following(weights * fraction * curvature * fraction),
        shift=shift - weights * inverse_curvature * gradient,
        slope=following(sum_gradient),
    )
    return fraction * previous(partial_sum) - inverse_curvature * (gradient + later_slope), previous(
        partial_sum
    )


def away_from_zero(curvature: Array, information: Array) -> Array:
    """The curvature, kept far enough from zero that dividing by it leaves half of the digits."""
    least = xp.finfo(curvature.dtype).eps ** 0.5 * information
    return xp.where(xp.abs(curvature) < least, least, curvature)


class _Newton:
    """A step rule. A rejected trial raises the damping of the curvature, and an accepted one lowers it."""

    def __init__(self, family: Family, box: Box) -> None:
        self.family, self.box = family, box

    def iterate(self, ratios: Array) -> tuple[Iterate, Point]:
        """The iterate's gradient is scaled to units of its own rounding error."""
        point = evaluate(self.family, self.box, ratios)
        return Iterate(ratios, point.value, point.gradient / point.gradient_error), point

    def start(self, first: Iterate) -> tuple[Point, Array]:
        return self.iterate(first.point)[1], xp.zeros_like(first.value)

    def step(
        self, problem: Problem, current: Iterate, memory: tuple[Point, Array]
    ) -> tuple[Iterate, tuple[Point, Array]]:
        point, damping = memory
        ratios = problem.project(self._target(current.point, point, damping[..., None]), current.point)
        trial, moved = self.iterate(ratios)

        # Near the optimum a decrease is lost in the rounding of the values. The gradients still show it.
        distance = self.box.weights * (ratios - current.point)
        predicted = distance * (point.running * point.gradient + moved.running * moved.gradient)
        rounding = TOLERANCE * xp.abs(distance) * point.running * point.gradient_error
        rise, slack = moved.value - point.value, TOLERANCE * point.value_error
        accepted = (rise < -slack) | ((rise <= slack) & ((predicted - rounding).sum(axis=-1) <= 0))
        accepted = accepted & xp.isfinite(trial.gradient).all(axis=-1)
        current, point = select(accepted, (trial, moved), (current, point))
        raised = xp.where(damping > _NEGLIGIBLE_DAMPING, _DAMPING_RISE * damping, _FIRST_DAMPING)
        return current, (point, xp.where(accepted, damping / _DAMPING_FALL, raised))

    def _target(self, ratios: Array, point: Point, damping: Array) -> Array:
        family, box = self.family, self.box
        means, running, gradient = point[:3]
        information = _information(family, box.y, means, running)
        curvature = family.loss_curvature(box.y, means)
        positive = xp.maximum(xp.abs(curvature), information)
        curvature = away_from_zero(curvature + damping * positive, information)

        # A ratio is held if a step down its own gradient would end on a bound.
        coordinate_step = ratios - gradient / ((1 + damping) * positive * running)
        free = box.first | ((box.low < coordinate_step) & (coordinate_step < box.high))
        earlier_weight = previous(box.total)
        fraction = ratio(ratios, earlier_weight)
        free_gradient = xp.where(free, gradient, 0)
        # The gradient lets later means follow in proportion, so a free mean's gradient reaches earlier ones.
        sum_gradient = -box.weights * fraction * free_gradient
        change, sum_change = solve_on_face(
            box.weights, free, fraction, curvature, free_gradient, 0 * sum_gradient, sum_gradient
        )

        drift = ratio(sum_change, earlier_weight * running)
        newton = ratios + (change / running - ratios * drift) / xp.maximum(1 + drift, _LEAST_RUNNING_SHARE)
        # Negative curvature can point a released ratio back into its bound, where it would stay for ever.
        is_blocked = xp.clip(newton, box.low, box.high) == ratios
        is_inside = (box.low < ratios) & (ratios < box.high)
        target = xp.where(free & (is_inside | ~is_blocked), newton, coordinate_step)
        return (
            target
            if family == NORMAL
            else xp.maximum(target, xp.where(box.y > 0, ratios * _LEAST_RATIO_SHARE, 0))
        )


def descend(family: Family, box: Box, start: Array) -> Solution:
    """The local minimum that Newton's method reaches from the ratios `start`."""

    def residual(ratios: Array, gradient: Array) -> Array:
        is_held = xp.where(gradient > 0, ratios == box.low, ratios == box.high)
        return xp.where(is_held, 0, xp.abs(gradient)).max(-1)

    rule = _Newton(family, box)
    problem = Problem(
        objective=lambda ratios: rule.iterate(ratios)[0][1:],
        project=lambda ratios, _: xp.clip(ratios, box.low, box.high),
        residual=residual,
    )
    return minimise(problem, start, rule, tol=TOLERANCE, max_iter=_MAX_ITERATIONS)
