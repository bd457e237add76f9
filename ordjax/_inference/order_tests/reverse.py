"""The fit of the same data with its order upside down, for a two-sided test."""

import functools
from dataclasses import replace

from ordjax._backend import xp
from ordjax._estimators.means import MeansFit, maximise, project_correlated
from ordjax._estimators.regression import RegressionFit
from ordjax._results.base import Result, summary_of


@functools.singledispatch
def reversed_fit(fit: Result) -> Result:
    """A fit whose summary is that under the reversed order. Only a test may read it."""
    raise ValueError(
        f"two_sided=True is for a result of mle or regression; got {type(fit).__name__}. Fit the reversed "
        "order too, and double the smaller p-value."
    )


@reversed_fit.register
def _of_means(fit: MeansFit) -> MeansFit:
    summary = summary_of(fit)
    if not summary.order.compares_pairs:
        raise ValueError(
            f"two_sided=True needs a partial order to reverse, and {summary.order} is not one. Leave it out."
        )
    own, order = summary.for_computing(fit.estimate.dtype), summary.order.reversed()
    if own.covariance is None:
        means = xp.where(own.weights == 0, 0, own.means)
        estimate, converged = maximise(own.family, order, means, own.weights, None, None)
    else:
        estimate, converged = project_correlated(own.means, own.covariance, order=order)
    return replace(
        fit, _summary=replace(summary, order=order, estimate=estimate, converged=converged & own.converged)
    )


@reversed_fit.register
def _of_regression(fit: RegressionFit) -> RegressionFit:
    summary = summary_of(fit).for_computing()
    return replace(fit, _summary=summary.refit(tuple(shape.reversed() for shape in summary.shapes)))
