"""Starshaped means without a closed form: gamma, geometric, and normal ones held at zero in the lower cone.

The variables are the ratios of each mean to the running mean before it. They turn the cone into a box:
`[1, inf)` for the upper one and `[0, 1]` for the lower. The overall level is minimised out. Steps are
projected Newton steps (Bertsekas 1982), each one a tridiagonal solve on the face of the active constraints.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, compiled, custom_jvp, on_host, ops, xp
from ordjax._families import NORMAL, Family
from ordjax._kernels.rowwise import pad_rows
from ordjax._kernels.sums import sum_after, sum_before
from ordjax._solvers.projected_gradient import Iterate, Problem, Solution, minimise, select
from ordjax._solvers.recurrences import balanced_tail, following, previous, ratio, solve_recurrences

_MAX_ITERATIONS = 500
# The tolerance on the gradient, in units of its rounding error.
_TOLERANCE = 8


class _Box(NamedTuple):
    """The data, and the bounds on their ratios. `first` marks the entry that sets the level."""

    y: Array
    weights: Array
    total: Array
    first: Array
    low: Array
    high: Array


class _Point(NamedTuple):
    """The means at some ratios, and the running mean `base` before each.

    `force` is the cost of raising a mean, for each unit of its weight, when the later ones follow in
    proportion. It has a rounding error of about `noise`, and `value` has one of `value_noise`.
    """

    means: Array
    base: Array
    force: Array
    noise: Array
    value: Array
    value_noise: Array


def _box(y: Array, weights: Array, family: Family, side: str) -> _Box:
    total = xp.cumsum(weights, axis=-1)
    # Leading zeros in the upper cone keep a mean of zero, and no later mean has a ratio to that.
    skips_zeros = family.is_discrete and side == "upper"
    started = (xp.cumsum(weights * y, axis=-1) if skips_zeros else total) > 0
    first, later = started & ~previous(started), previous(started)
    fixed = xp.where(first, ratio(total, weights), started | (total == 0))
    movable = later & (weights > 0)
    low, high = (1, np.inf) if side == "upper" else (0, 1)
    return _Box(y, weights, total, first, xp.where(movable, low, fixed), xp.where(movable, high, fixed))


def _log_base(box: _Box, ratios: Array) -> Array:
    """The log of the running mean before each entry, relative to the first running mean."""
    change = box.weights * (ratios - 1)
    smaller = xp.minimum(box.total, previous(box.total) + box.weights * ratios)
    steps = xp.sign(change) * xp.log1p(xp.abs(change) / smaller)
    return sum_before(xp.where(box.low < box.high, steps, 0))


def _information(family: Family, y: Array, means: Array, base: Array) -> Array:
    """Fisher's information, taken at the running mean where a count of zero lets the mean vanish."""
    return 1 / family.variance(xp.where(y > 0, means, base))


def _evaluate(family: Family, box: _Box, ratios: Array) -> _Point:
    y, weights = box.y, box.weights
    log_base = _log_base(box, ratios)
    shape = xp.exp(log_base - xp.maximum(log_base[..., -1:], 0))
    base = shape * family.best_level(y, weights, ratios * shape)
    means = ratios * base
    slope = family.loss_slope(y, means)
    size = _information(family, y, means, base) * (xp.where(y == 0, base, means) + xp.abs(y))
    cost, cost_size = balanced_tail(weights * means * slope, weights * means * size)
    mass = xp.where(box.first, 0, previous(box.total) * base) + weights * means
    # An exponential magnifies the rounding of its argument.
    precision = xp.finfo(y.dtype).eps * (2 + xp.abs(log_base[..., -1:]))
    terms = weights * family.loss(y, means)
    return _Point(
        means,
        base,
        force=xp.where(box.low < box.high, slope + ratio(cost, mass), 0),
        noise=precision * (size + ratio(cost_size, mass)),
        value=terms.sum(axis=-1),
        value_noise=(precision * (terms + weights * means * xp.abs(slope))).sum(axis=-1),
    )


def _respond(
    weights: Array,
    free: Array,
    fraction: Array,
    curvature: Array,
    force: Array,
    shift: Array,
    load: Array,
) -> tuple[Array, Array]:
    """The change of the means, and of the partial sum before each, that restores balance on a face.

    A mean that is not `free` is `fraction` of the partial sum before it. A free one feels an extra `force`.
    `shift` is added to each partial sum from the entry on, and `load` to the cost of the one before it.
    """
    fraction = xp.where(free, 0, fraction)
    flexibility = xp.where(free, 1 / xp.where(free, curvature, 1), 0)
    mass, cost = solve_recurrences(
        growth=1 + weights * fraction,
        compliance=weights * flexibility,
        stiffness=following(weights * fraction * curvature * fraction),
        shift=shift - weights * flexibility * force,
        load=following(load),
    )
    return fraction * previous(mass) - flexibility * (force + cost), previous(mass)


def _away_from_zero(curvature: Array, information: Array) -> Array:
    least = xp.finfo(curvature.dtype).eps ** 0.5 * information
    return xp.where(xp.abs(curvature) < least, least, curvature)


class _Newton:
    """A step rule. A rejected trial raises the damping of the curvature, and an accepted one lowers it."""

    def __init__(self, family: Family, box: _Box) -> None:
        self.family, self.box = family, box

    def iterate(self, ratios: Array) -> tuple[Iterate, _Point]:
        """The iterate's gradient is scaled to units of its own rounding error."""
        point = _evaluate(self.family, self.box, ratios)
        return Iterate(ratios, point.value, point.force / point.noise), point

    def start(self, first: Iterate) -> Any:
        return self.iterate(first.point)[1], xp.zeros_like(first.value)

    def step(self, problem: Problem, current: Iterate, memory: Any) -> tuple[Iterate, Any]:
        point, damping = memory
        ratios = problem.project(self._target(current.point, point, damping[..., None]), current.point)
        trial, moved = self.iterate(ratios)

        # Near the optimum a decrease is lost in the rounding of the values. The forces still show it.
        distance = self.box.weights * (ratios - current.point)
        work = distance * (point.base * point.force + moved.base * moved.force)
        doubt = _TOLERANCE * xp.abs(distance) * point.base * point.noise
        rise, slack = moved.value - point.value, _TOLERANCE * point.value_noise
        accepted = (rise < -slack) | ((rise <= slack) & ((work - doubt).sum(axis=-1) <= 0))
        accepted = accepted & xp.isfinite(trial.gradient).all(axis=-1)
        current, point = select(accepted, (trial, moved), (current, point))
        return current, (point, xp.where(accepted, damping / 5, xp.where(damping > 1e-4, 4 * damping, 0.1)))

    def _target(self, ratios: Array, point: _Point, damping: Array) -> Array:
        family, box = self.family, self.box
        means, base, force = point[:3]
        information = _information(family, box.y, means, base)
        curvature = family.loss_curvature(box.y, means)
        positive = xp.maximum(xp.abs(curvature), information)
        curvature = _away_from_zero(curvature + damping * positive, information)

        # A ratio is held if a step down its own gradient would end on a bound.
        alone = ratios - force / ((1 + damping) * positive * base)
        free = box.first | ((box.low < alone) & (alone < box.high))
        before = previous(box.total)
        fraction = ratio(ratios, before)
        push = xp.where(free, force, 0)
        # The gradient lets later means follow in proportion, so a free mean's force reaches earlier ones.
        load = -box.weights * fraction * push
        change, mass_change = _respond(box.weights, free, fraction, curvature, push, 0 * load, load)

        drift = ratio(mass_change, before * base)
        newton = ratios + (change / base - ratios * drift) / xp.maximum(1 + drift, 0.25)
        # Negative curvature can point a released ratio back into its bound, where it would stay for ever.
        is_blocked = xp.clip(newton, box.low, box.high) == ratios
        is_inside = (box.low < ratios) & (ratios < box.high)
        target = xp.where(free & (is_inside | ~is_blocked), newton, alone)
        # The loss of a positive observation is infinite at zero.
        return target if family == NORMAL else xp.maximum(target, xp.where(box.y > 0, ratios / 64, 0))


def _descend(family: Family, box: _Box, start: Array) -> Solution:
    def residual(ratios: Array, gradient: Array) -> Array:
        return xp.where(xp.where(gradient > 0, ratios == box.low, ratios == box.high), 0, abs(gradient)).max(
            -1
        )

    rule = _Newton(family, box)
    problem = Problem(
        objective=lambda ratios: rule.iterate(ratios)[0][1:],
        project=lambda ratios, _: xp.clip(ratios, box.low, box.high),
        residual=residual,
    )
    return minimise(problem, start, rule, tol=_TOLERANCE, max_iter=_MAX_ITERATIONS)


def _ratios_of_data(box: _Box, *, lifted: bool) -> Array:
    """The data's own ratios, clipped. `lifted` first raises the first entry until none of them exceeds 1."""
    before, sums = previous(box.total), sum_before(box.weights * box.y)
    if lifted:
        sums = sums + xp.where(box.weights > 0, box.y * before - sums, 0).max(axis=-1, keepdims=True)
    return xp.clip(xp.where(sums > 0, box.y * before / sums, 1), box.low, box.high)


def _better_of_two(family: Family, box: _Box) -> Solution:
    """The lower cone often holds two minima, since the loss of a huge mean grows only as its log.

    One pools the entries that break the order. In the other, a huge first mean sets the later ones free.
    """
    starts = xp.stack([_ratios_of_data(box, lifted=lifted) for lifted in (False, True)])
    both = _descend(family, jax.tree.map(lambda part: xp.stack([part, part]), box), starts)
    # Between values that differ by rounding, the one that converged wins.
    margin = 16 * _TOLERANCE * xp.finfo(starts.dtype).eps
    scores = xp.where(xp.isnan(both.value), np.inf, both.value * (1 - margin * both.converged))
    pooled, freed = (Solution(*(part[index] for part in both)) for index in range(2))
    return select(scores[1] < scores[0], freed, pooled)


def _best_vertex(box: _Box) -> tuple[Array, Array]:
    """The edge of the lower cone whose inner product with the data is largest, by policy iteration.

    Returns its ratios and that product. The projection is zero unless the product is positive.
    """

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, _, value, ratios = state
        masses = box.weights * ratios * xp.exp(_log_base(box, ratios))
        gains = masses * box.y
        pays = box.y * (sum_before(masses) + masses) + sum_after(gains) > 0
        gain = gains.sum(axis=-1)
        is_better = gain > value
        best, improved = select(is_better, (ratios, xp.where(pays, box.high, box.low)), (best, best))
        return best, is_better, xp.where(is_better, gain, value), improved

    start = xp.where(box.y > 0, box.high, box.low)
    lowest = xp.full_like(start[..., 0], -np.inf)
    state: tuple[Array, ...] = (start, lowest < 0, lowest, start)
    best, _, value, _ = ops.while_loop(lambda state: state[1].any(), improve, state)
    return best, value


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _optimum(family: Family, y: Array, weights: Array, means: Array, ratios: Array, free: Array) -> Array:
    """`means`, as a function of the data and the weights that they are optimal for."""
    return means


@_optimum.defjvp
def _optimum_jvp(family: Family, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the conditions for a minimum on the face where only the `free` ratios move."""
    (y, weights, _, ratios, free), (dy, dweights, *_) = primals, tangents
    means = _optimum(family, *primals)
    slope, dslope = jax.jvp(lambda y: family.loss_slope(y, means), (y,), (dy,))
    information = 1 / family.variance(xp.where(means > 0, means, 1))
    curvature = _away_from_zero(family.loss_curvature(y, means), information)
    sizes = ops.stop_gradient(weights * means * information * (means + xp.abs(y)))
    cost, _ = balanced_tail(weights * means * slope, sizes)
    multiplier = slope + ratio(cost, xp.cumsum(weights * means, axis=-1))

    # A tied mean is a weighted average, so the weights move the face itself.
    before = sum_before(weights)
    dilution = sum_before(dweights) * ratio(xp.ones_like(before), before)
    fraction = xp.where(free, 0, ratio(ratios, before))
    carried = xp.where(free, 0, -means) * dilution
    load = fraction * (
        weights * (dslope + curvature * carried) + (dweights - weights * dilution) * multiplier
    )
    shift = means * dweights + weights * carried
    change, _ = _respond(weights, free, fraction, curvature, dslope, shift, load)
    return means, change + carried


@compiled(static_argnums=(2, 3))
def _solve(y: Array, weights: Array, family: Family, side: str) -> tuple[Array, Array]:
    # Stand-ins keep the loss finite for a missing entry, and for a row whose fit is plainly zero.
    is_zero = ~(y > 0).any(axis=-1, keepdims=True)
    y = xp.where(is_zero | ((weights == 0) & (family != NORMAL and not family.is_discrete)), 1, y)
    box = _box(ops.stop_gradient(y), ops.stop_gradient(weights), family, side)
    if family == NORMAL:
        start, gain = _best_vertex(box)
        is_zero = is_zero | (gain[..., None] <= 0)
        box, start = box._replace(y=xp.where(is_zero, 1, box.y)), xp.where(is_zero, box.high, start)
        ratios, _, converged, *_ = _descend(family, box, start)
    elif side == "upper":
        ratios, _, converged, *_ = _descend(family, box, _ratios_of_data(box, lifted=False))
    else:
        ratios, _, converged, *_ = _better_of_two(family, box)
    free = box.first | ((box.low < ratios) & (ratios < box.high))
    means = _evaluate(family, box, ratios).means
    fitted = _optimum(family, xp.where(is_zero, 1, y), weights, means, ratios, free)
    return xp.where(is_zero, 0, fitted), converged


def solve(y: Array, weights: Array, family: Family, side: str) -> tuple[Array, Array]:
    """The fit of clean rows of one shape (see `starshaped_forms`), and whether it converged."""
    if not on_host():
        return _solve(y, weights, family, side)
    # Missing entries lengthen the rows, so that few lengths are compiled.
    fitted, converged = _solve(pad_rows(y, 0), pad_rows(weights, 0), family, side)
    return fitted[..., : y.shape[-1]], converged
