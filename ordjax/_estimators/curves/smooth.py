"""A smooth monotone curve: the regression on one smooth term, held at so many knots that they do not show."""

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.types import Fields
from ordjax._estimators.regression import combine, free_fit, regression
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.checks import nan_if
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.arithmetic import times, with_value
from ordjax._results.base import summary_of

# Lines between this many points miss a spline by about 1e-5 of its range.
_KNOTS = 513
# The band's correlation changes slowly, and float32 could not resolve it between neighbouring knots.
_STRIDE = 8


def _one_design(
    x: np.ndarray, y: Array, weights: Array | None, rises: bool, family: str
) -> tuple[Array, ...]:
    """The knots, the values there, and then the parts of `Curve._noise`."""
    formula = f"~ {'increasing' if rises else 'decreasing'}(x, smooth=True)"
    fit = summary_of(regression(formula, {"x": x}, y=y, weights=weights, family=family)).for_computing()
    (term,), dtype, (coefficients, (effect,)) = fit.design.terms, fit.y.dtype, fit.estimates(are_finite=True)
    knots = np.interp(
        np.linspace(0, len(term.labels) - 1, _KNOTS), range(len(term.labels)), term.labels.values
    )
    basis = term.basis_at(knots - knots[0])
    eta = coefficients + combine(effect, basis._replace(shares=basis.shares.astype(dtype)))  # type: ignore[union-attr]
    values = fit.likelihood.link.inverse(eta)
    steady = (ops.cummax if rises else ops.cummin)(ops.stop_gradient(values), values.ndim - 1)

    free = free_fit(ops.stop_gradient(fit))[0]
    loadings = xp.split(free.terms[0].means.loadings + free.columns.loadings, 2, axis=-1)[0]
    covariance = times(loadings, xp.swapaxes(loadings, -1, -2)).reshape(*loadings.shape[:-2], -1)
    matrix = basis.columns(len(term.labels)).T.astype(dtype)

    def between(left: np.ndarray, right: np.ndarray) -> Array:
        return times(covariance, (left[:, None] * right).reshape(covariance.shape[-1], -1))

    errors, coarse = xp.sqrt(between(matrix, matrix)), matrix[:, ::_STRIDE]
    correlations = between(coarse[:, 1:], coarse[:, :-1]) / (
        errors[..., _STRIDE::_STRIDE] * errors[..., :-1:_STRIDE]
    )
    length = xp.sqrt(xp.maximum(2 - 2 * correlations, 0)).sum(axis=-1)
    df = free.df if fit.dispersion is None else xp.full_like(free.df, np.inf)
    errors = errors * ops.stop_gradient(free.scale * fit.y_scale)[..., None]
    return knots, nan_if(with_value(values, steady), ~fit.converged), errors, df, length


def smooth_fields(
    x: Coordinates, y: Array, weights: Array | None, rises: Array | bool, family: str
) -> Fields:
    """The fields in which a smooth `Curve` differs from that of steps. `rises` may have the batch's shape."""
    if is_traced(x):
        raise ValueError(
            "smooth=True places its knots by x, so x cannot be traced. Close over a NumPy array."
        )
    wide = np.asarray(sum(np.asarray(part, float) for part in jax.tree.leaves(x)))
    batch = np.broadcast_shapes(*(own.shape[:-1] for own in (wide, y, weights) if own is not None))

    def of_batch(rises: bool) -> tuple[Array, ...]:
        rows = xp.broadcast_to(y, (*batch, wide.shape[-1]))
        if wide.ndim == 1:
            return _one_design(wide, rows, weights, rises, family)
        each = np.broadcast_to(wide, rows.shape)
        units = None if weights is None else xp.broadcast_to(weights, rows.shape)
        parts = [
            _one_design(each[i], rows[i], None if units is None else units[i], rises, family)
            for i in np.ndindex(batch)
        ]
        knots, *others = zip(*parts, strict=True)
        return np.reshape(knots, (*batch, -1)), *(
            xp.stack(own).reshape(batch + own[0].shape) for own in others
        )

    knots, *rest = of_batch(rises is not False)
    if not isinstance(rises, bool):
        falling = of_batch(False)[1:]
        rest = [
            xp.where(rises[(..., *[None] * (a.ndim - len(batch)))], a, b)
            for a, b in zip(rest, falling, strict=True)
        ]
    values, *noise = rest
    knots = Coordinates(knots) if x.rest is None else Coordinates(knots).parted()
    knots = knots.map(lambda part: nan_if(part.astype(x.value.dtype), xp.isnan(values[..., 0])))
    return {
        "_knots": knots,
        "_values": values,
        "_count": xp.full(batch, _KNOTS, np.int32),
        "_noise": tuple(noise),
    }
