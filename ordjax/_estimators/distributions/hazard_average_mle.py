"""The cumulative hazards `h` that maximise `Σ failures log(1 - exp(-h)) - survivors h` in each class.

Functions take one row: sorted positive times, with some trials at each. Equal times have equal counts.
"""

from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels.block_mean import block_mean
from ordjax._projections.chain import project_chain
from ordjax._solvers.recurrences import balanced_tail, previous, solve_recurrences, sum_from

_MAX_STEPS = 200


def _odds_terms(hazard: Array) -> tuple[Array, Array]:
    """`h / (exp(h) - 1)`, and minus its derivative."""
    is_small = hazard < 0.03
    small, large = xp.where(is_small, hazard, 0), xp.where(is_small, 1, hazard)
    failed = -xp.expm1(-large)
    odds, square = xp.exp(-large) / failed, small * small
    series = 1 - small / 2 + square * (1 / 12 - square * (1 / 720 - square / 30240))
    slope = 1 / 2 - small * (1 / 6 - square * (1 / 180 - square / 5040))
    return xp.where(is_small, series, large * odds), xp.where(is_small, slope, odds * (large / failed - 1))


def _none_survive_from(survivors: Array) -> Array:
    return sum_from(ops.stop_gradient(survivors)) == 0


def increasing_average(times: Array, survivors: Array, failures: Array) -> tuple[Array, Array]:
    """The MLE with `h / times` increasing, and whether it converged.

    Each term is replaced by the Poisson likelihood with the same slope and curvature, whose ordered MLE
    is an isotonic regression. That is Newton's method on a score that is convex in `1 / h`, so from zero
    the estimates rise to the optimum with no line search.
    """
    is_infinite = _none_survive_from(survivors)
    data = times / ops.stop_gradient(times[-1]), xp.where(is_infinite, 1, survivors), failures

    def improve(rates: Array, times: Array, survivors: Array, failures: Array) -> Array:
        pull, decline = _odds_terms(rates * times)
        exposure = times * (survivors + failures * decline)
        events = failures * (pull + rates * times * decline)
        return project_chain(events / exposure, xp.where(is_infinite & ~is_infinite[0], 0, exposure))

    def is_rising(state: tuple[Array, ...]) -> Array:
        _, old, rates = state
        return (rates - old > xp.finfo(rates.dtype).eps ** 0.5 * rates).any()

    frozen, zeros = ops.stop_gradient(data), xp.zeros_like(times)
    state = ops.while_loop(
        lambda state: is_rising(state) & (state[0] < _MAX_STEPS),
        lambda state: (state[0] + 1, state[2], improve(state[2], *frozen)),
        (xp.int32(0), zeros - 1, zeros),
    )
    # Newton steps from the optimum have its derivatives: the first after one step, the next after two.
    rates = improve(improve(state[2], *data), *data)
    return xp.where(is_infinite, np.inf, rates * data[0]), ~is_rising(state)


class _Counts(NamedTuple):
    survivors: Array
    failures: Array

    def derivatives(self, logs: Array) -> tuple[Array, Array, Array]:
        """The slope and the curvature of the loss in `log h`, and the size of the slope's terms."""
        hazard = xp.exp(xp.minimum(logs, 40))
        pull, decline = _odds_terms(hazard)
        up, down = self.survivors * hazard, self.failures * pull
        return up - down, up + self.failures * hazard * decline, up + down


def _central_path(counts: _Counts, widths: Array) -> tuple[Array, Array, Array]:
    """A primal-dual interior-point method for `0 <= diff(log h) <= widths`.

    Returns `log h`, and which differences end on their lower and on their upper bound.
    """
    eps = xp.finfo(widths.dtype).eps
    is_first = xp.arange(widths.shape[0]) == 0
    overall = xp.log1p(counts.failures.sum() / counts.survivors.sum())
    logs = xp.cumsum(widths) / 2
    logs = logs + (xp.log(overall) - logs.mean())
    slope, curvature, _ = counts.derivatives(logs)
    costate = sum_from(slope) / curvature.mean()
    counts = _Counts(*(count / curvature.mean() for count in counts))
    # Row 0 belongs to the lower bounds and row 1 to the upper ones. Slacks are fractions of the width.
    multipliers = xp.maximum(xp.stack([costate, -costate]), 0) + xp.abs(costate).mean() + 1

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, length, logs, slacks, multipliers = state
        target = (slacks * multipliers).mean() * xp.maximum((1 - length) ** 2, 0.03) / slacks
        give, centre = 1 / (multipliers / slacks).sum(axis=0), target[0] - target[1]
        slope, curvature, _ = counts.derivatives(logs)
        # Nothing holds the first entry, which a very soft spring stands for.
        inverse_curvature = xp.where(is_first, 1 / (eps * curvature.sum()), widths * give)
        change, costate = solve_recurrences(
            xp.ones_like(logs), inverse_curvature, curvature, widths * give * centre, slope
        )
        opening = xp.where(is_first, 0, give * (centre - costate))
        dslacks = xp.stack([opening, -opening])
        dmultipliers = target - multipliers * (1 + dslacks / slacks)
        shrinks = xp.maximum(-dslacks / slacks, -dmultipliers / multipliers).max()
        length = 1 / xp.maximum(xp.maximum(shrinks / 0.98, xp.abs(change).max()), 1)
        moved = logs + length * change, slacks + length * dslacks, multipliers + length * dmultipliers
        return count + 1, length, *moved

    slacks = xp.full_like(multipliers, 0.5)
    start: tuple[Array, ...] = (xp.int32(0), 0.5 + 0 * overall, logs, slacks, multipliers)
    _, _, logs, slacks, multipliers = ops.while_loop(
        lambda state: ((state[3] * state[4]).mean() > max(eps**2, 1e-20)) & (state[0] < _MAX_STEPS),
        step,
        start,
    )
    binds = slacks < xp.minimum(multipliers, 0.5)
    return logs, binds[0], binds[1]


def _blocks(held: Array, dtype: np.dtype) -> Array:
    """Labels for `block_mean` that change at each difference which is not held."""
    return xp.cumsum(~held, dtype=np.int32).astype(dtype)


def _newton_step(counts: _Counts, logs: Array, blocks: Array) -> Array:
    slope, curvature, _ = counts.derivatives(logs)
    return xp.clip(-block_mean(slope, blocks, curvature, weigh="neither"), -1, 1)


def decreasing_average(widths: Array, survivors: Array, failures: Array) -> tuple[Array, Array]:
    """The MLE with `h` increasing and `h / times` decreasing, and whether it converged.

    In `log h` the loss is convex, and each difference lies between zero and its `widths`, the difference of
    the log times. An interior-point method finds the bounds that bind. The blocks that they join are then
    fitted exactly, and mended until the conditions for a minimum hold.
    """
    none_fail, all_fail = (ops.stop_gradient(count).sum() == 0 for count in (failures, survivors))
    counts = _Counts(*(xp.where(none_fail | all_fail, 1, count) for count in (survivors, failures)))
    fixed, spans = ops.stop_gradient((counts, widths))
    is_later = xp.arange(widths.shape[0]) > 0
    # After the last survivor the hazard rises as fast as it may, however little that gains.
    is_forced = is_later & ((spans == 0) | _none_survive_from(fixed.survivors))
    rounding = 8 * xp.finfo(spans.dtype).eps

    def mend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, logs, flat, steep = state
        blocks, offsets = _blocks(flat | steep, logs.dtype), xp.cumsum(xp.where(steep, spans, 0))
        logs = offsets + block_mean(logs - offsets, blocks, fixed.derivatives(logs)[1])
        change = _newton_step(fixed, logs, blocks)
        logs = logs + change
        tolerance = rounding * (1 + offsets[-1] + xp.abs(logs).max())
        is_fitted = xp.abs(change).max() ** 2 <= tolerance / 8

        slope, _, size = fixed.derivatives(logs)
        costate, costate_size = map(previous, balanced_tail(slope, size))
        violation = xp.where(flat, -costate, costate) - tolerance * costate_size
        violation = xp.where(is_fitted & (flat | steep) & ~is_forced, violation, 0)
        # Releasing many at once can cycle, so later rounds release only the worst.
        releases = (violation > 0) & ((count < 12) | (violation == violation.max()))
        rise, is_free = logs - previous(logs), is_later & ~flat & ~steep
        new_flat = xp.where(is_free, rise < -tolerance, flat & ~releases)
        new_steep = xp.where(is_free, rise > spans + tolerance, steep & ~releases)
        is_optimal = is_fitted & ((new_flat == flat) & (new_steep == steep)).all()
        return count + 1, is_optimal, logs, new_flat, new_steep

    logs, flat, steep = _central_path(fixed, spans)
    steep = is_later & (steep | is_forced)
    start: tuple[Array, ...] = (
        xp.int32(0),
        xp.zeros_like(none_fail),
        logs,
        is_later & flat & ~steep,
        steep,
    )
    _, converged, logs, flat, steep = ops.while_loop(
        lambda state: ~state[1] & (state[0] < _MAX_STEPS) & ~xp.isnan(state[2][0]), mend, start
    )

    # Newton steps from the optimum have its derivatives: the first after one step, the next after two.
    blocks = _blocks(flat | steep, logs.dtype)
    logs = logs + xp.cumsum(xp.where(steep, widths - spans, 0))
    for _ in range(2):
        logs = logs + _newton_step(counts, logs, blocks)
    return xp.where(none_fail, 0, xp.where(all_fail, np.inf, xp.exp(logs))), converged
