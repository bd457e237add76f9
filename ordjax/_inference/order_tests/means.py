"""Tests of an order on the means of one of the five families."""

import dataclasses
from typing import Any

import numpy as np

from ordjax._backend import Array, compiled, xp
from ordjax._estimators.means import MeansFit
from ordjax._estimators.means.summary import MeansSummary
from ordjax._inference.chibar.levels import level_probs, unimodal_shares
from ordjax._inference.nulls.mixtures import Mixture
from ordjax._inference.order_tests.deviances import split_deviance
from ordjax._inference.order_tests.permutation import allow_for_sparse_data
from ordjax._inference.order_tests.result import OrderTest, conclude, described
from ordjax._inference.requirements import refuse_bounds, require_replicates
from ordjax._inputs.checks import Checks, spoil
from ordjax._results.base import summary_of

_FEW_EVENTS = 5


def scale_df(fit: MeansSummary) -> Array:
    """The degrees of freedom of the scale, which are infinite if it is known."""
    is_known = fit.is_scale_known and not fit.is_quasi
    return xp.full_like(fit.scale, np.inf) if is_known else fit.within_df.astype(fit.scale.dtype)


def is_sparse(fit: MeansSummary, mean: Array | None = None) -> Array:
    """Cochran's rule: whether over a fifth of the groups expect fewer than five events of the rarer kind.

    They expect them at `mean`, by default the common one.
    """
    if mean is None:
        total = xp.where(fit.weights > 0, fit.weights * fit.means, 0).sum(axis=-1, keepdims=True)
        mean = total / fit.weights.sum(axis=-1, keepdims=True)
    events = fit.weights * fit.family.expected_events(mean, fit.scale[..., None] ** 2)
    return 5 * ((fit.weights > 0) & (events < _FEW_EVENTS)).sum(axis=-1) > (fit.weights > 0).sum(axis=-1)


def _ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, where data without any variation give 0."""
    return top / xp.where(top == 0, 1, bottom)


@compiled(static_argnames=("eps", "null", "kind"))
def _statistic(
    fit: MeansSummary,
    probs: Array,
    draws: Array,
    bins: tuple[Array, Array] | None,
    bad: Array,
    *,
    eps: float,
    null: str,
    kind: str,
) -> tuple[Array, Array | None, Mixture, Array]:
    """The statistic, one minus it if it is a share, its null distribution, and whether data are sparse."""
    fit = dataclasses.replace(fit, means=spoil(fit.means, bad)).in_own_units()
    explained, residual, common = split_deviance(fit, eps)
    observed = (fit.weights > 0).sum(axis=-1).astype(common.dtype)
    within_df, dispersion = fit.within_df.astype(common.dtype), fit.scale**2

    if bins is not None:
        mixed, shrink = bins
        df = observed[..., None] - xp.ones_like(shrink)
    else:
        levels = xp.cumsum(xp.ones_like(probs), axis=-1)
        df = levels - 1 if null == "equal" else observed[..., None] - levels
        mixed, shrink = probs, xp.ones_like(probs)

    deviance, complement = explained if null == "equal" else residual, None
    if kind == "E-bar-square":
        rest = within_df * xp.where(within_df > 0, dispersion, 0) + (residual if null == "equal" else 0)
        statistic, complement = _ratio(deviance, deviance + rest), _ratio(rest, deviance + rest)
        residual_df = within_df[..., None] + (observed[..., None] - 1 if null == "equal" else df)
    else:
        statistic, residual_df = _ratio(deviance, dispersion), within_df[..., None]
    distribution = Mixture(probs=mixed, df=df, shrink=shrink, residual_df=residual_df, draws=draws, kind=kind)
    return statistic, complement, distribution, is_sparse(fit, common if null == "equal" else fit.estimate)


def assess_means(result: MeansFit, null: str, method: str, key: Any) -> OrderTest:
    """`order_test` for a result of `mle`."""
    summary = summary_of(result)
    refuse_bounds(summary.is_bounded)
    fit = summary.for_computing(result.estimate.dtype)
    if null == "ordered" and not fit.order.is_convex:
        raise ValueError(
            'null="ordered" has no valid test with an estimated peak: unimodal means are not convex, so '
            "equal means are not the least favourable case. Fit with oj.orders.umbrella(peak), for a peak "
            "chosen before seeing the data."
        )
    checks = Checks()
    kind = "chi-bar-square" if fit.is_scale_known else "F-bar" if method == "f_bar" else "E-bar-square"
    kind = "F-bar" if fit.is_quasi else kind
    if kind == "F-bar" or (kind == "E-bar-square" and null == "ordered"):
        require_replicates(checks, summary, "this test")

    if not fit.order.is_convex:
        probs, draws, bins = unimodal_shares(fit.weights, key)
    else:
        (probs, draws), bins = level_probs(fit.order, fit.weights, key), None
    bad = checks.bad | ~fit.converged
    eps = float(max(np.finfo(x.dtype).eps for x in (summary.means, fit.means)))
    statistic, complement, distribution, sparse = _statistic(
        fit, probs, draws, bins, bad, eps=eps, null=null, kind=kind
    )
    notes, is_exact = [], fit.family.has_free_scale
    if fit.order.side and is_exact:
        notes.append("It tests the comparisons with the running mean, and leaves the means' signs free.")
    if not fit.order.is_convex:
        notes.append("The simulation allows for the search for the peak.")
    test = OrderTest(
        **conclude(statistic, probs, distribution, bad, complement),
        **described(summary),
        _is_sparse=sparse,
        _null=null,
        _is_asymptotic=not is_exact,
        _notes=tuple(notes),
    )
    return allow_for_sparse_data(test, fit, key) if null == "ordered" else test
