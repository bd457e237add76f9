"""What projections do to their rows before and after the fit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, ops, xp
from ordjax._core.types import ArrayInput
from ordjax._inputs.arrays import as_bounds, as_weighted, check_sequence, float_type, is_traced, namespace
from ordjax._inputs.checks import Checks, nan_if, without_gradient
from ordjax._inputs.dimensions import find_axis
from ordjax._kernels.rowwise import align

GRADIENTS = ("exact", "straight_through")


class Rows(NamedTuple):
    """A projection's arrays, whose last axis was the user's `axis`, and the type of its result."""

    y: Array
    weights: Array | None
    lower: Array | None
    upper: Array | None
    axis: int
    dtype: np.dtype

    def project(self, projection: Callable[..., Array], checks: Checks, gradient: str = "exact") -> jax.Array:
        """`projection(y, weights, lower, upper)` as the user gets it, after the checks of the data."""
        arrays = self[:4]
        if self.weights is not None and is_traced(arrays):
            arrays = without_gradient(
                arrays, namespace(self.weights).atleast_1d(self.weights == 0).all(axis=-1)
            )
        y, *others = checks.nan_if_bad(*arrays)
        if gradient == "exact" or not is_traced(y):
            fitted = projection(y, *others)
        else:
            fitted, change = projection(ops.stop_gradient(y), *others), y - ops.stop_gradient(y)
            change = change if self.weights is None else xp.where(self.weights == 0, 0, change)
            fitted = fitted + change * (1 + 0 * ops.stop_gradient(fitted))  # NaN in a bad row.
        if needs_checking(fitted, self.y, self.weights):
            checks.weighted(self.y, self.weights)
            if not is_traced(fitted) and (xp.isnan(fitted[..., 0]) & ~checks.empty).any():
                raise ValueError("The projection did not converge on y. Try weights that differ less.")
        return deliver(
            fitted if self.axis == -1 else xp.moveaxis(fitted, -1, self.axis), self.dtype, "The fit"
        )


def _to_last(array: Any, axis: int, ndim: int) -> Any:
    """Move `axis` of the broadcast shape to the end. A plain vector lies along that axis already."""
    if array is None or array.ndim <= 1:
        return array
    return namespace(array).moveaxis(array.reshape((1,) * (ndim - array.ndim) + array.shape), axis, -1)


def read_rows(
    y: ArrayInput, axis: int | str, *, is_in_order: bool = True, **others: ArrayInput | None
) -> Rows:
    """Read the data, and among the `others` its `weights` and any `lower` and `upper` bound."""
    dtype, (axis, others) = projection_type(y), find_axis(y, axis, **others)
    check_sequence(y, axis, is_in_order=is_in_order, **others)
    y, weights = as_weighted(y, others["weights"], axis=axis)
    arrays = y, weights, *as_bounds(others.get("lower"), others.get("upper"), y.dtype)
    ndim = max(array.ndim for array in arrays if array is not None)
    if y.ndim and not -ndim <= axis < ndim:
        raise ValueError(f"axis {axis} is out of range for y, which has shape {y.shape}.")
    if axis in (-1, ndim - 1):
        return Rows(*arrays, -1, dtype)
    return Rows._make([*(_to_last(array, axis, ndim) for array in arrays), axis, dtype])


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
