"""The generalised order-restricted information criterion, for choosing among orders."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, deliver, in_working_type, ops, public, xp
from ordjax._core.records import static
from ordjax._estimators.linearisation import LinearCone, linearise
from ordjax._estimators.means import MeansFit
from ordjax._estimators.regression import (
    RegressionFit,
    RegressionLinearisation,
    flattened,
    freed,
    span,
    spectrum,
)
from ordjax._inference.chibar.weights import mixing_weights
from ordjax._inference.order_tests.correlated import correlated_deviance
from ordjax._inference.order_tests.deviances import split_deviance
from ordjax._inference.requirements import require_some, result_type
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.checks import check_option, nan_if
from ordjax._inputs.keys import as_key
from ordjax._kernels.arithmetic import apply
from ordjax._kernels.batches import Key
from ordjax._results.base import Result, has_failed, labelled_like, summary_of
from ordjax._results.tables import Table
from ordjax._solvers.active_set import nonnegative

# Totals of the same data agree to this share, even if one fit was made in float32.
_SAME_DATA = 1e-5


class Goric(Result):
    """The result of `goric`. Arrays have a last axis of models: the fits, and then the unrestricted one.

    Attributes:
        loglik: The maximum of the log-likelihood.
        penalty: The expected number of free parameters, where all constraints bind.
        value: `-2 loglik + 2 penalty`. The smallest is the best.
        weight: `exp(-value / 2)`, scaled to add up to 1.
    """

    loglik: jax.Array
    penalty: jax.Array
    value: jax.Array
    weight: jax.Array

    _draws: Array
    _names: tuple[str, ...] = static()

    def _batch_shape(self) -> tuple[int, ...]:
        return self.value.shape[:-1]

    def _table(self) -> Table:
        columns = {"log-likelihood": self.loglik, "penalty": self.penalty, "GORIC": self.value}
        notes = ["The model with the smallest GORIC, and so the largest weight, has the most support."]
        notes = notes + [f"It assumes {self._assumes}."] * bool(self._assumes)
        if np.any(self._draws):
            draws = np.asarray(self._draws)
            notes.append(f"A penalty comes from a simulation of {draws[draws > 0].min():,} draws.")
        problem = "A row is NaN where the data were bad or too few, or a solver did not converge."
        return Table(
            title="Order-restricted information criterion (GORIC)",
            index={"model": np.array(self._names)},
            columns={**columns, "weight": self.weight},
            notes=notes,
            alerts=[problem] * has_failed(self, np.isnan(self.value)),
        )


class _Model(NamedTuple):
    """A fit, beside the same without restriction. `units`, if any, and `mean` are of all its data."""

    name: str
    loglik: Array
    penalty: Array
    draws: Array
    free_loglik: Array
    free_penalty: Array
    has_residuals: Array
    converged: Array
    units: Array
    mean: Array
    spread: Array


@functools.singledispatch
def _model(fit: object, key: Key, unrestricted: bool) -> _Model:
    raise NotImplementedError


@_model.register
def _of_means(result: MeansFit, key: Key, unrestricted: bool) -> _Model:
    summary = summary_of(result)
    if summary.is_bounded or not summary.order.is_convex:
        raise ValueError(
            "The penalty of goric is defined for a convex cone, which bounds and an estimated peak are not. "
            "Fit without lower and upper, and give one oj.orders.umbrella(peak) for each likely peak."
        )
    fit = summary.for_computing(result.estimate.dtype)
    is_seen, units = fit.weights > 0, fit.weights.sum(axis=-1)
    weights = mixing_weights(linearise(result, "free").cone(), key, units)
    groups, scaled = is_seen.sum(axis=-1).astype(units.dtype), fit.in_own_units()
    if fit.covariance is None:
        residual = split_deviance(scaled, float(np.finfo(summary.means.dtype).eps))[1] / scaled.scale**2
    else:
        residual = correlated_deviance(fit.means, fit.estimate, fit.covariance, null="ordered")
    within_df, extra = fit.within_df.astype(units.dtype), int(not fit.is_scale_known)
    gain = (within_df + groups) * xp.log1p(residual / within_df) if extra else residual
    loglik: Any = fit.log_constant  # It has the digits that the public field has lost.
    if extra:
        count = within_df + groups
        spread = xp.log(2 * math.pi * (within_df + residual) / count) / 2 + xp.log(fit.scale) + 0.5
        loglik = xp.where(fit.scale > 0, loglik - count * spread, in_working_type(result.loglik, units.dtype))
    means = xp.where(is_seen, fit.means, 0)
    return _Model(
        name=summary.order_name or str(fit.order),
        loglik=loglik,
        penalty=1 + weights.mean() + extra,
        draws=weights.draws,
        free_loglik=loglik + gain / 2,
        free_penalty=groups + extra,
        has_residuals=(within_df > 0) | fit.is_scale_known,
        converged=fit.converged,
        units=units if fit.covariance is None else units * np.nan,
        mean=(fit.weights * means).sum(axis=-1) / units,
        spread=xp.abs(means).max(axis=-1),
    )


@_model.register
def _of_regression(result: RegressionFit, key: Key, unrestricted: bool) -> _Model:
    fit = summary_of(result).for_computing()
    fit = fit.unpenalised() if fit.clustering else fit
    free = fit.unrestricted() if unrestricted or not fit.likelihood.has_fixed_information else fit
    # A penalised spline counts by its effective degrees of freedom, in place of its cone.
    splines = [] if fit.clustering else fit.design.splines
    steps = tuple(freed(fit.shapes)[i] if i in splines else shape for i, shape in enumerate(fit.shapes))
    weights = mixing_weights(RegressionLinearisation(free, steps).cone(), key, fit.y_scale)
    least, extra = (
        span(fit, flattened(fit.shapes, splines)) + sum(fit.smooth_df().values()),
        int(fit.dispersion is None),
    )
    most = (
        span(fit, flattened(freed(steps), splines)) + sum(free.smooth_df().values())
        if unrestricted
        else least
    )
    units = fit.rows.total(fit.units)
    mean = fit.rows.total(fit.units * fit.responses()) / units
    return _Model(
        name=fit.design.formula.partition("~")[2].strip() + ", without its shapes" * fit.is_unrestricted,
        loglik=fit.loglik(),
        penalty=least + weights.mean() + extra + fit.likelihood.own_count,
        draws=weights.draws,
        free_loglik=free.loglik(),
        free_penalty=most + extra + fit.likelihood.own_count,
        has_residuals=((fit.count() > most) | (not extra)) & fit.can_hold(most),
        converged=fit.converged & free.converged,
        units=units + xp.zeros_like(mean),
        mean=mean,
        spread=xp.abs(mean) + fit.y_scale * fit.family.has_free_scale,
    )


def _robust(fit: MeansFit | RegressionFit, usual: _Model, key: Key) -> _Model:
    """The model in GORICA (Altinisik et al. 2021), whose log-likelihood is the free estimate'.

    The distance from the cone comes from the dual problem, in the constraints' multipliers.
    """
    model = linearise(fit, "free")
    normals = contrasts = model.constraints().astype(usual.loglik.dtype)
    estimate, dimension = model.estimate(), int(np.linalg.matrix_rank(normals))
    if isinstance(fit, MeansFit):  # On the means' own scale, a group without events is no trouble.
        summary = summary_of(fit).for_computing(fit.estimate.dtype)
        estimate, contrasts = (
            summary.means,
            normals * summary.family.link.mean_slope(summary.means)[..., None, :],
        )
    covariance = ops.stop_gradient(model.robust_covariance(contrasts).covariance)
    is_known = require_some(
        spectrum(covariance).rank >= dimension,
        f"The residuals cannot show the robust covariance of all {dimension} comparisons. Merge levels that "
        "have one cluster or no events, until there are far fewer levels than clusters. For a "
        "smooth term, fit steps on a few bins instead.",
    )
    identity, eps = np.eye(len(normals), dtype=normals.dtype), float(np.finfo(normals.dtype).eps)
    covariance = xp.where(is_known[..., None, None], covariance, normals @ normals.T)
    scale = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    correlation, rises = covariance / scale[..., None] / scale[..., None, :], apply(normals, estimate) / scale

    def solve(binds: Array) -> tuple[Array, Array]:
        # The ridge lets comparisons that depend on each other bind together.
        face = xp.where(binds[..., None] & binds[..., None, :], correlation + eps**0.6 * identity, identity)
        multipliers = xp.linalg.solve(face, xp.where(binds, -rises, 0)[..., None])[..., 0]
        return multipliers, rises + apply(correlation, multipliers) < 0

    multipliers = solve(nonnegative(solve, 0 * rises, rises > np.inf).free)[0]
    cone = LinearCone(metric=covariance, pattern=normals @ normals.T, dimension=dimension)
    weights = mixing_weights(cone, key, usual.loglik)
    return usual._replace(
        loglik=(multipliers * rises).sum(axis=-1) / 2,
        penalty=usual.free_penalty - dimension + weights.mean(),
        draws=weights.draws,
        free_loglik=0 * usual.free_penalty,
        converged=usual.converged & is_known,
        units=usual.free_penalty,
        mean=usual.free_loglik,
        spread=1 + xp.abs(usual.free_loglik),
    )


def _check_fits(fits: tuple[Any, ...]) -> None:
    if not fits or not all(_model.dispatch(type(fit)) is not _model.registry[object] for fit in fits):
        given = ", ".join(type(fit).__name__ for fit in fits) or "none"
        raise ValueError(f"fits must be results of mle or regression, as in goric(a, b); got {given}.")
    summaries = [summary_of(fit) for fit in fits]
    if len({own.clustering and (own.clustering.name, own.clustering.count) for own in summaries}) > 1:
        raise ValueError("fits differ in cluster or in robust variances. Describe the study alike in each.")
    if any(summary.is_quasi and not summary.clustering for summary in summaries):
        raise ValueError(
            'goric needs a likelihood, which counts with a dispersion lack. Fit with dispersion="robust".'
        )
    if len({(own.family, own.converged.shape) for own in summaries}) > 1:
        raise ValueError("fits differ in their family or their batch. goric compares fits of the same data.")


@public
def goric(*fits: Any, unrestricted: bool = True, key: Any = None) -> Goric:
    """Weigh rival orders on the same data, by the criterion of Kuiper, Hoijtink and Silvapulle (2011).

    It is `-2 loglik + 2 penalty`, like the AIC. With `p` parameters and `q` independent constraints,
    `penalty = Σ w[i] (p - q + i)`, where `w[i]` is the probability that `i` constraints are slack in a fit
    of noise with the information of the unrestricted fit. An estimated variance adds 1. With `cluster` or
    robust variances it is GORICA: `loglik` is that of the free estimate, given its robust covariance.

    Args:
        *fits: Results of `mle` or `regression` on the same rows. They may be batches of one shape.
        unrestricted: Whether to add the model without restriction, which wins if all orders are wrong. If
            the fits have different terms, it is that of the fit with the most parameters.
        key: For weights that are simulated. None means a fixed seed.

    Returns:
        A result with `loglik`, `penalty`, `value` and `weight`, each `(..., models)`.

    Examples:
        >>> means = [1.1, 0.9, 2.4, 3.0]
        >>> rising, falling = (oj.mle(means, scale=0.5, order=x) for x in ("increasing", "decreasing"))
        >>> print(np.array(oj.goric(rising, falling).weight).round(3))
        [0.866 0.002 0.133]
    """
    check_option("unrestricted", unrestricted, (True, False))
    _check_fits(fits)
    key = None if key is None else as_key(key)
    is_robust = summary_of(fits[0]).clustering is not None
    models = [_model(fit, key, unrestricted or is_robust) for fit in fits]
    if is_robust:
        models = [_robust(fit, usual, key) for fit, usual in zip(fits, models, strict=True)]
    names = [model.name for model in models]
    names = [f"{i + 1}: {name}" for i, name in enumerate(names)] if len(set(names)) < len(names) else names
    every = _Model("", *(xp.stack(x, axis=-1) for x in zip(*(model[1:] for model in models), strict=True)))

    def differs(values: Array, size: Array) -> Array:
        return xp.abs(values - values[..., :1]) > _SAME_DATA * size

    is_other = (differs(every.units, every.units) | differs(every.mean, every.spread)).any(axis=-1)
    if not is_traced(is_other) and np.any(is_other):
        raise ValueError(
            "fits are of different data, so their likelihoods cannot be compared. Use one response, and drop "
            "the rows that have a gap in any model's columns."
            + " With clusters or robust variances, they may differ only in their shapes."
            * is_robust
        )
    loglik, penalty, bad = every.loglik, every.penalty, is_other | ~every.converged.all(axis=-1)
    if unrestricted:
        largest = xp.argmax(every.free_penalty, axis=-1)[..., None]
        free_loglik, free_penalty, has_residuals = (
            xp.take_along_axis(x, largest, axis=-1)
            for x in (every.free_loglik, every.free_penalty, every.has_residuals)
        )
        bad = bad | ~require_some(
            has_residuals[..., 0],
            "The unrestricted model has a parameter for each row, so its likelihood has no maximum. Pass "
            "unrestricted=False, or fit with a known variance.",
        )
        loglik, penalty = xp.append(loglik, free_loglik, axis=-1), xp.append(penalty, free_penalty, axis=-1)
        names.append("unrestricted")
    loglik, penalty = nan_if(loglik, bad), nan_if(penalty, bad)
    shown = {"loglik": loglik, "penalty": penalty, "value": 2 * (penalty - loglik)}
    shown = deliver({**shown, "weight": ops.softmax(loglik - penalty)}, result_type(fits[0]))
    return labelled_like(
        Goric(**shown, _draws=every.draws, _names=tuple(names)), fits[0], assumes_order=len(fits) == 1
    )
