"""The problem that belongs to each kind of fit."""

import dataclasses
from typing import Any

import numpy as np

from ordjax._backend import deliver, route
from ordjax._core.labels import Labels
from ordjax._estimators.binary.mle import BinaryFit
from ordjax._estimators.distributions.current_status import CurrentStatus
from ordjax._estimators.distributions.hazard_average_cdf import HazardAverageCDF
from ordjax._estimators.means import MeansFit
from ordjax._estimators.means.mle import mle
from ordjax._estimators.multivariate.mle import MultivariateFit
from ordjax._estimators.regression import RegressionFit
from ordjax._inputs.arrays import is_traced
from ordjax._results.base import Result, batch_of, labelled_like, member_of, summary_of
from ordjax._results.uneven import UnevenBatch
from ordjax.bayes._models.base import Problem
from ordjax.bayes._models.binary import binary_problem
from ordjax.bayes._models.correlated import correlated_problem
from ordjax.bayes._models.lifetimes import lifetime_problem
from ordjax.bayes._models.means import means_problem
from ordjax.bayes._models.multivariate import multivariate_problem
from ordjax.bayes._models.regression import regression_problem


def members_of(fit: Any) -> list[Any]:
    """The single fits of a concrete batch in C order, or the fit itself."""
    if not isinstance(fit, Result):
        return [fit]
    if is_traced(fit):
        raise ValueError(
            "fit must be concrete. Under jit and vmap, use ordjax.bayes.posterior on a fit by mle."
        )
    shape = tuple(map(len, batch_of(fit)))
    if 0 in shape:
        raise ValueError(f"fit is an empty batch, of shape {shape}. Give it at least one data set.")
    return [member_of(fit, index) for index in np.ndindex(shape)] if shape else [fit]


def _require_good(fit: Any) -> None:
    if isinstance(fit, RegressionFit):
        values = summary_of(fit).parameters
    else:
        values = fit.estimate if hasattr(fit, "estimate") else summary_of(fit).values
    if np.isnan(values).any():
        raise ValueError("fit is NaN, because its data were bad. Fit them outside jit and vmap to see why.")


def _at_distinct_times(fit: Any) -> MeansFit:
    """The increasing binomial fit of the events, with a group for each time that any member has."""
    members = members_of(fit)
    for member in members:
        _require_good(member)
    summaries = list(map(summary_of, members))
    rows = [[x[one.weights > 0] for x in (one.x, one.y, one.weights)] for one in summaries]
    times = np.unique(np.concatenate([x for x, *_ in rows]))
    if batch_of(fit):  # One row for each time, so that all members have the same.
        totals = [
            [np.bincount(np.searchsorted(times, x), own, len(times)) for own in counts] for x, *counts in rows
        ]
        rows = [[times, *np.reshape(np.stack(totals, axis=1), (2, *map(len, batch_of(fit)), -1))]]
    x, y, trials = rows[0]
    means = mle(y, groups=x, family="binomial", trials=trials)
    summary = dataclasses.replace(summary_of(means), labels=Labels(summaries[0].name, means.labels))
    with route():  # The counts may be more precise than the type of the fit's results.
        estimate = deliver(summary.estimate, summaries[0].dtype)
    return labelled_like(dataclasses.replace(means, estimate=estimate, _summary=summary), fit)


def as_means_fit(fit: Any) -> MeansFit | None:
    """The fit of means that `fit` is or amounts to, if there is one."""
    if isinstance(member_of(fit, (0,)) if isinstance(fit, UnevenBatch) else fit, CurrentStatus):
        return _at_distinct_times(fit)
    return fit if isinstance(fit, MeansFit) else None


def on_shared_groups(fit: Any) -> Any:
    """`fit`, or for a batch of distribution functions, one whose members all have the same times."""
    if not isinstance(fit, Result) or not batch_of(fit) or isinstance(fit, MeansFit | RegressionFit):
        return fit
    members = members_of(fit)
    if isinstance(members[0], HazardAverageCDF):
        times = [np.unique(one.x[one.weights > 0]) for one in map(summary_of, members)]
        if not all(np.array_equal(own, times[0]) for own in times):
            raise ValueError("the members of fit have different times. Take one with fit.select(label).")
    return as_means_fit(fit) or fit


def read_fit(fit: Any) -> Problem:
    """The problem behind one of `members_of`."""
    if isinstance(fit, CurrentStatus):
        return dataclasses.replace(
            read_fit(as_means_fit(fit)), subject="distribution function from current status"
        )
    if isinstance(fit, HazardAverageCDF):
        failures = _at_distinct_times(fit)
        with route():
            return lifetime_problem(fit, failures)
    readers = {
        MeansFit: means_problem,
        MultivariateFit: multivariate_problem,
        BinaryFit: binary_problem,
        RegressionFit: regression_problem,
    }
    if type(fit) not in readers:
        raise ValueError(
            "fit must be a result of mle, multivariate_mle, correlated_binary_mle, regression, "
            f"current_status, ihra_cdf or dhra_cdf; got {type(fit).__name__}."
        )
    _require_good(fit)
    with route():
        if isinstance(fit, MeansFit) and summary_of(fit).covariance is not None:
            return correlated_problem(fit)
        return readers[type(fit)](fit)  # type: ignore[operator]
