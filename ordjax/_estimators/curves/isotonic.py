"""Isotonic regression against a covariate."""

from typing import Literal

import jax
import numpy as np

from ordjax._backend import Array, ops, public, xp
from ordjax._core.types import ArrayInput, Fields, TableInput
from ordjax._estimators.curves.curve import Curve
from ordjax._estimators.curves.direction import tends_to_rise
from ordjax._estimators.curves.quantiles import fit_quantile
from ordjax._estimators.curves.smooth import smooth_fields
from ordjax._estimators.functions.reading import check_positions, check_shapes, leave_out
from ordjax._estimators.functions.samples import Sample, row_by_row, run_starts, sort_sample
from ordjax._estimators.means.observations import read_observations, to_rows
from ordjax._estimators.tabular import tabular
from ordjax._families import as_family
from ordjax._inputs.arrays import as_bounds, as_floats, as_weighted, float_type
from ordjax._inputs.checks import Checks, check_option
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.block_mean import block_mean
from ordjax._kernels.search import take
from ordjax._kernels.shortcuts import twins
from ordjax._projections.chain import project_chain

# Positions, and the values there.
_Knots = tuple[Coordinates, Array]


def _is_close(first: Array, second: Array | float) -> Array:
    """Whether two means differ by no more than their rounding."""
    return abs(first - second) <= 2 * xp.finfo(first.dtype).eps * abs(first)


def _centres(sample: Sample, fitted: Array, start: Array) -> Coordinates:
    """At each entry, the weighted mean of the finite positions of its block, if it has any."""
    is_finite, weights = ~xp.isinf(sample.x.value), sample.weights_or_ones(fitted)
    has_finite = block_mean(is_finite.astype(fitted.dtype), fitted, None) != 0
    x = sample.x.map(lambda part: xp.where(is_finite, part, 0))
    first = take(x, xp.maximum(start, xp.argmax(is_finite)))
    # Offsets keep the digits of positions far from zero, and halves of them cannot overflow.
    offsets = x.map(lambda part: part / 2).minus(first.map(lambda part: part / 2))
    weights = xp.where(is_finite | ~has_finite, weights, 0)
    half = block_mean(offsets.astype(fitted.dtype), fitted, weights).astype(offsets.dtype)
    return jax.tree.map(lambda *parts: xp.where(has_finite, *parts), first.plus(half).plus(half), sample.x)


def _copy_to_front(rows: _Knots, keep: Array) -> _Knots:
    kept = np.flatnonzero(keep)

    def compact(row: np.ndarray) -> np.ndarray:
        front = np.full(len(keep), row[-1])
        front[: len(kept)] = row[kept]
        return front

    return jax.tree.map(compact, rows)


def _scatter_to_front(rows: _Knots, keep: Array) -> _Knots:
    size, slot = keep.shape[0], xp.cumsum(keep, dtype=np.int32)
    source = ops.at(xp.full_like(slot, size - 1))[xp.where(keep, slot - 1, size)]
    return take(rows, source.set(xp.arange(size, dtype=np.int32), mode="drop"))


# The entries at which `keep` holds, and then the last entry, repeated.
_to_front = twins(_copy_to_front, _scatter_to_front)


def _centred_knots(sample: Sample, fitted: Array, *, is_interior: bool) -> tuple[_Knots, Array]:
    """Positions and values at each entry, and which of them are knots (Oron and Flournoy 2017)."""
    # Where the knots go must not hang on whether rounding has parted two equal means.
    starts = xp.append(True, ~_is_close(fitted[1:], fitted[:-1]))
    start = run_starts(starts)
    fitted = take(fitted, start)
    centres = _centres(sample, fitted, start)
    if not is_interior:
        return (centres, fitted), starts
    stays = (fitted == 0) | _is_close(fitted, 1)
    positions = jax.tree.map(lambda own, centre: xp.where(stays, own, centre), sample.x, centres)
    return (positions, fitted), starts | (stays & xp.append(starts[1:], True))


def curve_fields(sample: Sample, y: Array, fitted: Array, *, centered: bool | str) -> Fields:
    """The array fields of the `Curve` through one fitted row.

    The knots that matter, the ends or the centre of each block, move to the front, so that a prediction
    searches only those.
    """
    if centered:
        rows, keep = _centred_knots(sample, fitted, is_interior=centered == "interior")
    else:
        starts = xp.append(True, fitted[1:] != fitted[:-1])
        rows, keep = (sample.x, fitted), starts | xp.append(starts[1:], True)
    knots, values = _to_front(rows, keep)
    return {
        "_knots": knots,
        "_values": values,
        "_count": keep.sum(dtype=np.int32),
        "_x": sample.x,
        "_y": y,
        "_weights": sample.weights,
    }


@public
def curve_through(x: np.ndarray, y: np.ndarray) -> Curve:
    """The curve that joins concrete points `(n,)`, whose `x` increases strictly and whose `y` is monotone."""
    positions, _, scale = as_coordinates(x, "x")
    values = xp.asarray(as_floats(y, "y", float_type(y)))
    fields = curve_fields(Sample(positions, None, positions.value), values, values, centered=False)
    return Curve._from_fit(scale, **fields, _increasing=bool(y[0] <= y[-1]), _response="y", _title="Curve")


def _quantile_fit(sample: Sample, y: Array, level: Array, increasing: bool) -> Array:
    # Reversing the row, where negating `y` would not, keeps the solution the smallest one.
    step = 1 if increasing else -1
    ties = sample.ties[::step]
    may_cut = xp.pad(ties[1:] != ties[:-1], (0, 1), constant_values=True)
    return fit_quantile(y[::step], sample.weights_or_ones(y)[::step], may_cut, level)[::step]


@row_by_row("increasing", "centered")
def _fit(
    x: Coordinates,
    y: Array,
    weights: Array | None,
    scalars: tuple[Array | None, ...],
    *,
    increasing: bool | str,
    centered: bool | str,
) -> Fields:
    lower, upper, level = jax.tree.map(lambda row: row[0], scalars)
    sample, y = sort_sample(x, weights, y, finite=False)

    def fit(increasing: bool) -> Array:
        if level is None:
            means = sample.tie_mean(y, sample.weights)
            return project_chain(means, sample.weights, lower, upper, increasing=increasing)
        fitted = _quantile_fit(sample, y, level, increasing)
        fitted = fitted if upper is None else xp.where(fitted >= upper, upper, fitted)
        return fitted if lower is None else xp.where(fitted <= lower, lower, fitted)

    rises = tends_to_rise(sample, y) if increasing == "auto" else None
    fitted = (
        fit(bool(increasing)) if rises is None else ops.cond(rises, lambda: fit(True), lambda: fit(False))
    )
    fields = curve_fields(sample, y, fitted, centered=centered)
    return {**fields, "_rises": rises, "_lower": lower, "_upper": upper}


def _check_one_a_curve(**arrays: Array | None) -> None:
    for name, array in arrays.items():
        if array is not None and array.shape[-1:] not in ((), (1,)):
            remedy = "" if name == "quantile" else " For bounds that vary along a sorted row, use pava."
            raise ValueError(
                f"{name} has shape {array.shape}, but must be one number, or one for each curve of a batch "
                f"with a last axis of length 1.{remedy}"
            )


def _proportions(
    checks: Checks, y: ArrayInput, weights: ArrayInput | None, trials: ArrayInput
) -> tuple[Array, Array]:
    """The share of successes in each row, and the trials behind it."""
    family = as_family("binomial")
    y, weights, trials, missing = read_observations(checks, family, y, weights, trials=trials)
    is_whole = (y % 1 == 0) & (trials % 1 == 0) & (weights is None or weights % 1 == 0)  # type: ignore[operator]
    message = "with trials, y counts successes, and it, trials and weights must be whole. Round the counts."
    checks.require(missing | is_whole, message, y=y)
    return to_rows(family, y, weights, trials, None)[0][:2]


@tabular("x", "y", "weights", "trials")
@public
def isotonic_curve(
    x: ArrayInput,
    y: ArrayInput,
    weights: ArrayInput | None = None,
    *,
    trials: ArrayInput | None = None,
    increasing: bool | Literal["auto"] = True,
    lower: ArrayInput | None = None,
    upper: ArrayInput | None = None,
    quantile: ArrayInput | None = None,
    centered: bool | Literal["interior"] = False,
    smooth: bool = False,
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> Curve:
    """The monotone curve `f` that minimises `sum(weights * (y - f(x))**2)`, linear between the data.

    Predictions are differentiable in `x`, `y`, the weights, the bounds and the new point.

    Args:
        x: Array, dates or durations, in any order. Equal ones share a value. Axes before the last are
            a batch of curves. An infinite `x` has a value of its own, and does not tilt the curve next to it.
        y: The response at each `x`.
        weights: Not negative. Zero marks a missing entry, whose `x` and `y` may be NaN.
        trials: Makes `y` a count of successes in so many trials, and the curve and its band a probability's.
        increasing: The direction. `"auto"` takes, for each curve, the sign of Spearman's rank correlation,
            in which weights count cases. At zero it rises.
        lower: A bound on the curve: one number, or shape `(..., 1)` for a batch.
        upper: Likewise.
        quantile: A level strictly between 0 and 1, shaped like a bound, to fit that quantile of `y`
            instead of its mean. Of several solutions it gives the smallest, whose values are entries of `y`.
        centered: Shrink each flat stretch to a point at its weighted mean `x`, which makes the curve
            strictly monotone from the first such point to the last (Oron and Flournoy 2017).
            `"interior"`, for proportions, leaves stretches at 0 and at 1 as they are.
        smooth: Fit a monotone spline, as `regression` does for `increasing(x, smooth=True)`. Then `x` must be
            finite and not traced, and there are no bounds, quantile or centering.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A function `curve(x_new, outside="clip")`, with `curve.inverse(level)` and `curve.increasing`.

    Examples:
        >>> curve = oj.isotonic_curve([3, 1, 2], [9, 4, 2])
        >>> print(curve([0, 2, 2.5, 7]), curve.inverse(7.5))
        [3. 3. 6. 9.] 2.75
    """
    check_alignment(x=x, y=y, weights=weights, trials=trials)
    check_option("increasing", increasing, (True, False, "auto"))
    check_option("centered", centered, (True, False, "interior"))
    check_option("smooth", smooth, (True, False))
    if smooth and (centered or any(own is not None for own in (lower, upper, quantile, trials))):
        raise ValueError(
            "smooth=True fits a mean, and takes no lower, upper, quantile, trials or centered. For "
            'proportions, use regression with family="binomial", which keeps them between 0 and 1.'
        )
    name, response = column_name(x, "x"), column_name(y, "y")
    x, mask, scale = as_coordinates(x, "x", beside=y)
    dtype, checks = float_type(y), Checks()
    y, weights = as_weighted(y, weights) if trials is None else _proportions(checks, y, weights, trials)
    lower, upper = as_bounds(lower, upper, y.dtype)
    level = None if quantile is None else as_floats(quantile, "quantile", y.dtype)
    _check_one_a_curve(lower=lower, upper=upper, quantile=level)
    check_shapes({"x": x.value, "y": y}, weights=weights, lower=lower, upper=upper, quantile=level)
    weights = leave_out(weights, y.dtype, mask)

    checks.weighted(y, weights)
    check_positions(checks, x, weights, "x", finite=False)
    checks.bounds(lower, upper)
    if level is not None:
        message = "quantile must lie strictly between 0 and 1. Use 0.5 for the median."
        checks.require((level > 0) & (level < 1), message, quantile=level)

    fields = _fit(
        checks.bad,
        *checks.cut(x, y, weights, (lower, upper, level)),
        increasing=increasing,
        centered=centered,
    )
    if smooth:
        fields = fields | smooth_fields(
            x, y, weights, fields["_rises"] if increasing == "auto" else bool(increasing), "normal"
        )
    direction = "monotone" if increasing == "auto" else "increasing" if increasing else "decreasing"
    words = ["centered"] * bool(centered) + ["smooth"] * bool(smooth) + [direction]
    return Curve._from_fit(
        scale,
        dtype,
        **fields,
        is_empty=checks.empty,
        _increasing=bool(increasing),
        _name=name,
        _response=response if response != name else "fit",
        _title=f"{' '.join(words).capitalize()} curve of the {'mean' if level is None else 'quantile'}",
    )
