"""Confidence bands for a curve, a calibration and a current-status fit, valid in finite samples."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array, compiled, deliver, on_host, ops, xp
from ordjax._backend.warn import warn
from ordjax._estimators.curves import Calibration, Curve, spline_of
from ordjax._estimators.distributions import CurrentStatus
from ordjax._estimators.functions import KnotFields, Pairs, pairs_of
from ordjax._inference.intervals.band import ConfidenceBand
from ordjax._inference.intervals.band_doubts import NOT_MONOTONE
from ordjax._inference.intervals.result import read_level
from ordjax._inference.intervals.stretches import Cells, pointwise_limits, simultaneous_limits
from ordjax._inputs.checks import Checks, nan_if
from ordjax._kernels.segments import power_of_two, segment_sum, segment_take
from ordjax._kernels.shortcuts import is_known_true
from ordjax._results.base import labelled_like
from ordjax._solvers.log_f import t_quantile

HAS_BAND = Calibration | Curve | CurrentStatus
# The work is quadratic in the cells, so beyond this many distinct positions neighbours share one.
MAX_CELLS = 500
# A plain call takes a batch in pieces of about this many stretches.
_PIECE = 1 << 20
# The relative error of a count that comes from a proportion stored in float32.
_ROUNDING = 3e-7
# Each step towards the tube formula's error rate gains a digit.
_TUBE_STEPS = 5


def _is_whole(values: Array) -> Array:
    return xp.abs(values - xp.round(values)) <= _ROUNDING * values


def _signed_limits(cells: Cells, miss: Array, simultaneous: bool) -> tuple[Array, Array]:
    method = simultaneous_limits if simultaneous else pointwise_limits
    *batch, size = cells.total.shape
    step = max(_PIECE // size**2, 1)
    if not on_host() or math.prod(batch) <= step:
        return method(cells, miss)
    flat = jax.tree.map(lambda part: part.reshape(-1, *part.shape[len(batch) :]), cells)
    pieces = (jax.tree.map(lambda x, i=i: x[i : i + step], flat) for i in range(0, math.prod(batch), step))
    limits, cross = zip(*(method(piece, miss) for piece in pieces), strict=True)
    return np.concatenate(limits, axis=1).reshape(2, *batch, size), np.concatenate(cross).reshape(batch)  # type: ignore[return-value]


def _cells(pairs: Pairs, is_binomial: Array) -> tuple[Array, Array, Array, Array]:
    """Each entry's cell, whether it lies at the cell's first position and at its last, and their width."""
    rank = pairs.ranks()
    distinct, rows = rank[..., -1:] + 1, (pairs.weights > 0).sum(axis=-1, keepdims=True, dtype=np.int32)
    # A variance is estimated within cells, so normal data with few replicates need two positions in each.
    needs_pairs = ~is_binomial[..., None] & (rows - distinct < distinct // 2)
    width = xp.maximum(-(-distinct // MAX_CELLS), 1 + needs_pairs.astype(np.int32))
    is_last = (rank % width == width - 1) | (rank == distinct - 1)
    return rank // width, rank % width == 0, is_last, width[..., 0]


def _band(
    pairs: Pairs,
    is_binomial: Array,
    miss: Array,
    bad: Array,
    *,
    simultaneous: bool,
    may_be_normal: bool,
    room: int | None = None,
) -> dict[str, Any]:
    """The array fields of the band, with `room` for so many cells, or for as many as the data need."""
    y, weights, fitted, rises = pairs.y, pairs.weights, pairs.fitted, xp.asarray(pairs.increasing)
    cell, is_first, is_last, width = _cells(pairs, is_binomial)
    size = room or int(cell.max()) + 1

    def binomial() -> tuple[Array, Array]:
        counts = (xp.where(is_binomial[..., None], xp.round(part), 1) for part in (weights * y, weights))
        total, units = (segment_sum(part, cell, size) for part in counts)
        return _signed_limits(Cells(total, units, rises), miss, simultaneous)

    def normal() -> tuple[Array, Array]:
        centre = fitted[..., :1]
        unit = power_of_two(xp.abs(y - centre).max(axis=-1, keepdims=True))
        own, shares = (y - centre) * unit, weights * power_of_two(weights.max(axis=-1, keepdims=True))
        total, units = segment_sum(shares * own, cell, size), segment_sum(shares, cell, size)
        # A trend within cells can only add to this sum, which is independent of the cells' means.
        squares = (shares * (own - segment_take(total / units, cell)) ** 2).sum(axis=-1)
        df = (weights > 0).sum(axis=-1, dtype=np.int32) - cell[..., -1] - 1
        cells = Cells(total, units, rises, xp.sqrt(squares / xp.maximum(df, 1).astype(y.dtype)), df)
        limits, cross = _signed_limits(cells, miss, simultaneous)
        return limits / unit + xp.where(xp.stack([rises, ~rises])[..., None], centre, -centre), cross

    if not may_be_normal or is_known_true(is_binomial.all()):
        limits, cross = binomial()
    elif is_known_true(~is_binomial.any()):
        limits, cross = normal()
    else:
        both = binomial(), normal()
        limits = xp.where(is_binomial[..., None], both[0][0], both[1][0])
        cross = xp.where(is_binomial, both[0][1], both[1][1])

    # A stretch bounds the function only at its own end, so a position within a cell takes the next cell's.
    limits = xp.pad(limits, [(0, 0)] * y.ndim + [(1, 1)], constant_values=np.inf)
    onward, backward = segment_take(limits[0], cell + 1 + ~is_first), segment_take(limits[1], cell + is_last)
    floor, ceiling = (
        xp.where(is_binomial, *ends).astype(y.dtype) for ends in ((0.0, -np.inf), (1.0, np.inf))
    )
    floor = floor if pairs.lower is None else xp.clip(pairs.lower, floor, ceiling)
    ceiling = ceiling if pairs.upper is None else xp.clip(pairs.upper, floor, ceiling)
    lower = xp.clip(-xp.where(rises[..., None], backward, onward), floor[..., None], ceiling[..., None])
    upper = xp.clip(xp.where(rises[..., None], onward, backward), floor[..., None], ceiling[..., None])
    return {
        "_lower": nan_if(xp.minimum(lower, fitted), bad),
        "_upper": nan_if(xp.maximum(upper, fitted), bad),
        "_floor": floor,
        "_ceiling": ceiling,
        "_width": width,
        "_level": xp.zeros_like(floor) + (1 - 2 * miss),
        "_is_contradicted": cross & ~bad,
    }


_compiled_band = compiled(_band, static_argnames=("simultaneous", "may_be_normal", "room"))


def _smooth_band(
    fit: Curve, noise: tuple[Array, ...], knots: KnotFields, level: ArrayLike, simultaneous: bool
) -> ConfidenceBand:
    """The spline and its errors, which the tube formula of Sun and Loader (1994) makes hold everywhere."""
    (values, errors, df, length), (pairs, fields), checks = ops.stop_gradient(noise), pairs_of(fit), Checks()
    each = miss = read_level(checks, level, values.dtype) + 0 * length
    for _ in range(_TUBE_STEPS * simultaneous):  # For normal errors, which is cautious for Student's.
        each = miss / (1 + length / (2 * np.pi) * xp.exp(-(ops.ndtri(each) ** 2) / 2) / each)
    margin, never = nan_if(errors * t_quantile(each, df)[..., None], checks.bad), xp.zeros_like(df, bool)
    rises, ends, last = pairs.increasing | never, (values - margin, values + margin), values.ndim - 1
    if simultaneous:  # An end that holds everywhere also bounds a monotone curve to one side of it.
        ends = tuple(
            xp.where(rises[..., None], run(end, last, reverse=is_upper), run(end, last, reverse=not is_upper))
            for end, run, is_upper in zip(ends, (ops.cummax, ops.cummin), (False, True), strict=True)
        )
    band = ConfidenceBand(
        lower=values,  # type: ignore[arg-type]
        upper=values,  # type: ignore[arg-type]
        **knots,
        _fit=fit,
        _lower=ends[0],
        _upper=ends[1],
        _estimate=values,
        _floor=miss - np.inf,
        _ceiling=miss + np.inf,
        _rises=rises,
        _level=1 - 2 * miss,
        _width=xp.ones_like(df, np.int32),
        _is_binomial=never,
        _is_contradicted=never,
        _is_simultaneous=simultaneous,
        _observed=fields["_knots"],
    )
    lower, upper = deliver(band._at_observed(pairs.x), fields["_dtype"], "An end of the band")
    return labelled_like(dataclasses.replace(band, lower=lower, upper=upper), fit)


def confidence_band(fit: HAS_BAND, level: ArrayLike, simultaneous: bool | None) -> ConfidenceBand:
    """`confidence_interval` for a function."""
    simultaneous = simultaneous is None or bool(simultaneous)
    if isinstance(fit, Curve) and (spline := spline_of(fit)):
        return _smooth_band(fit, *spline, level, simultaneous)
    pairs, fields = pairs_of(fit.curve if isinstance(fit, Calibration) else fit)
    if not pairs.is_mean:
        raise ValueError(
            "fit is a curve of a quantile, and bands are for means. Fit without quantile; or for the chance "
            "of exceeding a value, fit the curve of y > value."
        )
    pairs = ops.stop_gradient(pairs._replace(is_mean=None))  # type: ignore[arg-type]
    y, weights, checks = pairs.y, pairs.weights, Checks()
    miss = read_level(checks, level, y.dtype)
    is_bad, is_curve = xp.isnan(pairs.fitted[..., 0]), isinstance(fit, Curve)
    is_binomial = xp.asarray(((y >= 0) & (y <= 1) & _is_whole(weights) & _is_whole(weights * y)).all(axis=-1))
    checks.require(
        is_binomial | is_bad | (is_curve & ((y != 0) & (y != 1)).any(axis=-1)),
        "a band for binary outcomes counts cases, so the weights, trials and events must be whole numbers. "
        "Fit again with the numbers of cases as weights, or without weights.",
        axes=0,
        fit=y,
    )
    rises = pairs.increasing | xp.zeros_like(is_bad)
    # A plain call has as many cells as its data need, which it could not compile for.
    run = _band if on_host() else functools.partial(_compiled_band, room=min(y.shape[-1], MAX_CELLS))
    band = run(
        pairs._replace(increasing=rises),
        is_binomial,
        miss,
        checks.bad | is_bad,
        simultaneous=simultaneous,
        may_be_normal=is_curve,
    )
    if is_known_true(band["_is_contradicted"].any()):
        warn(f"confidence_interval: {NOT_MONOTONE.format('')}", RuntimeWarning)
    lower, upper = deliver((band["_lower"], band["_upper"]), fields["_dtype"], "An end of the band")
    result = ConfidenceBand(
        lower=lower,
        upper=upper,
        **fields,
        **band,
        _fit=fit,
        _estimate=pairs.fitted,
        _rises=rises,
        _is_binomial=is_binomial,
        _is_simultaneous=simultaneous,
    )
    return labelled_like(result, fit)
