"""What projections do to their rows before and after the fit."""

import math
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, xp
from ordjax._inputs.arrays import float_type, is_traced
from ordjax._inputs.checks import nan_if
from ordjax._kernels.rowwise import align


def varies(bound: Array | None) -> bool:
    """Whether a bound has a value for each entry."""
    return bound is not None and bound.shape[-1:] not in ((), (1,))


def clean_rows(
    y: Array, weights: Array | None, lower: Array | None, upper: Array | None
) -> tuple[Array, Array, tuple[Array, ...], Array]:
    """Finite data, weights and both bounds or neither, all of one shape, and which rows were bad.

    A bad row becomes a harmless one, through which every gradient is NaN.
    """
    ends = [] if lower is None and upper is None else [(lower, -np.inf), (upper, np.inf)]
    given = [xp.asarray(none if value is None else value, y.dtype) for value, none in [(weights, 1), *ends]]
    y, weights, *bounds = align(y, *given)
    fine = (weights == 0) | ((weights > 0) & xp.isfinite(weights) & xp.isfinite(y))
    if bounds:
        fine = fine & ((bounds[0] <= bounds[1]) & (bounds[0] < np.inf) & (bounds[1] > -np.inf))
    bad = ~(fine.all(axis=-1) & (weights > 0).any(axis=-1))
    y = xp.where(bad[..., None] | (weights == 0), 0, nan_if(y, bad))
    weights, *bounds = (
        xp.where(bad[..., None], harmless, nan_if(array, bad))
        for array, harmless in zip((weights, *bounds), (1, -np.inf, np.inf), strict=False)
    )
    return y, weights, tuple(bounds), bad


def hold_within(fitted: Array, bounds: tuple[Array, ...], *, ties: bool) -> Array:
    """`fitted` clipped to the bounds, if any. `ties` says whether a value on a bound takes its derivative."""
    if not bounds:
        return fitted
    lower, upper = bounds
    exceeds = xp.greater_equal if ties else xp.greater
    return xp.where(exceeds(lower, fitted), lower, xp.where(exceeds(fitted, upper), upper, fitted))


@compiled
def _has_nan_row(fitted: Array) -> Array:
    return xp.isnan(fitted[..., :1]).any()


def needs_checking(fitted: Array, y: Array, weights: Array | None) -> bool:
    """Whether to search the data for a bad concrete value.

    A projection checks the data as it reads them, so only a NaN row or a traced fit needs that.
    """
    if isinstance(fitted, jax.core.Tracer):
        return not is_traced(y) or (weights is not None and not is_traced(weights))
    if isinstance(fitted, np.ndarray) or (fitted.size <= 4096 and fitted.is_fully_addressable):
        host = np.asarray(fitted)
        return math.isnan(host.item(0) if host.ndim == 1 and host.size else host[..., :1].max(initial=0))
    return bool(_has_nan_row(fitted))


def projection_type(y: Any) -> np.dtype:
    """The type of the projection of `y`. Floats of 16 bits keep theirs, though they are fitted in more."""
    given = getattr(y, "dtype", None)
    is_half = isinstance(given, np.dtype) and given.itemsize == 2 and xp.issubdtype(given, np.floating)
    return given if is_half else float_type(y)  # type: ignore[return-value]
