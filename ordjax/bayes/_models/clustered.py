"""Fits with clusters or robust variances, whose rows' own likelihood would claim too much.

The likelihood is instead that of the free estimate, given its robust covariance (Müller 2013). That is
widened, so that its normal limits are about Student's.
"""

import dataclasses
import math

import numpy as np
import numpyro

from ordjax._backend import Array, route, xp
from ordjax._estimators.linearisation import linearise
from ordjax._estimators.means import MeansFit, MeansSummary, Observations, fit_correlated
from ordjax._estimators.regression import RegressionLinearisation, RegressionSummary
from ordjax._inputs.arrays import is_traced
from ordjax._kernels.arithmetic import times
from ordjax._results.base import summary_of
from ordjax.bayes._models.base import Observed

# A variance below this share of the largest is rounding error.
_VOID = 1e-10


def _widening(df: Array) -> Array:
    """Student's 97.5% quantile over the normal one, by Fisher's series (Abramowitz and Stegun 26.7.5)."""
    return 1 + (1.21 + (1.44 + 1.3 / df) / df) / df


def as_unclustered(result: MeansFit) -> MeansSummary:
    """The summary, or if the fit has clusters, that of groups which are as uncertain as its own.

    Normal means that share clusters become correlated estimates. Otherwise each group's units are divided
    by its design effect (Rao and Scott 1992), which keeps the family and its range.
    """
    summary = summary_of(result)
    if (clustering := summary.clustering) is None:
        return summary
    with route(summary):
        fit, model = summary.for_computing(result.estimate.dtype), linearise(result, "free")
        size, family, is_seen = len(summary.labels), fit.family, fit.weights > 0
        covariance, df = model.robust_covariance(np.eye(size))
        covariance = covariance * _widening(df)[..., None] * _widening(df)[..., None, :]
        effects = xp.diagonal(covariance, axis1=-2, axis2=-1) * model.diagonal()
        # A group with one cluster, or with no variation, takes the largest of the others'.
        largest = xp.where(effects > 0, effects, 0).max(axis=-1, keepdims=True)
        largest = xp.where(largest > 0, largest, np.nan)
        effects = xp.maximum(xp.where(effects > _VOID * largest, effects, largest), family.is_discrete)
        dispersion = xp.ones_like(largest) if family.is_discrete else largest
        weights, means = fit.weights * dispersion / effects, xp.where(is_seen, fit.means, 0)
        if not is_traced(weights) and np.isnan(weights[np.asarray(fit.converged)]).any():
            raise ValueError(
                f"fit is {clustering}, but no group shows any variation between its independent units. "
                "Merge neighbouring groups, or collect more data."
            )
        fields = {
            "weights": weights,
            "scale": xp.sqrt(dispersion[..., 0]),
            "observations": Observations(y=means, units=weights, group=None),
            "log_constant": family.log_density(means, weights, fit.estimate, dispersion).sum(axis=-1),
        }
        can_correlate = fit.order.compares_pairs and not fit.is_bounded and clustering.fewest > size
        if family.has_free_scale and clustering.is_crossed and can_correlate:
            own = fit_correlated(
                fit.means, covariance, None, None, ~fit.converged, order=fit.order, reference=None
            )[0]
            fields = own if is_traced(own) or np.all(own["converged"]) else fields
    plain = {"clustering": None, "is_scale_known": True, "is_quasi": False, "has_sd": False}
    return dataclasses.replace(summary, **fields | plain)  # type: ignore[arg-type]


class RobustLikelihood(Observed):
    """Standard normal residuals `y - matrix @ vector`. `dispersion` only sets the default prior's scale."""

    y: Array
    matrix: Array
    dispersion: Array

    def observe(self, mean: Array) -> None:
        numpyro.factor("log_likelihood", self.pointwise({"mean": mean}).sum())

    def pointwise(self, draw: dict[str, Array]) -> Array:
        return -((self.y - times(draw["mean"], self.matrix.T)) ** 2 + math.log(2 * math.pi)) / 2

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.y)), np.asarray(self.y)


def robust_likelihood(fit: RegressionSummary, predictors: Array, dispersion: Array) -> RobustLikelihood:
    """That of a regression, whose rows have these `predictors` at a vector of zeros, and at each unit one."""
    free = fit.unpenalised().unrestricted()
    rows = RegressionLinearisation(free, fit.shapes).clustered_rows()
    is_used = rows.basis.any(axis=-1)
    # These combinations of the rows' predictors are the coordinates of the estimate in the basis.
    of_rows, picks = free.scoring()[1](free.rows.linear(rows.loadings.T)), np.eye(len(rows.basis))[is_used]
    if not fit.design.has_intercept:  # Only differences between rows are estimated.
        picks = np.linalg.svd((picks @ of_rows.sum(axis=-1))[None])[2][1:] @ picks
    covariance, df = rows.covariance(picks)
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    if (free.recession is not None and np.any(free.recession)) or not variances[0] > _VOID * variances[-1]:
        raise ValueError(
            f"fit is {fit.clustering}, but its residuals cannot show the covariance of all {len(df)} "
            "parameters. Drop any factor for the clusters themselves, and merge levels that are sparse."
        )
    whitener = (axes / np.sqrt(variances) / _widening(df.min())).T
    coordinates = whitener @ picks @ of_rows
    estimate = free.predictors() * free.y_scale + free.centre
    return RobustLikelihood(
        y=coordinates @ (estimate - predictors[0]),
        matrix=coordinates @ (predictors[1:] - predictors[0]).T,
        dispersion=dispersion,
    )
