"""The smoothness of each spline by restricted maximum likelihood, and its effective degrees of freedom.

About a fit, let `G` be the information, `S = Σ exp(ρ) P` the penalties, and `D(ρ)` the least penalised sum of
squares of the working residuals. With `r` the rank of each `P`, REML minimises

    log |G + S| - Σ r ρ + D / φ,   or with an unknown dispersion φ,   ... + (n - unpenalised) log D.

Newton's method does that, and alternates with the fit until `ρ` settles (Breslow and Clayton 1993; Wood 2017,
section 6.6). The splines' cones play no part. Normal data need one round, in O(n p + p³) for p parameters.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, custom_jvp, ops, xp
from ordjax._estimators.regression.profile import profile_out
from ordjax._estimators.regression.rows import DesignRows, shifted
from ordjax._estimators.regression.shapes import FreeShape, Shape
from ordjax._estimators.regression.solvers.dense import RIDGE
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.terms import SmoothTerm, Term
from ordjax._families import Likelihood
from ordjax._kernels.arithmetic import apply, divide, times
from ordjax._kernels.shortcuts import twins

Penalties = tuple[Array | None, ...]

# `ρ` is measured against the information of a typical coefficient. Soft walls at these values keep it finite
# where the best fit is a line, or passes through every point.
_ROUGHEST, _SMOOTHEST = -12, 18
# No direction is penalised by more than this many times that information, which float32 could not resolve.
_STIFFEST = 500
# A term of steps or a factor is held at its fit if it has more levels than this, unless it is profiled out,
# and always if it has fewer rows than this for each.
_MAX_LEVELS, _REPLICATES = 200, 4
_MAX_STEPS, _MAX_ROUNDS = 60, 30


class Model(NamedTuple):
    """A regression's data, any known `dispersion` on the scale of `y`, and any `counts` of identical rows."""

    rows: DesignRows
    likelihood: Likelihood
    y: Array
    units: Array
    offset: Array | None
    dispersion: Array | None
    counts: Array | None = None


class _Working(NamedTuple):
    """The quadratic model in some columns of each term, about their coefficients `start`.

    Attributes:
        squares: The sum of squares of the working residuals, and `df` the rows less the profiled levels.
    """

    information: Array
    scores: Array
    start: Array
    squares: Array
    df: Array


def _working(model: Model, parameters: Array, axes: dict[int, np.ndarray]) -> _Working:
    """In the columns `axes` of each spline, which come last, after the other parameters."""
    from scipy.linalg import block_diag

    rows, parts = model.rows, model.rows.split(parameters)[1:]
    scores, hessian = model.likelihood.expand(
        rows, model.y, model.units, shifted(rows.linear(parameters), model.offset)
    )
    others = [
        i for i, size in enumerate(rows.sizes) if i not in axes and _REPLICATES * size <= len(rows.columns)
    ]
    factors = [i for i in others if rows.shares[i] is None]
    factor = max(factors, key=rows.sizes.__getitem__, default=None) if hessian.coupling is None else None
    kept = [i for i in others if i != factor and rows.sizes[i] <= _MAX_LEVELS]
    rows = rows.only([*kept, *axes, *([] if factor is None else [factor])])
    dense, information, _, means, variances = profile_out(
        rows, None if factor is None else len(rows.sizes) - 1, hessian
    )
    levels = variances if factor is None else rows.collect(len(rows.sizes), scores)
    totals = dense.transpose(scores) - apply(xp.swapaxes(means, -1, -2), levels)
    plain = [np.eye(rows.columns.shape[1]), *(np.eye(size)[:, 1:] for size in rows.sizes[: len(kept)])]
    basis = block_diag(*plain, *axes.values()).astype(scores.dtype)
    start = xp.concatenate([times(parts[i], own.astype(scores.dtype)) for i, own in axes.items()], axis=-1)
    return _Working(
        times(basis.T, times(information, basis)),
        times(totals, basis),
        xp.pad(start, [(0, 0)] * (start.ndim - 1) + [(basis.shape[1] - start.shape[-1], 0)]),
        rows.total(divide(scores**2, hessian.weights)) - (levels**2 * variances).sum(axis=-1),
        rows.total(((model.units > 0) * (1 if model.counts is None else model.counts)).astype(scores.dtype))
        - (variances > 0).astype(scores.dtype).sum(axis=-1),
    )


def _inverse(matrix: Array) -> Array:
    """Of a symmetric matrix, whose aliased directions get a huge variance."""
    diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
    scale = ops.rsqrt(xp.where(diagonal > 0, diagonal, 1))
    scale = scale[..., None] * scale[..., None, :]
    return (
        xp.linalg.inv(
            matrix * scale + RIDGE * xp.finfo(scale.dtype).eps * xp.eye(scale.shape[-1], dtype=scale.dtype)
        )
        * scale
    )


class _Reml:
    """The criterion of a model's splines, in the eigenvectors of their penalties."""

    def __init__(self, terms: tuple[Term, ...], model: Model) -> None:
        rows, likelihood, y, units, *_ = self.model = model
        splines = {i: term for i, term in enumerate(terms) if isinstance(term, SmoothTerm)}
        self.shapes = tuple(FreeShape(x.shape.size) if i in splines else x.shape for i, x in enumerate(terms))
        self.spectra = {i: term.spectrum for i, term in splines.items()}
        typical = likelihood.information(likelihood.null_mean(rows, y, units)) * rows.total(units)
        typical = typical + xp.zeros_like(rows.total(y))
        self.typical = typical[..., None] / np.array([rows.sizes[i] for i in splines], y.dtype)

    def penalties(self, rho: Array) -> Penalties:
        found = list(self.model.rows.penalties)
        for place, (index, spectrum) in enumerate(self.spectra.items()):
            values, axes = (own.astype(rho.dtype) for own in spectrum)
            values = values * xp.exp(rho[..., place, None])
            values = self.typical[..., place, None] * values / (1 + values / _STIFFEST)
            found[index] = times(axes * values[..., None, :], axes.T)
        return tuple(found)

    def working(self, rho: Array) -> _Working:
        rows, likelihood, y, units, offset, *_ = self.model
        found = maximise(
            dataclasses.replace(rows, penalties=self.penalties(rho)),
            y,
            units,
            self.shapes,
            likelihood,
            offset,
        )
        return _working(self.model, found.parameters, {i: axes for i, (_, axes) in self.spectra.items()})

    def derivatives(self, working: _Working, rho: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian in `ρ`."""
        from scipy.linalg import block_diag

        (information, scores, start, squares, df), known = working, self.model.dispersion
        values = block_diag(*(values for values, _ in self.spectra.values())).astype(rho.dtype)
        values = np.pad(values, [(0, 0), (start.shape[-1] - values.shape[1], 0)])
        ranks, own = (
            (values > 0).sum(axis=-1).astype(rho.dtype),
            (xp.exp(rho) * self.typical)[..., None] * values,
        )
        total, eye = own.sum(axis=-2), np.eye(len(values), dtype=rho.dtype)
        inverse = _inverse(information + total[..., None] * np.eye(values.shape[1], dtype=rho.dtype))
        step = apply(inverse, scores - total * start)
        pulls = own * (start + step)[..., None, :]
        costs, traces = apply(pulls, start + step), apply(own, xp.diagonal(inverse, axis1=-2, axis2=-1))
        bend = costs[..., None] * eye - 2 * times(pulls, times(inverse, xp.swapaxes(pulls, -1, -2)))
        if known is None:
            least = (
                squares + (step * (apply(information, step) - 2 * scores)).sum(axis=-1) + costs.sum(axis=-1)
            )
            least = xp.maximum(least, xp.finfo(rho.dtype).eps * (df + squares))
            known = least / xp.maximum(df - values.shape[1] + ranks.sum(), 1)
            bend = bend - costs[..., None] * costs[..., None, :] / least[..., None, None]
        above, below = xp.exp(rho - _SMOOTHEST), xp.exp(_ROUGHEST - rho)
        hessian = (traces + above + below)[..., None] * eye - times(
            own, times(inverse**2, xp.swapaxes(own, -1, -2))
        )
        return traces - ranks + costs / known[..., None] + above - below, hessian + bend / known[
            ..., None, None
        ]


def _search(terms: tuple[Term, ...], model: Model) -> tuple[Array, Array]:
    """Each spline's `ρ`, and whether the search settled."""
    reml = _Reml(terms, model)
    # Where the criterion is flat to within this, `ρ` does not matter.
    tolerance = 10 * float(xp.finfo(model.y.dtype).eps) ** 0.5
    is_linear = model.likelihood.is_quadratic and len(reml.spectra) == len(terms)

    def is_flat(gradient: Array) -> Array:
        return ~(xp.abs(gradient).max(axis=-1) > tolerance)

    def descend(working: _Working, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rho, _, last, reach, steps = state
        gradient, hessian = reml.derivatives(working, rho)
        values, axes = xp.linalg.eigh(xp.nan_to_num(hessian))
        along = apply(xp.swapaxes(axes, -1, -2), gradient) / (xp.abs(values) + tolerance / 100)
        move = xp.nan_to_num(apply(axes, xp.clip(-along, -reach, reach)) * ~is_flat(gradient)[..., None])
        # Steps that turn back are shortened, so that they cannot cycle.
        reach = reach * xp.where((move * last).sum(axis=-1, keepdims=True) < 0, 0.7, 1).astype(rho.dtype)
        return rho + move, is_flat(gradient), move, reach, steps + 1

    def alternate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rho, is_settled, rounds = state
        working = reml.working(rho)
        start = rho, xp.zeros_like(is_settled), 0 * rho, xp.ones_like(rho[..., :1]), xp.int32(0)
        new, is_least, *_ = ops.while_loop(
            lambda x: ~(x[1] | is_settled).all() & (x[4] < _MAX_STEPS),
            functools.partial(descend, working),
            start,
        )
        is_done = is_least if is_linear else is_flat(reml.derivatives(working, rho)[0])
        return xp.where(is_settled[..., None], rho, new), is_settled | is_done, rounds + 1

    start = xp.full_like(reml.typical, 2), xp.zeros_like(reml.typical[..., 0], bool), xp.int32(0)
    return ops.while_loop(lambda x: ~x[1].all() & (x[2] < _MAX_ROUNDS), alternate, start)[:2]  # type: ignore[return-value]


_optimum = custom_jvp(_search, nondiff_argnums=(0,))


@_optimum.defjvp
def _optimum_jvp(
    terms: tuple[Term, ...], primals: tuple[Model], tangents: tuple[Model]
) -> tuple[tuple[Array, Array], ...]:
    """The criterion's gradient stays zero."""
    rho, is_settled = _optimum(terms, *primals)

    def gradient(rho: Array, model: Model) -> Array:
        reml = _Reml(terms, model)
        return reml.derivatives(reml.working(rho), rho)[0]

    jacobian = jax.jacfwd(lambda shift: gradient(rho + shift, *primals))(xp.zeros(rho.shape[-1], rho.dtype))
    change = jax.jvp(functools.partial(gradient, rho), primals, tangents)[1]
    return (rho, is_settled), (
        -apply(xp.linalg.pinv(jacobian), change),
        np.zeros(is_settled.shape, jax.dtypes.float0),
    )


def _choose(terms: tuple[Term, ...], model: Model) -> tuple[Penalties, Array]:
    rho, is_settled = _optimum(terms, model)
    return _Reml(terms, model).penalties(rho), is_settled


# The penalties that REML chooses for each problem, and whether it settled.
choose_penalties = twins(_choose, jax.jit(_choose, static_argnums=0))


def effective_df(model: Model, parameters: Array, shapes: dict[int, Shape]) -> dict[int, Array]:
    """For splines of these shapes, the trace of the smoother on the fit's face, less the constant."""
    rows, dtype, rays = (
        model.rows,
        parameters.dtype,
        {i: np.c_[x.lines(), x.rays()] for i, x in shapes.items()},
    )
    information = _working(model, parameters, rays).information
    size = end = information.shape[-1]
    is_free, penalties = xp.ones((*parameters.shape[:-1], size), bool), {}
    for index in reversed(shapes):
        values, own = rows.split(parameters)[index + 1], rays[index].astype(dtype)
        normals, start = shapes[index].constraints().astype(dtype), end - own.shape[1]
        is_slack = times(values, normals.T) > RIDGE * xp.finfo(dtype).eps * times(
            xp.abs(values), np.abs(normals.T)
        )
        is_free = xp.concatenate([is_free[..., : end - len(normals)], is_slack, is_free[..., end:]], axis=-1)
        own = np.pad(own, [(0, 0), (start, size - end)])
        penalties[index], end = (times(own.T, times(rows.penalties[index], own)), own.any(axis=0)), start  # type: ignore[arg-type]
    on_face = is_free[..., None] & is_free[..., None, :]
    inverse = _inverse((information + sum(matrix for matrix, _ in penalties.values())) * on_face) * on_face
    leverages = (inverse * information).sum(axis=-1)
    return {index: (leverages * penalties[index][1]).sum(axis=-1) for index in shapes}


def lighter(term: SmoothTerm, penalty: Array, information: Array) -> Array:
    """The penalty for intervals, which allows for the error of its weight, given the rows' `information`.

    The variance that it gives the roughness is doubled, and raised by what the data could just detect. So a
    fit that is a line has the limits of a gentle curve.
    """
    values, axes = (own[..., :-1].astype(penalty.dtype) for own in term.spectrum)
    chosen = (axes * times(penalty, axes)).sum(axis=-2)
    detected = information[..., None] / len(axes) * values / values[-1]
    return times(axes * (1 / (2 / chosen + 1 / detected))[..., None, :], axes.T)
