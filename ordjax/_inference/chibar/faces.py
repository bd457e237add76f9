"""How many of a regression's constraints are slack when noise is fitted: the weights of its tests.

The cone of a monotone or convex term is spanned by its steps or hinges. The number of those that a fit uses
is the number of constraints that bind in the polar cone, whose covariance is the information of those
columns given all others. That needs no inverse, so it also serves where a level has no data.
"""

import functools
from typing import Any

import numpy as np

from ordjax._backend import Array, in_working_type, ops, route, xp
from ordjax._estimators.regression.information import between, placed, row_information, spectrum
from ordjax._estimators.regression.profile import profile_out
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.shapes import FreeShape, OrderedShape, Shape
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._families import NORMAL
from ordjax._inference.chibar import chains
from ordjax._inference.chibar.levels import level_probs
from ordjax._inference.chibar.weights import MAX_EXACT, binding_probs, mixing_weights
from ordjax._inference.simulation.batches import (
    draw_count,
    frequencies,
    in_chunks,
    over_noise,
    where_needed,
)
from ordjax._kernels.arithmetic import divide, times

# Beyond these numbers of constraints and of parameters, noise is fitted on the rows, without a matrix.
_MAX_PIVOTED, _MAX_PARAMETERS = 40, 1500
# Fitting noise on the rows costs at least this much, and this much for each row, in entries of a chain.
_LEAST_COST, _ROW_COST = 20_000, 40


def _largest_free(shapes: tuple[Shape, ...]) -> int | None:
    """The position of the free term with the most levels, if there is one."""
    free = [index for index, shape in enumerate(shapes) if isinstance(shape, FreeShape)]
    return max(free, key=lambda index: shapes[index].size, default=None)


def _given_the_rest(rows: DesignRows, shapes: tuple[Shape, ...], parts: list[Any], weights: Any) -> Any:
    """The information of some columns of each term, given the model in which all constraints bind."""
    largest = _largest_free(shapes)
    rows, gram, diagonal, *_ = profile_out(rows, largest, weights)
    own = placed(rows, [part for index, part in enumerate(parts) if index != largest])
    rest = placed(rows, [x.lines() for index, x in enumerate(shapes) if index != largest], has_columns=True)
    sizes = times(diagonal, (rest**2).astype(gram.dtype))
    shared = times(between(gram, own, rest), spectrum(between(gram, rest, rest), sizes).root)
    alone = between(gram, own, own)
    left = alone - times(shared, xp.swapaxes(shared, -1, -2))
    before, after = times(diagonal, (own**2).astype(gram.dtype)), xp.diagonal(left, axis1=-2, axis2=-1)
    is_own = after > xp.finfo(left.dtype).eps ** 0.7 * before
    return xp.where(is_own[..., None] & is_own[..., None, :], left, 0)


def _from_rays(rows: DesignRows, shapes: tuple[Shape, ...], weights: Array) -> Array:
    return _given_the_rest(rows, shapes, [shape.rays() for shape in shapes], weights)


def _from_constraints(rows: DesignRows, shapes: tuple[Shape, ...], weights: Array) -> Array:
    levels = [np.eye(shape.size, shape.size if shape.count else 0) for shape in shapes]
    root = spectrum(_given_the_rest(rows, shapes, levels, weights)).root
    normals = placed(rows, levels).T @ placed(rows, [shape.constraints().T for shape in shapes])
    root = times(normals.T.astype(root.dtype), root)
    return times(root, xp.swapaxes(root, -1, -2))


def _simulate(rows: DesignRows, shapes: tuple[Shape, ...], draws: int, key: Any, weights: Array) -> Any:
    count, is_seen = sum(shape.count for shape in shapes), rows.split(rows.transpose(weights) > 0)[1:]

    def of_noise(noise: Array) -> Array:
        fit = maximise(rows, noise * xp.sqrt(divide(1, weights)), weights, shapes, NORMAL.likelihood())
        terms = enumerate(zip(shapes, rows.split(fit.parameters)[1:], is_seen, strict=True))
        slack = sum(shape.seen_slack(fit.slack[..., index], *own) for index, (shape, *own) in terms)
        return xp.where(fit.converged, 1 + slack, 0)

    faces = over_noise(of_noise, key, draws, weights.shape, weights.dtype)
    of_problem = functools.partial(frequencies, size=count + 1, dtype=weights.dtype)
    return of_problem(faces) if rows.subgroup is None else ops.map(of_problem, faces.T)


def _slack_probs(
    rows: DesignRows, shapes: tuple[Shape, ...], weights: Array, key: Any, *, is_regular: bool
) -> tuple[Array, Array]:
    count, first = sum(shape.count for shape in shapes), shapes[0]
    weights = xp.nan_to_num(divide(weights, rows.spread(rows.largest(weights))))
    is_plain = len(shapes) == rows.columns.shape[1] == 1 and isinstance(first, OrderedShape)
    if is_plain and first.order.pools_neighbours and first.size <= chains.MAX_GROUPS:  # type: ignore[union-attr]
        return level_probs(first.order, rows.collect(1, weights), key)  # type: ignore[arg-type]
    is_independent = all(shape.count + shape.freedom < shape.size for shape in shapes)
    # Neighbouring hinges are too nearly collinear for pivoting.
    has_hinges = any(shape.count and not isinstance(shape, OrderedShape) for shape in shapes)
    largest = _largest_free(shapes)
    dense = rows.size - (0 if largest is None else shapes[largest].size)
    is_small = count <= (MAX_EXACT if has_hinges else _MAX_PIVOTED) and dense <= _MAX_PARAMETERS
    if is_small and (is_independent or is_regular):
        of_rows = functools.partial(_from_rays if is_independent else _from_constraints, rows, shapes)
        cost = max(rows.subgroups, 1) * rows.size * dense + weights.shape[-1]
        covariance = in_chunks(of_rows, [weights], axes=1, cost=cost)
        if not is_independent:
            return mixing_weights(covariance, key)
        if count <= MAX_EXACT:
            return binding_probs(covariance)[0], xp.zeros(covariance.shape[:-2], np.int32)
        probs, draws = mixing_weights(covariance, key, independent=True)
        return probs[..., ::-1], draws
    draws = draw_count(max(_LEAST_COST, _ROW_COST * weights.shape[-1]))
    simulate = functools.partial(_simulate, rows, shapes, draws)
    probs = where_needed(simulate, xp.ones(weights.shape[:-1], bool), key, weights)
    return probs, xp.full(probs.shape[:-1], draws, np.int32)


def slack_probs(fit: RegressionSummary, shapes: tuple[Shape, ...], key: Any) -> tuple[Array, Array]:
    """The probabilities `(..., q + 1)` that 0, ..., q constraints of `shapes` are slack, and their draws.

    The noise has the information at `fit`. The draws `(...)` are 0 for quadrature.
    """
    design, count = fit.design, sum(shape.count for shape in shapes)
    if not count:
        return xp.ones_like(fit.unit)[..., None], xp.zeros_like(fit.unit, np.int32)
    is_regular = fit.is_regular and design.has_all_levels
    # Information that does not depend on the response is concrete, and so costs a traced call nothing.
    is_fixed = fit.own_units is None and not fit.family.is_discrete
    weights = design.units if is_fixed else ops.stop_gradient(row_information(fit))
    with route(weights, key):
        rows, weights = in_working_type((design.rows, weights), fit.dtype)
        found = _slack_probs(rows, shapes, weights, key, is_regular=is_regular)
    probs, draws = in_working_type(found, fit.dtype)
    return xp.broadcast_to(probs, (*fit.unit.shape, count + 1)), xp.broadcast_to(draws, fit.unit.shape)
