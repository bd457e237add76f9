"""Tests of an order on the means of one of the five families."""

import dataclasses

import numpy as np

from ordjax._backend import Array, compiled, xp
from ordjax._estimators.linearisation import linearise
from ordjax._estimators.means import MeansFit, MeansSummary
from ordjax._inference.chibar.levels import unimodal_shares
from ordjax._inference.chibar.weights import Weights, mixing_weights
from ordjax._inference.nulls.mixtures import Mixture, null_distribution
from ordjax._inference.order_tests.correlated import assess_correlated
from ordjax._inference.order_tests.deviances import split_deviance
from ordjax._inference.order_tests.permutation import allow_for_sparse_data
from ordjax._inference.order_tests.question import Question
from ordjax._inference.order_tests.result import OrderTest, assemble_test, described
from ordjax._inference.order_tests.wild import assess_by_signs
from ordjax._inference.requirements import is_sparse, refuse_bounds, require_replicates
from ordjax._inputs.checks import Checks, nan_if
from ordjax._results.base import summary_of


def _ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, where data without any variation give 0."""
    return top / xp.where(top == 0, 1, bottom)


@compiled(static_argnames=("eps", "null", "kind"))
def _statistic(
    fit: MeansSummary,
    weights: Weights,
    bins: tuple[Array, Array] | None,
    bad: Array,
    *,
    eps: float,
    null: str,
    kind: str,
) -> tuple[Array, Array | None, Mixture, Array]:
    """The statistic, one minus it if it is a share, its null distribution, and whether data are sparse."""
    fit = dataclasses.replace(fit, means=nan_if(fit.means, bad)).in_own_units()
    explained, residual, common = split_deviance(fit, eps)
    observed = (fit.weights > 0).sum(axis=-1).astype(common.dtype)
    within_df, dispersion = fit.within_df.astype(common.dtype), fit.scale**2
    distribution = null_distribution(weights, null, observed - 1, kind, within_df)
    if bins is not None:
        df = observed[..., None] - xp.ones_like(bins[1])
        distribution = dataclasses.replace(distribution, probs=bins[0], df=df, shrink=bins[1])

    deviance, complement = explained if null == "equal" else residual, None
    if kind == "E-bar-square":
        rest = within_df * xp.where(within_df > 0, dispersion, 0) + (residual if null == "equal" else 0)
        statistic, complement = _ratio(deviance, deviance + rest), _ratio(rest, deviance + rest)
    else:
        statistic = _ratio(deviance, dispersion)
    return statistic, complement, distribution, is_sparse(fit, common if null == "equal" else fit.estimate)


def assess_means(result: MeansFit, question: Question) -> OrderTest:
    """`order_test` for a result of `mle`."""
    summary, (_, null, method, key) = summary_of(result), question
    question.check_groups(result, summary.order, estimates_scale=summary.estimates_scale)
    if summary.covariance is not None:
        return assess_correlated(result, question)
    refuse_bounds(summary.is_bounded)
    fit = summary.for_computing(result.estimate.dtype)
    if null == "ordered" and not fit.order.is_convex:
        raise ValueError(
            'null="ordered" has no valid test with an estimated peak: unimodal means are not convex, so '
            "equal means are not the least favourable case. Fit with oj.orders.umbrella(peak), for a peak "
            "chosen before seeing the data."
        )
    if fit.clustering:
        if fit.order.side:
            raise ValueError(
                f'A fit {fit.clustering} needs a partial order for its test, such as "increasing"; '
                f"{fit.order} is not one."
            )
        words = {"_subject": f"{fit.family} means", "_order": summary.order_name or str(fit.order)}
        model = linearise(result, "null" if null == "equal" else "ordered")
        return assess_by_signs(model, question, ~fit.converged, **words)
    checks = Checks()
    kind = "chi-bar-square" if fit.is_scale_known else "F-bar" if method == "f_bar" else "E-bar-square"
    kind = "F-bar" if fit.is_quasi else kind
    if kind == "F-bar" or (kind == "E-bar-square" and null == "ordered"):
        require_replicates(checks, summary, "this test")

    if fit.order.is_convex:
        weights, bins = mixing_weights(linearise(result, "null").cone(), key, fit.scale), None
    else:
        probs, draws, bins = unimodal_shares(fit.weights, key)
        weights = Weights(probs, draws)
    bad = checks.bad | ~fit.converged
    eps = float(max(np.finfo(x.dtype).eps for x in (summary.means, fit.means)))
    statistic, complement, distribution, sparse = _statistic(
        fit, weights, bins, bad, eps=eps, null=null, kind=kind
    )
    notes, is_exact = [], fit.family.has_free_scale
    if fit.order.side and is_exact:
        notes.append("It tests the comparisons with the running mean, and leaves the means' signs free.")
    if not fit.order.is_convex:
        notes.append("The simulation allows for the search for the peak.")
    test = assemble_test(
        statistic,
        distribution,
        bad,
        level_probs=weights.probs,
        complement=complement,
        **described(summary),
        _is_sparse=sparse,
        _null=null,
        _is_asymptotic=not is_exact,
        _notes=tuple(notes),
    )
    return allow_for_sparse_data(test, fit, key)
