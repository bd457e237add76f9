"""Starshaped means without a closed form: gamma, geometric, and normal ones held at zero in the lower cone.

This chooses where `newton` starts, so that it ends at the best minimum, and differentiates that minimum.
"""

import functools

import jax
import numpy as np

from ordjax._backend import Array, compiled, custom_jvp, ops, with_twin, xp
from ordjax._families import NORMAL, Family
from ordjax._kernels.arithmetic import ratio
from ordjax._kernels.rowwise import pad_rows
from ordjax._kernels.sums import sum_after, sum_before
from ordjax._projections.starshaped.newton import (
    TOLERANCE,
    Box,
    away_from_zero,
    descend,
    evaluate,
    log_running_mean,
    make_box,
    solve_on_face,
)
from ordjax._solvers.projected_gradient import Solution, select
from ordjax._solvers.recurrences import balanced_tail, previous


def _ratios_of_data(box: Box, *, lifted: bool) -> Array:
    """The data's own ratios, clipped. `lifted` first raises the first entry until none of them exceeds 1."""
    before, sums = previous(box.total), sum_before(box.weights * box.y)
    if lifted:
        sums = sums + xp.where(box.weights > 0, box.y * before - sums, 0).max(axis=-1, keepdims=True)
    return xp.clip(xp.where(sums > 0, box.y * before / sums, 1), box.low, box.high)


def _better_of_two(family: Family, box: Box) -> Solution:
    """The lower cone often holds two minima, since the loss of a huge mean grows only as its log.

    One pools the entries that break the order. In the other, a huge first mean sets the later ones free.
    """
    starts = xp.stack([_ratios_of_data(box, lifted=lifted) for lifted in (False, True)])
    both = descend(family, jax.tree.map(lambda part: xp.stack([part, part]), box), starts)
    # Between values that differ by rounding, the one that converged wins.
    margin = 16 * TOLERANCE * xp.finfo(starts.dtype).eps
    scores = xp.where(xp.isnan(both.value), np.inf, both.value * (1 - margin * both.converged))
    pooled, freed = (Solution(*(part[index] for part in both)) for index in range(2))
    return select(scores[1] < scores[0], freed, pooled)


def _best_vertex(box: Box) -> tuple[Array, Array]:
    """The edge of the lower cone whose inner product with the data is largest, by policy iteration.

    Returns its ratios and that product. The projection is zero unless the product is positive.
    """

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, _, value, ratios = state
        masses = box.weights * ratios * xp.exp(log_running_mean(box, ratios))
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
def _optimum_jvp(
    family: Family, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Differentiate the conditions for a minimum on the face where only the `free` ratios move."""
    (y, weights, _, ratios, free), (dy, dweights, *_) = primals, tangents
    means = _optimum(family, *primals)
    slope, dslope = jax.jvp(lambda y: family.loss_slope(y, means), (y,), (dy,))
    information = 1 / family.variance(xp.where(means > 0, means, 1))
    curvature = away_from_zero(family.loss_curvature(y, means), information)
    sizes = ops.stop_gradient(weights * means * information * (means + xp.abs(y)))
    later_slope, _ = balanced_tail(weights * means * slope, sizes)
    multiplier = slope + ratio(later_slope, xp.cumsum(weights * means, axis=-1))

    # A tied mean is a weighted average, so the weights move the face itself.
    before = sum_before(weights)
    dilution = sum_before(dweights) * ratio(xp.ones_like(before), before)
    fraction = xp.where(free, 0, ratio(ratios, before))
    carried = xp.where(free, 0, -means) * dilution
    sum_gradient = fraction * (
        weights * (dslope + curvature * carried) + (dweights - weights * dilution) * multiplier
    )
    shift = means * dweights + weights * carried
    change, _ = solve_on_face(weights, free, fraction, curvature, dslope, shift, sum_gradient)
    return means, change + carried


@compiled(static_argnums=(2, 3))
def _solve(y: Array, weights: Array, family: Family, side: str) -> tuple[Array, Array]:
    # Stand-ins keep the loss finite for a missing entry, and for a row whose fit is plainly zero.
    is_zero = ~(y > 0).any(axis=-1, keepdims=True)
    y = xp.where(is_zero | ((weights == 0) & (family != NORMAL and not family.is_discrete)), 1, y)
    box = make_box(ops.stop_gradient(y), ops.stop_gradient(weights), family, side)
    if family == NORMAL:
        start, gain = _best_vertex(box)
        is_zero = is_zero | (gain[..., None] <= 0)
        box, start = box._replace(y=xp.where(is_zero, 1, box.y)), xp.where(is_zero, box.high, start)
        ratios, _, converged, *_ = descend(family, box, start)
    elif side == "upper":
        ratios, _, converged, *_ = descend(family, box, _ratios_of_data(box, lifted=False))
    else:
        ratios, _, converged, *_ = _better_of_two(family, box)
    free = box.first | ((box.low < ratios) & (ratios < box.high))
    means = evaluate(family, box, ratios).means
    fitted = _optimum(family, xp.where(is_zero, 1, y), weights, means, ratios, free)
    return xp.where(is_zero, 0, fitted), converged


def _solve_padded(y: Array, weights: Array, family: Family, side: str) -> tuple[Array, Array]:
    """Missing entries lengthen the rows of a plain call, so that few lengths are compiled."""
    fitted, converged = _solve(pad_rows(y, 0), pad_rows(weights, 0), family, side)
    return fitted[..., : y.shape[-1]], converged


@with_twin(_solve_padded)
def solve(y: Array, weights: Array, family: Family, side: str) -> tuple[Array, Array]:
    """The fit of clean rows of one shape (see `forms`), and whether it converged."""
    return _solve(y, weights, family, side)
