"""The masses `p >= 0` that maximise `Σ w log P - Σ p`, where each `P` is the sum of `p` over a range.

The weights add up to one, and so then do the masses. With `d = Σ w / P` over the ranges that hold a mass, the
maximum has `d <= 1`, with equality wherever `p > 0` (Gentleman and Geyer 1994). Each round takes a step of
the iterative convex minorant algorithm, which chooses the masses that are not zero, one of Newton's method on
those, and one of EM (Turnbull 1976). Without Newton's, it is the hybrid of Wellner and Zhan (1997).

Arrays are one row `(n,)`. Range `i` is `starts[i]:ends[i]`, and masses beyond the last range are padding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.interpreters import ad, mlir

from ordjax._backend import Array, custom_jvp, ops, xp
from ordjax._kernels import rowwise
from ordjax._kernels.search import take
from ordjax._kernels.segments import segment_sum
from ordjax._kernels.shortcuts import is_known, twins
from ordjax._projections.chain import project_chain
from ordjax._solvers.recurrences import following, previous, ratio

_MAX_ROUNDS, _MAX_HALVINGS, _MAX_EXCHANGES, _MAX_DIRECTIONS = 100, 30, 21, 1000
# The share of its mass that a range keeps, whatever a step asks.
_KEPT = 0.01
# The residual at which the search ends, and the largest that counts as converged.
_TARGET, _CERTIFIED = 1e-12, 1e-9


class _Ranges(NamedTuple):
    """The observations, among `size` masses."""

    starts: Array
    ends: Array
    size: int

    def sums(self, masses: Array) -> Array:
        """The sum over each range. What the running total lost to rounding is added, for a tiny range."""
        total = xp.append(0, xp.cumsum(masses))
        lost = xp.append(0, xp.cumsum(masses - xp.diff(total)))
        return sum(take(part, self.ends) - take(part, self.starts) for part in (total, lost))  # type: ignore[return-value]

    def at_edges(self, terms: Array) -> tuple[Array, Array]:
        """The sums `(size + 1,)` of the terms of the ranges that start, and that end, at each position."""
        return segment_sum(terms, self.starts, self.size + 1), segment_sum(terms, self.ends, self.size + 1)

    def spread(self, terms: Array) -> Array:
        """The transpose of `sums`: for each mass, the sum of the terms of the ranges that hold it."""
        entering, leaving = self.at_edges(terms)
        return xp.cumsum(entering - leaving)[:-1]

    def distinct(self, terms: Any) -> tuple["_Ranges", Any]:
        """In a plain call, each range once, and the sum of its copies' terms."""
        keys, index = np.unique(
            self.starts.astype(np.int64) * (self.size + 1) + self.ends, return_inverse=True
        )
        starts, ends = xp.divmod(keys, self.size + 1)
        return _Ranges(starts, ends, self.size), np.bincount(index, terms)


def _residual(masses: Array, slopes: Array) -> Array:
    """By how much the conditions for a maximum fail, given `slopes = d - 1`."""
    return xp.where(masses > 0, xp.abs(slopes), slopes).max()


def _solve(ranges: _Ranges, masses: Any, curvatures: Any, slopes: Any, tolerance: Any, unit: Any) -> Any:
    """Newton's step on the masses that are not zero, by conjugate gradients.

    It ends once the slopes have shrunk by `tolerance`, from a squared norm that counts as at most `unit`.
    Returns the step and that norm.

    The preconditioner is the sum of EM's, which suits short ranges, and the inverse diagonal of the Hessian
    in the cumulative masses, which suits long ones.
    """
    is_free, position = masses > 0, xp.arange(ranges.size, dtype=np.int32)
    latest = ops.cummax(xp.where(is_free, position + 1, 0))
    upcoming = following(ops.cummin(xp.where(is_free, position, ranges.size), reverse=True), ranges.size)
    diagonal = segment_sum(sum(ranges.at_edges(curvatures))[1:], latest, ranges.size + 1)[1:]  # type: ignore[index]
    inverse_diagonal, earlier = ratio(xp.ones_like(diagonal), diagonal), previous(latest)

    def precondition(slopes: Array) -> Array:
        rises = inverse_diagonal * (slopes - take(xp.append(slopes, 0), upcoming))
        return xp.where(is_free, masses * slopes + rises - take(xp.append(0, rises), earlier), 0)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, size, solution, slopes, direction = state
        pull = xp.where(is_free, ranges.spread(curvatures * ranges.sums(direction)), 0)
        length = size / (direction * pull).sum()
        slopes = slopes - length * pull
        steepest = precondition(slopes)
        new_size = (slopes * steepest).sum()
        return (
            count + 1,
            new_size,
            solution + length * direction,
            slopes,
            steepest + new_size / size * direction,
        )

    slopes = xp.where(is_free, slopes, 0)
    direction = precondition(slopes)
    size = (slopes * direction).sum()
    unit = xp.minimum(unit, size)
    solution = ops.while_loop(
        lambda state: (state[1] > tolerance**2 * unit) & (state[0] < _MAX_DIRECTIONS),
        step,
        (xp.int32(0), size, 0 * direction, slopes, direction),
    )[2]
    return solution, unit


def _bounded_step(ranges: _Ranges, masses: Any, curvatures: Any, slopes: Any) -> Array:
    """Newton's step that leaves no mass negative, by an active-set method.

    Masses that the step would make negative are held at zero. Once there are none, those that would gain
    are released, except in the last exchanges, so that the step ends within its bounds.
    """
    if is_known(lambda: 2 * np.count_nonzero(masses) < ranges.size):
        # Many ranges hold the same masses, once those of zero are left out.
        support, before, step = (
            np.flatnonzero(masses),
            np.append(0, np.cumsum(masses > 0)),
            np.zeros_like(masses),
        )
        few, summed = _Ranges(before[ranges.starts], before[ranges.ends], len(support)).distinct(curvatures)
        step[support] = _bounded_step(few, masses[support], summed, slopes[support])
        return step
    tolerance = xp.clip(_residual(masses, slopes), 1e-4, 0.03)

    def remaining(step: Array) -> Array:
        return slopes - ranges.spread(curvatures * ranges.sums(step))

    def solve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, is_free, step, unit = state
        step, free = xp.where(is_free, step, -masses), xp.where(is_free, masses, 0)
        change, own = _solve(ranges, free, curvatures, remaining(step), tolerance, unit)
        step = step + change
        stays = is_free & (masses + step > 0)
        may_release = (stays == is_free).all() & (count < 2 * _MAX_EXCHANGES // 3)
        stays = stays | (may_release & (masses > 0) & (remaining(step) > 0))
        return count + 1, (stays == is_free).all(), stays, step, xp.where(count == 0, own, unit)

    start = xp.int32(0), xp.zeros_like(masses[0], dtype=bool), masses > 0, 0 * masses, np.inf + masses[0]
    return ops.while_loop(lambda state: ~state[1] & (state[0] < _MAX_EXCHANGES), solve, start)[3]


def _maximise(ranges: _Ranges, weights: Array) -> Array:
    is_used = xp.arange(ranges.size) < ranges.ends.max()
    # No range of the maximum is lighter than its weight, so a mass far below all weights is rounding.
    negligible = 10 * _TARGET * xp.where(weights > 0, weights, 1).min()

    def derivatives(masses: Array) -> tuple[Array, ...]:
        sums = ranges.sums(masses)
        return sums, xp.where(is_used, ranges.spread(weights / sums) - 1, 0), weights / sums / sums

    def climb(masses: Any, sums: Any, curvatures: Any, step: Any) -> Array:
        """The first point that gains, as the step is halved. Masses that would be negative are pooled."""
        stiffness = sum(ranges.at_edges(curvatures))[1:]  # type: ignore[index]

        def project(moved: Array) -> Array:
            rises = xp.diff(xp.maximum(project_chain(xp.cumsum(moved), stiffness), 0), prepend=0)
            # Where nothing was pooled, a mass keeps the digits that the running total has no room for.
            return xp.where((abs(rises - moved) < 1e-15) & (moved >= 0), moved, rises)

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            trial = project(masses + 0.5 ** state[0] * step)
            # A light range would halt every step that overshoots it, so none may lose nearly all its mass.
            is_starved = ranges.sums(trial) < _KEPT * sums
            trial = trial + _KEPT * masses * (ranges.spread(is_starved.astype(sums.dtype)) > 0)
            growth = ranges.sums(trial - masses) / sums
            gain = (weights * xp.log1p(growth)).sum() - (trial - masses).sum()
            gains = gain >= -1e-15
            return state[0] + 1, gains, xp.where(gains, trial, masses)

        start = xp.int32(0), xp.zeros_like(sums[0], dtype=bool), masses
        return ops.while_loop(lambda state: ~state[1] & (state[0] < _MAX_HALVINGS), attempt, start)[2]

    def minorant_step(masses: Array) -> Array:
        sums, slopes, curvatures = derivatives(masses)
        rises = ratio(slopes - following(slopes), sum(ranges.at_edges(curvatures))[1:])  # type: ignore[index]
        return climb(masses, sums, curvatures, xp.where(is_used, rises - previous(rises), 0))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, masses, slopes = state
        needs_support = (count == 0) | (xp.where(masses > 0, 0, slopes).max() > _TARGET)
        masses = ops.cond(needs_support, minorant_step, lambda same: same, masses)
        sums, slopes, curvatures = derivatives(masses)
        masses = climb(masses, sums, curvatures, _bounded_step(ranges, masses, curvatures, slopes))
        masses = xp.where(masses < negligible, 0, masses * (1 + derivatives(masses)[1]))
        slopes = derivatives(masses)[1]
        return count + 1, _residual(masses, slopes), masses, slopes

    masses = ranges.spread(weights / (ranges.ends - ranges.starts))
    masses = xp.where(is_used, xp.maximum(masses, negligible), 0)
    slopes = derivatives(masses)[1]
    start = xp.int32(0), _residual(masses, slopes), masses, slopes
    return ops.while_loop(lambda state: (state[1] > _TARGET) & (state[0] < _MAX_ROUNDS), improve, start)[2]


def _in_float64(name: str, function: Callable[..., Array]) -> rowwise.Kernel:
    """A kernel `(values, starts, ends, *more)` that runs `function(ranges, values, *more)` in float64.

    Its operands and its result keep their type, so the wide one never reaches the user's program.
    """

    def of_row(values: Array, starts: Array, ends: Array, *more: Array) -> Array:
        wide = (part.astype(np.float64) for part in (values, *more))
        return function(_Ranges(starts, ends, values.shape[0]), *wide).astype(values.dtype)

    def lowering(in_turn: bool) -> Callable[..., Any]:
        of_batch = functools.partial(rowwise.over_rows, of_row, in_turn=in_turn)
        return rowwise.as_lowering(of_batch, is_wide=True)

    kernel = rowwise.define(name, of_row, lowering(in_turn=True), of_row)
    mlir.register_lowering(kernel.primitive, lowering(in_turn=False))
    return kernel


_sums = _in_float64("ordjax_range_sums", _Ranges.sums)
_spread = _in_float64("ordjax_range_spread", _Ranges.spread)
_maximum = _in_float64("ordjax_turnbull", _maximise)
_newton = _in_float64(
    "ordjax_turnbull_newton",
    lambda ranges, slopes, masses, curvatures: _solve(ranges, masses, curvatures, slopes, 1e-12, np.inf)[0],
)


def _make_linear(kernel: rowwise.Kernel, transpose: rowwise.Kernel) -> None:
    ad.defjvp(kernel.primitive, lambda tangent, _, *ranges: kernel(tangent, *ranges), None, None)
    ad.primitive_transposes[kernel.primitive] = lambda cotangent, _, *ranges: [
        None if type(cotangent) is ad.Zero else transpose(cotangent, *ranges),
        None,
        None,
    ]


_make_linear(_sums, _spread)
_make_linear(_spread, _sums)


def _over_distinct_ranges(weights: Array, starts: Array, ends: Array) -> Array:
    masses = _maximise(*_Ranges(starts, ends, int(ends.max())).distinct(weights))
    return xp.pad(masses, (0, len(weights) - len(masses)))


@custom_jvp
def _masses(weights: Array, starts: Array, ends: Array) -> Array:
    return twins(_over_distinct_ranges, _maximum)(weights, starts, ends)


@_masses.defjvp
def _masses_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The masses that are zero stay so, and the others keep `d = 1`."""
    weights, *ranges = primals
    masses = _masses(*primals)
    sums, is_zero = _sums(masses, *ranges), masses == 0
    curvatures = weights / sums / sums

    def hessian(change: Array) -> Array:
        pull = _spread(curvatures * _sums(xp.where(is_zero, 0, change), *ranges), *ranges)
        return xp.where(is_zero, change, pull)

    def solve(_: Any, slopes: Array) -> Array:
        return xp.where(is_zero, slopes, _newton(slopes, *ranges, *ops.stop_gradient((masses, curvatures))))

    slopes: Array = xp.where(is_zero, 0, _spread(tangents[0] / sums, *ranges))
    return masses, xp.where(is_zero, 0, ops.custom_linear_solve(hessian, slopes, solve, symmetric=True))


def fit_masses(weights: Array, starts: Array, ends: Array) -> tuple[Array, ...]:
    """The masses, their sum over each range, and whether they meet the conditions for the maximum.

    The weights add up to one. A range of weight zero repeats another, and some range starts, and some range
    ends, at each mass.
    """
    masses = _masses(weights, starts, ends)
    sums = _sums(masses, starts, ends)
    slopes = _spread(ops.stop_gradient(weights / sums), starts, ends) - 1
    # Each mass is compared by itself, since XLA's maximum of a long row may skip NaN.
    is_met = xp.where(masses > 0, xp.abs(slopes), slopes) <= max(_CERTIFIED, 8 * xp.finfo(weights.dtype).eps)
    return masses, sums, is_met.all()
