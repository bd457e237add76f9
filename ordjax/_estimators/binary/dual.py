"""The probabilities `μ` of the observed binary patterns, from the dual of Gamrot's problem.

Write `ones[i]` and `zeros[j]` for the observed mass whose outcome `i` is 1, and whose outcome `j` is 0.
The unseen mass can complete `μ` to a distribution with lawful marginals exactly when

    ones[i] + zeros[j] <= 1 for i below j,   ones <= upper,   zeros <= 1 - lower,   Σ μ <= 1.

That is `B μ <= c` with `B >= 0`, so no product with `B` cancels. Constraints and their multipliers lie in
one square table: the pairs, then a column for `upper`, a row for `lower`, and the corner for the total.
Everything here takes one problem, whose bounds have been tightened along the order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, custom_jvp, ops, xp
from ordjax._estimators.binary.patterns import sum_of_columns, sum_of_rows
from ordjax._kernels.arithmetic import times
from ordjax._kernels.segments import exact_quantum, round_to
from ordjax._solvers.projected_gradient import BarzilaiBorwein, Problem, minimise

# The default tolerance, near the least residual that rounding allows.
TOL = {"float32": 2e-6, "float64": 1e-12}
MAX_ITER = 10_000
# The steps before the scaling is first renewed. Later rounds are longer.
_FIRST_ROUND = 25
# A floor for the scaling, so that a constraint that few patterns enter takes no huge step.
_LEAST_CURVATURE = 1e-2


class Masses(NamedTuple):
    """Each row's share of its pattern's probability, which constraints are tight, and how the solver did."""

    mass: Array
    tight: Array
    residual: Array
    iterations: Array


def _table(pairs: Array, upper: Array, lower: Array, total: Array) -> Array:
    return xp.block([[pairs, upper[:, None]], [lower[None], total.reshape(1, 1)]])


def _used(patterns: Array, mass: Array) -> Array:
    """`B μ`, as a table."""
    ones, zeros = sum_of_rows(mass, patterns), sum_of_rows(mass, 1 - patterns)
    return _table(ones[:, None] + zeros, ones, zeros, mass.sum())


def _used_exactly(patterns: Array, mass: Array) -> Array:
    """`B μ` for masses that sum to about 1, without the rounding of long sums.

    Repeated rows all round the same way, by more than the tolerance. Multiples of one power of two add
    without error, and what they leave over is too small to matter.
    """
    coarse = round_to(exact_quantum(xp.asarray(2, mass.dtype)), mass)
    return _used(patterns, coarse) + _used(patterns, mass - coarse)


def _price(patterns: Array, multipliers: Array) -> Array:
    """`B'λ`, for each row."""
    of_one, of_zero = multipliers[:-1].sum(axis=1), multipliers[:, :-1].sum(axis=0)
    return times(patterns, of_one) + times(1 - patterns, of_zero) + multipliers[-1, -1]


def limits(below: Array, lower: Array, upper: Array) -> Array:
    """`c`, as a table. It is zero where there is no constraint, or one that no observed pattern enters."""
    return _table(below.astype(lower.dtype), upper, 1 - lower, xp.ones((), lower.dtype))


@custom_jvp
def solve(patterns: Array, shares: Array, limit: Array, tol: Array, max_iter: Array) -> Masses:
    """Minimise `c'λ - Σ f log(B'λ)` over `λ >= 0`, where the shares `f` sum to 1. Then `μ = f / B'λ`.

    At the optimum `c'λ = 1`, so `log(c'λ)` can stand for `c'λ`. That removes the curvature in the size of
    `λ`, which dwarfs all others, and with it nine steps in ten.
    """
    # Dividing each constraint by its limit makes `c` all ones, however small a bound is.
    scale = xp.where(limit > 0, 1 / limit, 0)
    seen = shares != 0

    def price(multipliers: Array) -> Array:
        return xp.where(seen, _price(patterns, scale * multipliers), 1)

    def slack(mass: Array) -> Array:
        return 1 - scale * _used_exactly(patterns, mass)

    def objective(multipliers: Array) -> tuple[Array, Array]:
        total = multipliers.sum()
        prices = price(multipliers) / total
        return -(shares * xp.log(prices)).sum(), slack(shares / prices) / total

    def residual(multipliers: Array, gradient: Array) -> Array:
        # However small a multiplier is, it may be the whole price of a rare pattern.
        return xp.where(multipliers > 0, xp.abs(gradient), -gradient).max() * multipliers.sum()

    def curvature(multipliers: Array) -> Array:
        """The Hessian's diagonal at an optimum, `Σ f (B / B'λ - 1)²`."""
        prices = price(multipliers)
        weights = shares / prices**2
        squares = ops.at(_used(patterns, weights))[:-1, :-1].add(
            2 * times(patterns.T * weights, 1 - patterns)
        )
        return xp.maximum(scale**2 * squares + 2 * slack(shares / prices) - 1, _LEAST_CURVATURE)

    def rescale_and_descend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        multipliers, _, done = state
        problem = Problem(objective, lambda point, _: xp.maximum(point, 0), curvature(multipliers), residual)
        steps = xp.minimum(_FIRST_ROUND + done // 4, max_iter - done)
        solution = minimise(problem, multipliers, BarzilaiBorwein(), tol=tol, max_iter=steps)
        return solution.point / solution.point.sum(), solution.residual, done + solution.iterations

    multipliers, final_residual, iterations = ops.while_loop(
        lambda state: (state[1] > tol) & (state[2] < max_iter),
        rescale_and_descend,
        (
            ops.at(xp.zeros_like(limit))[-1, -1].set(1),
            xp.full_like(limit[-1, -1], np.inf),
            xp.zeros_like(limit[-1, -1], np.int32),
        ),
    )
    mass = shares / price(multipliers)
    tight = (multipliers > 0) | (slack(mass) <= 4 * TOL[mass.dtype.name])
    return Masses(mass, tight, final_residual, iterations)


def _price_directions(tight: Array, dtype: np.dtype) -> tuple[Array, Callable[[Array], Array]]:
    """The span of the tight constraints, as coefficients of `(pattern, 1)`, and their least-squares fit.

    There may be r² of them, but their span has at most `r + 1` dimensions.
    """

    def combine(table: Array) -> Array:
        table = xp.where(tight, table, 0)
        of_one, of_zero = table[:-1].sum(axis=1), table[:, :-1].sum(axis=0)
        return xp.append(of_one - of_zero, of_zero.sum() + table[-1, -1])

    count = tight.astype(dtype)
    pairs, of_one, of_zero = count[:-1, :-1], count[:-1].sum(axis=1), count[:, :-1].sum(axis=0)
    border = pairs.sum(axis=1) - of_zero
    gram = _table(xp.diag(of_one + of_zero) - pairs - pairs.T, border, border, of_zero.sum() + count[-1, -1])
    root = xp.sqrt(xp.maximum(xp.diagonal(gram), 1))[:, None]
    values, vectors = xp.linalg.eigh(gram / root / root.T)
    kept = values > 8 * len(values) ** 0.5 * xp.finfo(dtype).eps * values[-1]
    half = vectors / root * xp.where(kept, ops.rsqrt(values), 0)
    return root * vectors * kept, lambda table: times(half, times(combine(table), half))


@solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Masses, Masses]:
    """Tight constraints stay tight: `B dμ = dc`, with `dμ = (μ / f) df - (μ² / f) B'dλ`."""
    (patterns, shares, *_), (_, dshares, dlimit, *_) = primals, tangents
    solution = solve(*primals)
    seen = shares != 0
    ratio = xp.where(seen, solution.mass, 0) / xp.where(seen, shares, 1)
    curvature = ratio * solution.mass
    design = xp.append(patterns, xp.ones_like(patterns[:, :1]), axis=1)

    directions, fit_limits = _price_directions(solution.tight, shares.dtype)
    weighted = ops.stop_gradient(xp.sqrt(curvature)[:, None] * times(design, directions))
    # The SVD of NaN need not end. The bad problem's NaN comes back through `ratio`.
    triangle = xp.linalg.qr(xp.nan_to_num(weighted), mode="r")
    half = times(directions, xp.linalg.pinv(triangle, rtol=4 * len(directions) * xp.finfo(shares.dtype).eps))
    change = ops.custom_linear_solve(
        lambda coefficients: sum_of_rows(curvature * sum_of_columns(design, coefficients), design),
        sum_of_rows(ratio * dshares, design) - fit_limits(dlimit),
        lambda _, right: times(half, times(right, half)),
        symmetric=True,
    )
    return solution, Masses(
        ratio * dshares - curvature * sum_of_columns(design, change),
        xp.zeros_like(solution.tight, dtype=jax.dtypes.float0),
        xp.zeros_like(solution.residual),
        xp.zeros_like(solution.iterations, dtype=jax.dtypes.float0),
    )
