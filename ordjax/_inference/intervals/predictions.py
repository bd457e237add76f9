"""Confidence intervals for a regression's predictions, from the same free fit as those of its effects.

A spline enters by its basis. A monotone term of steps is bounded by its nearest bin on the side of the limit.
Any other term takes its own bin, moved out to a neighbour's value where that is further.
"""

import dataclasses

import jax
import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array, in_working_type, ops, xp
from ordjax._core.labels import Labels
from ordjax._core.types import ArrayInput, TableInput
from ordjax._estimators.regression import (
    DesignPoints,
    DesignRows,
    RegressionFit,
    RegressionSummary,
    on_new_rows,
    shifted,
)
from ordjax._families.ordinal import Ordinal
from ordjax._inference.intervals.effects import FreeLimits, free_limits
from ordjax._inference.intervals.result import Interval, scope_note
from ordjax._inputs.checks import nan_if
from ordjax._results.base import batch_of, labelled, labelled_like, summary_of

# A sandwich holds the covariance of all the rows that it is given, and each subgroup takes them all.
_AT_ONCE = 256


def _limit(sign: int, found: FreeLimits, at: DesignRows) -> Array:
    """The upper (`sign` 1) or the lower (-1) limit of the linear predictor at concrete rows."""
    fit, free, binnings, *_ = found
    codes, shares, beyond, is_lost = list(at.codes), list(at.shares), 0, False

    def at_rows(values: np.ndarray, levels: Array) -> np.ndarray:
        return values[levels] if at.subgroup is None else values[at.subgroup, levels]

    for index, (binning, term, shape) in enumerate(zip(binnings, free.terms, fit.shapes, strict=True)):
        if fit.design.rows.shares[index] is not None:
            continue
        sides, share = {}, shares[index][:, 0]  # type: ignore[index]
        codes[index], is_between = codes[index] + (share == 1), (share > 0) & (share < 1)
        for side in (-1, 1):
            level = at_rows(binning.nearest(side), codes[index] + (side > 0) * is_between)
            sides[side] = np.where(level < 0, -1, at_rows(binning.bin_beside(side), level))
        toward = 0 if shape.order is None else sign * shape.order.direction
        codes[index] = sides[toward] if toward else at_rows(binning.bins, codes[index])
        near = [codes[index]] if toward else [codes[index], *sides.values()]
        values = [sign * at.at_levels(term.means.value, np.maximum(own, 0)) for own in near]
        beyond = beyond + xp.stack(values).max(axis=0) - values[0]
        codes[index], shares[index] = np.maximum(codes[index], 0), None
        is_lost = is_lost | (np.min(near, axis=0) < 0) | (at.at_levels(term.information, codes[index]) == 0)

    sizes = tuple(term.information.shape[-1] for term in free.terms)
    rows = in_working_type(
        dataclasses.replace(at, codes=tuple(codes), shares=tuple(shares), sizes=sizes), fit.dtype
    )
    parts = [free.columns, *(term.means for term in free.terms)]
    if not fit.design.has_intercept:  # A hazard is relative to average columns, and to each term's origin.
        bases = [np.diag(np.arange(at.columns.shape[1]) == 0), *(x.origin[..., None, :] for x in binnings)]
        minus = -np.ones(1, fit.y.dtype)
        parts = [
            x.plus(x.combined(base.astype(minus.dtype)), minus) for x, base in zip(parts, bases, strict=True)
        ]
    value, loadings, own = (
        xp.concatenate(x, axis=-1 - (i == 1))
        for i, x in enumerate(zip(*(part[:3] for part in parts), strict=True))
    )
    # Only indicators have a noise of their own, so its variance adds up as the values do.
    moves = xp.moveaxis(ops.map(rows.linear, xp.moveaxis(loadings, -1, 0)), 0, -1)
    normals = free.columns._replace(value=rows.linear(value), loadings=moves, own_variance=rows.linear(own))

    def margins(part: slice) -> Array:
        some = normals._replace(loadings=moves[..., part, :], own_variance=normals.own_variance[..., part])
        if at.subgroup is None:
            return some.margin(found.critical[..., :1])
        # Each subgroup has its own critical value and its own clusters.
        every = some._replace(
            loadings=some.loadings[..., None, :, :], own_variance=some.own_variance[..., None, :]
        )
        return every.margin(found.critical[..., :1])[
            ..., at.subgroup[part], np.arange(len(at.subgroup[part]))
        ]

    step = _AT_ONCE if fit.clustering or at.subgroups else max(len(at.columns), 1)
    margin = xp.concatenate([margins(slice(i, i + step)) for i in range(0, len(at.columns), step)], axis=-1)
    limit = normals.value + sign * (beyond + xp.where(is_lost, np.inf, margin))
    return limit * rows.spread(fit.y_scale) + rows.spread(fit.centre)


def prediction_intervals(
    result: RegressionFit, level: ArrayLike, simultaneous: bool, at: TableInput, offset: ArrayInput | None
) -> Interval:
    """`confidence_interval` for the means of a regression at new rows."""
    summary = summary_of(result)
    if isinstance(summary.family, Ordinal):
        raise ValueError(
            "at gives limits of one mean a row, and an ordinal fit has a probability for each grade. Use "
            'bayes.compare(fit).predict(data), or fit whether a grade is passed with family="binomial".'
        )

    def limits(fit: RegressionSummary, points: DesignPoints, shift: Array | None) -> tuple[Array, ...]:
        rows, size, count = points.rows, len(points.is_known), fit.design.rows.subgroups
        found, estimate = free_limits(result, level, size if simultaneous else 1), fit.predict(points, shift)
        if rows.subgroup is None and count:  # Each subgroup predicts all the rows.
            rows = jax.tree.map(lambda x: np.concatenate([x] * count), rows)
            rows = dataclasses.replace(
                rows, subgroup=np.arange(count, dtype=np.int32).repeat(size), subgroups=count
            )
        ends = (nan_if(_limit(sign, found, rows), rows.spread(found.bad), axes=0) for sign in (-1, 1))
        shape = (*fit.y_scale.shape[: -1 if points.rows.subgroups else None], size)
        lower, upper = (fit.likelihood.link.inverse(shifted(end.reshape(shape), shift)) for end in ends)
        return xp.minimum(lower, estimate), xp.maximum(upper, estimate), estimate

    columns = tuple(on_new_rows(result, at, offset, limits))  # type: ignore[arg-type]
    intervals = Interval(
        lower=columns[0],
        upper=columns[1],
        _columns=columns,
        _level=xp.zeros(columns[0].shape[:-1], columns[0].dtype) + level,
        _axes=(Labels("row", np.arange(columns[0].shape[-1])),),
        _quantity=summary.response if summary.likelihood.has_intercept else "hazard ratio",
        _subject=f"predictions of a {summary.subject}",
        _is_simultaneous=simultaneous,
        _notes=(scope_note(simultaneous, "the model", is_exact=False),),
    )
    # Rows that name their own subgroups leave no axis of those.
    batch = batch_of(result)[: -1 if columns[0].ndim == result.converged.ndim else None]
    return labelled(labelled_like(intervals, result), batch)
