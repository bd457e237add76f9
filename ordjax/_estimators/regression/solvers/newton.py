"""The maximum of the likelihood over the shapes' cones, by Newton's method, and its derivative.

The problem is to maximise `Σ l(y, η)` over the rows, where `η = Z β` is the linear predictor and each term's
part of `β` lies in the cone of its shape. An offset adds to `η` within `l`. With the rows' scores `u = l'(η)`
and weights `w = -l''(η)`, a step goes to the `β` in the cones that minimises

    Σ w (η + u / w - Z β)².

This is iteratively reweighted least squares (McCullagh and Nelder 1989, section 2.5) with constraints. A
`Hessian` that couples the rows stands in place of `w`, and the terms' penalties add to the sum. The
step is zero exactly where the optimality conditions hold, so its size is the residual behind `converged`.
In place of a line search, it is shortened by how fast the weights can grow along it (Bach 2010).

A `Solver` does the least squares: `dense` in O(n p² + p³) for p parameters, or `backfitting` in O(n) a sweep.
Normal data take about two steps, and others five to ten. Where a mean goes to an end of its range, its `η`
moves by about 1 a step until the likelihood stops changing, which takes about 30 steps in float64. Whether
the maximum is then at infinity is decided in `separation`.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, custom_jvp, in_slices, ops, xp
from ordjax._estimators.regression.rows import DesignRows, shifted
from ordjax._estimators.regression.shapes import Shape
from ordjax._estimators.regression.solvers.backfitting import BackfittingSolver
from ordjax._estimators.regression.solvers.dense import DenseSolver, suits_dense
from ordjax._estimators.regression.solvers.separation import (
    as_direction,
    direction_of_recession,
    is_drifting,
    rounding_of,
    unbounded,
)
from ordjax._estimators.regression.solvers.solver import Solver
from ordjax._families import Hessian, Likelihood
from ordjax._kernels.arithmetic import apply
from ordjax._kernels.shortcuts import twins

# A step during which no weight grows by more than the exponential of this raises the likelihood.
_SAFE_GROWTH = 1.5
# Steps towards an end of the range are about 1 long, while those towards a maximum shrink to nothing.
_STEADY_STEP = 0.1
# The responses that take about a second to fit.
_SLICE_ENTRIES = 2**18

# The rest are powers of the type's `eps`.
# Convergence is quadratic, so a step this short in every `η` leaves an error of about `eps`.
_STEP_POWER = 0.5
# A mean this near an end of its range, beside the null fit's, is too flat in `η` to be held to that.
_EXTREME_POWER = 0.5
# Such rows are done when a step gains this little likelihood. Going on to `eps` would sink their weights
# below the solvers' ridge, where steps shrink for no good reason.
_GAIN_POWER = 0.8
# A weight that underflows would make its row a missing one. This floor is below the square of a rounding.
_LEAST_WEIGHT_POWER = 2.2
# A far-out covariate costs digits. With fewer than this share of them left, a fit has not converged.
_KEPT_POWER = 1 / 3


class Solution(NamedTuple):
    """The `parameters` `(..., size)`, each term's `slack` constraints `(..., terms)`, and `converged`.

    `recession` is the direction of recession, in which the parameters would grow without bound. It is zero if
    the likelihood has a maximum, and None if the family's always has.
    """

    parameters: Array
    recession: Array | None
    slack: Array
    converged: Array


class _State(NamedTuple):
    """An iterate in the solver's coordinates. `is_extreme` marks the rows at, or bound for, an end.

    Without an intercept, `drift` is the last step, unless that was nothing.
    """

    point: Array
    face: Array
    is_settled: Array
    is_extreme: Array
    drift: Array
    steps: Array


def _solver(
    rows: DesignRows, shapes: tuple[Shape, ...], likelihood: Likelihood, y: Array, units: Array
) -> Solver:
    is_shared = likelihood.is_quadratic and not rows.is_penalised
    problems = math.prod((units if is_shared else y).shape[:-1]) * max(rows.subgroups, 1)
    return (DenseSolver if suits_dense(rows, shapes, problems) else BackfittingSolver)(rows, shapes)


def _normalised(
    rows: DesignRows, likelihood: Likelihood, y: Array, units: Array
) -> tuple[DesignRows, Array, Array]:
    """Return the rows and the factor with which a common mean has information 1, and its linear predictor."""
    mean = likelihood.null_mean(rows, y, units)
    information = ops.stop_gradient(rows.total(units) * likelihood.information(mean))
    penalties = jax.tree.map(lambda matrix: matrix / information[..., None, None], rows.penalties)
    return (
        dataclasses.replace(rows, penalties=penalties),
        1 / rows.spread(information),
        likelihood.link(mean),
    )


def _remoteness(rows: DesignRows, shapes: tuple[Shape, ...]) -> Array:
    """Return how many times further a change of slope can move each row's `η` than a typical row's."""
    own = xp.abs(rows.columns).max(axis=-1)
    terms = (xp.asarray(x.remoteness(), own.dtype)[at] for x, at in zip(shapes, rows.codes, strict=True))
    return functools.reduce(xp.maximum, terms, own)


def _expand(
    rows: DesignRows,
    likelihood: Likelihood,
    y: Array,
    units: Array,
    factor: Array,
    eta: Array,
    remoteness: Array,
) -> tuple[Array, Hessian]:
    if likelihood.is_profiled:  # The units count ties, so they cannot be scaled first.
        scores, (weights, coupling) = likelihood.expand(rows, y, units, eta)
        scores, hessian = (
            factor * scores,
            Hessian(factor * weights, coupling and (lambda x: factor * coupling(x))),
        )
    else:
        scores, hessian = likelihood.expand(rows, y, units * factor, eta)
    if likelihood.is_quadratic:
        return scores, hessian
    floor = xp.finfo(y.dtype).eps ** _LEAST_WEIGHT_POWER / remoteness**2
    return scores, hessian._replace(weights=hessian.weights + xp.where(units > 0, floor, 0))


def _newton(
    shapes: tuple[Shape, ...],
    rows: DesignRows,
    likelihood: Likelihood,
    y: Array,
    units: Array,
    offset: Array | None,
) -> tuple[Solution, Array]:
    """Return the solution, and the face on which it lies."""
    rows, factor, intercept = _normalised(rows, likelihood, y, units)
    if offset is not None:
        intercept = intercept - rows.total(units * offset) / rows.total(units)
    solver, eps = _solver(rows, shapes, likelihood, y, units), float(xp.finfo(y.dtype).eps)
    remoteness = xp.ones((), y.dtype) if likelihood.is_quadratic else _remoteness(rows, shapes)
    is_seen, is_bad, null_eta = units > 0, xp.isnan(intercept), shifted(rows.spread(intercept), offset)
    signs = likelihood.outward_signs(y) if likelihood.has_intercept else None
    extreme_eta = -math.log(eps) * _EXTREME_POWER

    def step(state: _State) -> _State:
        eta, was = shifted(solver.linear(state.point), offset), state.is_settled
        scores, hessian = _expand(rows, likelihood, y, units, factor, eta, remoteness)
        hessian = hessian if likelihood.is_concave else Hessian(hessian.weights)
        point, face, is_solved = solver.step(state.point, state.face, scores, hessian)
        move = solver.linear(point - state.point) * is_seen
        residual, is_extreme, drift = xp.abs(move), state.is_extreme, state.drift
        if not likelihood.has_intercept:
            # A row that is in no risk set has no say in where it goes.
            move = move * (hessian.weights > eps**2)
            is_steady = is_drifting(rows, hessian, move, solver.linear(drift) * (move != 0), remoteness)
            residual = xp.where(rows.spread(is_steady), 0, xp.abs(move))
            is_moving = rows.largest(xp.abs(move)) > eps**_STEP_POWER
            drift = xp.where(was[..., None], drift, (point - state.point) * is_moving[..., None])
        if signs is not None:
            depth, after, null = map(likelihood.canonical, (eta, eta + move, null_eta))
            is_leaving = signs * (after - depth) > _STEADY_STEP
            is_extreme = is_seen & (is_leaving | (signs * (depth - null) > extreme_eta))
            residual = xp.where(is_extreme, 0, residual)
            # A remote row holds the others back until its weight is smaller by its remoteness squared.
            gain = rows.total(hessian.weights * (move * xp.where(is_leaving, remoteness, 1)) ** 2)
            is_solved = is_solved & (gain <= eps**_GAIN_POWER)
            is_extreme = xp.where(rows.spread(was), state.is_extreme, is_extreme)
        if not likelihood.is_quadratic:
            growth = rows.largest(likelihood.weight_growth(eta, move, null_eta))[..., None]
            length = xp.maximum(xp.log1p(growth), _SAFE_GROWTH) / xp.maximum(growth, _SAFE_GROWTH)
            point = xp.where(length < 1, state.point + length * (point - state.point), point)
        return _State(
            xp.where(was[..., None], state.point, point),
            xp.where(was[..., None], state.face, face),
            was | (is_solved & (rows.largest(residual) <= eps**_STEP_POWER)),
            is_extreme,
            drift,
            state.steps + 1,
        )

    null_point, face = intercept[..., None] * (np.arange(solver.size) == 0), solver.tightest()
    face = xp.broadcast_to(face, intercept.shape + face.shape)
    start = _State(
        null_point,
        face,
        is_bad,
        xp.zeros_like(is_bad if signs is None else y, bool),
        0 * null_point,
        xp.int32(0),
    )
    end = ops.while_loop(lambda s: ~s.is_settled.all() & (s.steps < solver.max_steps), step, start)

    recession, converged = None, end.is_settled & ~is_bad
    if not likelihood.has_intercept:
        recession = solver.parameters(as_direction(solver, end.drift * converged[..., None]))
    if signs is not None:
        fitted = end.point - null_point
        scales = xp.maximum(remoteness, xp.abs(solver.linear(fitted)) / extreme_eta)
        candidates = xp.where(end.is_extreme, signs, 0)
        direction, is_decided = direction_of_recession(solver, fitted, end.face, candidates, scales, is_seen)
        # Separated rows have no score in the limit, so what is left of it biases the finite parameters.
        scores = _expand(
            rows, likelihood, y, units, factor, shifted(solver.linear(end.point), offset), remoteness
        )[0]
        is_separated = xp.isinf(unbounded(scores, solver.linear(direction)))
        bias = rows.total(xp.where(is_separated, xp.abs(scores) * remoteness, 0))
        recession, converged = (
            solver.parameters(direction),
            converged & is_decided & (bias <= eps**_KEPT_POWER),
        )
    none = xp.zeros((*converged.shape, 0), np.int32)
    slack = xp.concatenate([none, *(count[..., None] for count in solver.slack(end.face))], axis=-1)
    return Solution(solver.parameters(end.point), recession, slack, converged), end.face


_optimum = custom_jvp(_newton, nondiff_argnums=(0,))


@_optimum.defjvp
def _optimum_jvp(shapes: tuple[Shape, ...], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The score stays orthogonal to the face, so the parameters move by the inverse Hessian on that."""
    rows, likelihood, y, units, _ = primals
    solution, face = _optimum(shapes, *primals)
    eta, remoteness = rows.linear(solution.parameters), _remoteness(rows, shapes)

    def expansion(
        penalties: tuple[Array | None, ...],
        likelihood: Likelihood,
        y: Array,
        units: Array,
        offset: Array | None,
    ) -> tuple[Array, DesignRows, Hessian]:
        own, factor, _ = _normalised(dataclasses.replace(rows, penalties=penalties), likelihood, y, units)
        scores, hessian = _expand(own, likelihood, y, units, factor, shifted(eta, offset), remoteness)
        return own.transpose(scores) - own.penalty_gradient(solution.parameters), own, hessian

    inputs, changes = ((x[0].penalties, *x[1:]) for x in (primals, tangents))
    score_change = jax.jvp(lambda *x: expansion(*x)[0], inputs, changes)[1]
    _, scaled, hessian = expansion(*inputs)
    product = functools.partial(scaled.hessian_product, hessian)
    solver = _solver(ops.stop_gradient(scaled), shapes, likelihood, y, units)
    inverse = solver.on_face(face, hessian._replace(weights=ops.stop_gradient(hessian.weights)))

    def solve(_: object, totals: Array) -> Array:
        # The second round takes out the solver's ridge.
        return ops.fori_loop(0, 2, lambda _, x: x + inverse(totals - product(x)), 0 * totals)

    tangent = jax.lax.custom_linear_solve(product, score_change, solve, symmetric=True)
    still, same_face = jax.tree.map(
        lambda x: xp.zeros_like(x, dtype=x.dtype if x.dtype == y.dtype else jax.dtypes.float0),
        (solution, face),
    )
    return (solution, face), (still._replace(parameters=tangent), same_face)


def _maximise(
    rows: DesignRows,
    y: Array,
    units: Array,
    shapes: tuple[Shape, ...],
    likelihood: Likelihood,
    offset: Array | None,
) -> Solution:
    if rows.recentred is None:
        return _optimum(shapes, rows, likelihood, y, units, offset)[0]
    found = _optimum(
        shapes, dataclasses.replace(rows.recentred, penalties=rows.penalties), likelihood, y, units, offset
    )[0]

    def restored(parameters: Array) -> Array:
        free, *terms = rows.split(parameters)
        return xp.concatenate([apply(rows.recentring, free), *terms], axis=-1)

    parameters, recession, eps = restored(found.parameters), found.recession, xp.finfo(y.dtype).eps
    if recession is not None:
        # A slope that is zero but for rounding would still move a far-out row.
        is_rounding = xp.abs(recession) < rounding_of(recession)[..., None]
        recession = restored(
            xp.where(is_rounding & (np.arange(rows.size) < rows.columns.shape[1]), 0, recession)
        )
    eta, free = rows.recentred.linear(found.parameters), rows.expand(0, rows.split(parameters)[0])
    error = (xp.abs(rows.linear(parameters) - eta) + eps * xp.abs(free)) / (1 + xp.abs(eta))
    is_kept = rows.largest(ops.stop_gradient(error) * (units > 0)) <= eps**_KEPT_POWER
    return Solution(parameters, recession, found.slack, found.converged & is_kept)


_compiled = jax.jit(_maximise, static_argnums=3)


def maximise(
    rows: DesignRows,
    y: Array,
    units: Array,
    shapes: tuple[Shape, ...],
    likelihood: Likelihood,
    offset: Array | None = None,
) -> Solution:
    """The MLE from means `y` `(..., n)` of `units`, which are `(n,)` or alike. NaN spoils its own problem.

    Normal data must be in units near their spread. A plain call never compiles: its steps are few.
    """

    def solve(y: Array, units: Array, offset: Array | None) -> Solution:
        return twins(_maximise, _compiled)(rows, y, units, shapes, likelihood, offset)

    if likelihood.is_quadratic or rows.subgroups or jax.tree.leaves((rows.penalties, likelihood)):
        return solve(y, units, offset)
    return in_slices(solve, (y, units, offset), (1, 1, 1), _SLICE_ENTRIES)
