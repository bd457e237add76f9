"""Whether the likelihood of counts has no maximum, and the direction in which it then rises for ever.

Let `s` be 1 for a row of events only, -1 for a row of none, and 0 for any other. A *direction of recession*
is a `d` in the shapes' cones with `s z'd ≥ 0` in every row `z` of the design, and `z'd = 0` where `s = 0`. A
row is *separated* if some such direction has `s z'd > 0` there (Albert and Anderson 1984; Geyer 2009).

A fitted mean near an end of its range makes a row a candidate and no more, since a far-out covariate does
that too. So we minimise, over the cones,

    Σ (z'd / m)² over the other rows  +  κ Σ ((1 - s z'd)₊ / m)² over the candidates,

where the scale `m` keeps a far-out row from outweighing the rest. If the minimum is zero, `d` proves that all
candidates are separated. If it is not, the optimality conditions prove that no candidate whose *margin*
`s z'd` is below 1 is separated, and those join the other rows. A step costs what one of the fit does, and two
to five usually decide.

Survival times and grades are only compared with each other, so `s` does not show all directions. There the
direction is Newton's step itself, once that gains nothing and yet does not shrink.
"""

from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.solvers.solver import Solver
from ordjax._families import Hessian
from ordjax._kernels.arithmetic import divide

# A direction is scaled to move each separated row by at least this, and what it moves by less than
# `_UNMOVED` stays finite. The gap leaves room for rounding below, and for points between levels above.
_LEAST_MOVE, _UNMOVED = 16, 0.5
# So no other row may move by more than this share of the least margin.
_STRAY = _UNMOVED / _LEAST_MOVE / 2
# Any positive margin proves separation, and this one cannot be rounding.
_CLEAR_MARGIN = 0.5
# A margin that changed by more than this share in the last step may still be on its way to zero.
_STEADY_MARGIN = 0.25
# The minimum is reached once a step is this share of the largest shortfall of a margin from 1. Shortfalls
# above `_CLEAR_SHORTFALL` of the largest are then far beyond what further steps could mend.
_SETTLED_STEP, _CLEAR_SHORTFALL = 0.01, 0.25
# A generous bound on the roundings, in units of `eps`, in a linear predictor that should be zero.
_ROUNDINGS = 64
# A drift gains this power of `eps` at most, which a coupled Hessian still resolves. Its steps are 1 under a
# logit, and no shorter than the second number under any link.
_DRIFT_GAIN_POWER, _LEAST_DRIFT = 0.6, 0.01


def unbounded(values: Array, direction: Array | None) -> Array:
    """Replace `values` by their infinite limit where the direction of recession moves them."""
    if direction is None:
        return values
    return xp.where(xp.abs(direction) > _UNMOVED, xp.sign(direction) * np.inf, values)


def rounding_of(direction: Array) -> Array:
    """Bound the rounding error in the entries of a direction, and in what it adds to a typical row."""
    return _ROUNDINGS * xp.finfo(direction.dtype).eps * (1 + xp.abs(direction).max(axis=-1))


def is_drifting(rows: DesignRows, hessian: Hessian, move: Array, before: Array, remoteness: Array) -> Array:
    """Whether a `move` of the rows gains nothing, though it is at least half as long as the one `before`."""
    length, reach = rows.largest(xp.abs(move)), rows.largest((xp.abs(move) > _LEAST_DRIFT) * remoteness)
    is_flat = rows.total(move * hessian(move)) * reach**2 <= xp.finfo(move.dtype).eps ** _DRIFT_GAIN_POWER
    return is_flat & (length > xp.maximum(rows.largest(xp.abs(before)) / 2, _LEAST_DRIFT))


def as_direction(solver: Solver, drift: Array) -> Array:
    """Scale a drift so far that `unbounded` sees its shorter moves, but not its rounding."""
    length = solver.rows.largest(xp.abs(solver.linear(drift)))
    return drift * divide(xp.finfo(drift.dtype).eps ** -0.25, length)[..., None]


class _Search(NamedTuple):
    direction: Array
    face: Array
    is_candidate: Array
    is_decided: Array
    steps: Array


def direction_of_recession(
    solver: Solver,
    start: Array,
    face: Array,
    signs: Array,
    scales: Array,
    is_seen: Array,
) -> tuple[Array, Array]:
    """Return a direction that moves all separated rows, or zero, and whether that was decided.

    It is zero too where the type's digits cannot decide.

    Args:
        solver: In whose coordinates `start` and the direction are.
        start: A point of the cones, on `face`. The fit is a good one, as it has gone far along the direction.
        signs: `s` for the candidates, and 0 for all other rows.
        scales: `m`.
        is_seen: Which rows have data.
    """
    rows, eps = solver.rows, float(xp.finfo(start.dtype).eps)
    seen = is_seen * xp.ones_like(signs)
    shares = seen / rows.spread(rows.total(seen)) / scales**2
    # A small κ lets many candidates fall short at once. One whose margin is met has no curvature, and gets
    # a little so that the step is unique; that does not move the minimum.
    penalty, damping, tolerance = eps**0.25, eps**0.75, eps**0.5

    def has_any(is_marked: Array) -> Array:
        return rows.largest(is_marked.astype(start.dtype)) > 0

    def inverse_of_least(is_candidate: Array, margins: Array) -> Array:
        return rows.largest(is_candidate / xp.maximum(margins, _CLEAR_MARGIN))

    def step(search: _Search) -> _Search:
        is_candidate, before = search.is_candidate, solver.linear(search.direction)
        is_short = is_candidate & (signs * before < 1)
        weights = shares * xp.where(is_candidate, xp.where(is_short, penalty, damping * seen), 1)
        residuals = xp.where(is_candidate, is_short * (signs - before), -before)
        direction, face, is_solved = solver.step(
            search.direction, search.face, weights * residuals, Hessian(weights)
        )

        after, is_other = solver.linear(direction), is_seen & ~is_candidate
        margins, change = signs * after, xp.abs(after - before)
        rounding = rounding_of(direction)
        is_clear = (margins > _CLEAR_MARGIN) & (change < _STEADY_MARGIN * margins)
        least = 1 / xp.maximum(inverse_of_least(is_candidate, margins), eps)
        allowed = xp.minimum(rows.spread(tolerance + rounding) * scales, rows.spread(least) * _STRAY)
        is_proof = ~has_any(xp.where(is_candidate, ~is_clear, is_other & (xp.abs(after) > allowed)))

        shortfalls = is_candidate * xp.maximum(1 - margins, 0)
        worst, last = rows.largest(shortfalls), rows.largest((is_short | (shortfalls > 0)) * change)
        is_minimum = is_solved & ~is_proof & (worst > rounding) & (last <= _SETTLED_STEP * worst + rounding)
        is_refuted = rows.spread(is_minimum) & (shortfalls > _CLEAR_SHORTFALL * rows.spread(worst))
        was = search.is_decided
        is_candidate = is_candidate & (rows.spread(was) | ~is_refuted)
        return _Search(
            xp.where(was[..., None], search.direction, direction),
            xp.where(was[..., None], search.face, face),
            is_candidate,
            was | is_proof | ~has_any(is_candidate),
            search.steps + 1,
        )

    first = _Search(start, face, signs != 0, ~has_any(signs != 0), xp.int32(0))
    end = ops.while_loop(lambda s: ~s.is_decided.all() & (s.steps < solver.max_steps), step, first)
    inverse = inverse_of_least(end.is_candidate, signs * solver.linear(end.direction))
    return end.direction * (_LEAST_MOVE * inverse * end.is_decided)[..., None], end.is_decided
