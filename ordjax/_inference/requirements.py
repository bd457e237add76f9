"""What tests and intervals demand of a fit."""

import functools

import numpy as np

from ordjax._backend import Array, xp
from ordjax._backend.warn import warn
from ordjax._estimators.means import MeansFit, MeansSummary, SubgroupObservations
from ordjax._estimators.regression import RegressionFit
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.checks import Checks
from ordjax._results.base import summary_of


def require_replicates(checks: Checks, fit: MeansSummary, purpose: str) -> None:
    """Require a spread within groups, from which `purpose` takes the unknown variance."""
    message = (
        f"no group has two observations, so the variance is unknown and {purpose} has nothing to estimate "
        "it from. Give mle the known standard deviation as scale, the observations with their groups, or "
        "their sd."
    )
    if getattr(fit.observations, "group", True) is None and not fit.has_sd and fit.covariance is None:
        raise ValueError(f"fit: {message}")
    is_fine = (fit.within_df > 0) | ~fit.converged
    # In a large table, a few small subgroups should not stop the others.
    if isinstance(fit.observations, SubgroupObservations) and not is_traced(is_fine) and np.any(is_fine):
        checks.bad = checks.bad | ~np.asarray(is_fine)
        if not np.all(is_fine):
            warn(
                f"In {np.sum(~is_fine):,} of {is_fine.size:,} subgroups no group has two observations, so "
                f"the variance is unknown and {purpose} is NaN there.",
                RuntimeWarning,
            )
        return
    checks.require(is_fine, message, axes=0, fit=fit.estimate)


def refuse_covariance(fit: MeansSummary, purpose: str) -> None:
    """Refuse correlated estimates where the groups must be independent."""
    if fit.covariance is not None:
        raise ValueError(
            f"{purpose} needs independent groups, but the fit has a covariance. Use order_test(fit), which "
            "allows for it."
        )


def require_some(is_possible: Array, message: str) -> Array:
    """`is_possible` for each problem, after raising if it is for none. The others of a batch go on."""
    if not is_traced(is_possible) and np.size(is_possible) and not np.any(is_possible):
        raise ValueError(message)
    return is_possible


def refuse_bounds(has_bounds: bool) -> None:
    """Refuse to test a fit with bounds."""
    if has_bounds:
        raise ValueError(
            "fit has bounds, with which the null distribution depends on the unknown means, so there is no "
            "valid p-value. Fit again without lower and upper: that test holds within the bounds too."
        )


@functools.singledispatch
def result_type(fit: MeansFit) -> np.dtype:
    """The float type of a fit's public fields, and so of what is inferred from it."""
    return fit.estimate.dtype


result_type.register(RegressionFit, lambda fit: summary_of(fit).dtype)


def has_few_events(events: Array, is_seen: Array) -> Array:
    """Cochran's rule: whether over a fifth of the groups with data expect fewer than five `events`."""
    return 5 * (is_seen & (events < 5)).sum(axis=-1) > is_seen.sum(axis=-1)


def is_sparse(fit: MeansSummary, mean: Array | None = None) -> Array:
    """`has_few_events` of the rarer kind, at `mean` or by default at the common one."""
    if mean is None:
        total = xp.where(fit.weights > 0, fit.weights * fit.means, 0).sum(axis=-1, keepdims=True)
        mean = total / fit.weights.sum(axis=-1, keepdims=True)
    events = fit.weights * fit.family.expected_events(mean, fit.scale[..., None] ** 2)
    return has_few_events(events, fit.weights > 0)
