"""Tests of an order, for any fit that has one."""

import dataclasses
from typing import Any

import numpy as np

from ordjax._backend import deliver, public
from ordjax._backend.warn import warn
from ordjax._estimators.binary.mle import BinaryFit
from ordjax._estimators.means import MeansFit
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._estimators.regression import RegressionFit
from ordjax._inference.order_tests.binary import assess_binary
from ordjax._inference.order_tests.correlated import assess_correlated
from ordjax._inference.order_tests.means import assess_means
from ordjax._inference.order_tests.multivariate import assess_multivariate
from ordjax._inference.order_tests.permutation import assess_by_permutation
from ordjax._inference.order_tests.regression import assess_regression
from ordjax._inference.order_tests.result import SPARSE, OrderTest
from ordjax._inference.order_tests.trends import assess_by_line, assess_by_ranks
from ordjax._inference.requirements import refuse_bounds, refuse_covariance
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.checks import check_option
from ordjax._inputs.keys import as_key
from ordjax._results.base import labelled_like, summary_of
from ordjax._results.uneven import UnevenBatch, map_parts

_METHODS = ("likelihood_ratio", "f_bar", "permutation", "jonckheere", "cochran_armitage")


def _check_other_method(fit: Any, null: str, method: str) -> None:
    if not isinstance(fit, MeansFit):
        raise ValueError(
            f'method="{method}" is for a result of mle; got {type(fit).__name__}. '
            'Use method="likelihood_ratio".'
        )
    if null != "equal":
        raise ValueError(
            f'method="{method}" tests equal means, and cannot test null="ordered". The default method does, '
            "and simulates its p-value where counts are sparse."
        )
    refuse_bounds(summary_of(fit).is_bounded)
    refuse_covariance(summary_of(fit), f'method="{method}"')


def _check_fit(fit: Any, term: Any, method: str) -> None:
    if isinstance(fit, RegressionFit):
        return
    if term is not None:
        raise ValueError(f"term names a shaped term of a regression, but fit is a {type(fit).__name__}.")
    if not isinstance(fit, MeansFit | MultivariateFit | BinaryFit):
        raise ValueError(
            "fit must be the result of mle, multivariate_mle or correlated_binary_mle, or of regression; "
            f"got {type(fit).__name__}."
        )
    if fit.estimate.shape[-1] < 2:
        raise ValueError("fit has one group, so there is no order to test. The groups go on the last axis.")
    order = summary_of(fit).order
    if order.compares_pairs and not len(order.edges(fit.estimate.shape[-1])):
        raise ValueError(
            "fit has an order without edges, so there is nothing to test. Give dag() some pairs."
        )
    if method == "f_bar" and (
        not isinstance(fit, MeansFit) or (summary_of(fit).is_scale_known and not summary_of(fit).is_quasi)
    ):
        raise ValueError(
            'method="f_bar" divides by a variance estimated within groups, but that of this fit is known, or '
            'follows from its means. Use method="likelihood_ratio".'
        )


@public
def order_test(
    fit: Any,
    term: str | None = None,
    *,
    null: str = "equal",
    method: str = "likelihood_ratio",
    key: Any = None,
) -> OrderTest:
    """Test equal means against the order of a fit, or that order against no restriction.

    With a known variance, the statistic `T` is twice the log of the likelihood ratio, and
    `P(T >= t) = Σ level_probs[l - 1] P(χ²(df) >= t)`, where a fit with `l` levels among `k` groups has
    `df = l - 1` for `null="equal"` and `k - l` for `null="ordered"` (Bartholomew 1961). With an unknown
    variance it is E-bar-square, the share of the null's sum of squares that the alternative explains, and
    the mixture is of beta variables. The p-value is exact for normal data, and otherwise asymptotic. For
    `null="ordered"` on sparse counts it comes from simulated tables.

    Args:
        fit: From `mle`, `multivariate_mle` or `correlated_binary_mle`, without bounds, or from
            `regression`. It may be a batch.
        term: For a regression, the variable of the one shaped term to test, while the others are left free.
            By default all are tested together. Equality then means that all their constraints bind.
        null: `"equal"` asks whether there is a trend, and `"ordered"` whether the data contradict the order.
        method: `"likelihood_ratio"`, or for normal replicates of unknown variance `"f_bar"`, which divides
            the sum of squares by the variance within groups. For `null="equal"` on a fit of `mle`, also
            `"permutation"`, which is exact for any order and sample size; and on a chain `"jonckheere"`
            (Jonckheere 1954; Terpstra 1952), on ranks, or `"cochran_armitage"` (Cochran 1954; Armitage
            1955), for a straight line in the groups' numeric labels, or else in 0, 1, 2, ...
        key: For whatever is simulated. None means a fixed seed.

    Returns:
        A result with `statistic`, `pvalue`, `log_pvalue`, `level_probs` and `simulation_error`, which
        prints what was tested. Where no valid test exists, `ValueError` says why.

    Examples:
        >>> oj.order_test(oj.mle([1.1, 0.9, 2.4, 3.0], scale=0.5))
        Test of normal means (known variance): all equal, against increasing
        chi-bar-square   p-value
                 12.28  0.001019
        The p-value is exact.
    """
    check_option("null", null, ("equal", "ordered"))
    check_option("method", method, _METHODS)
    if isinstance(fit, UnevenBatch):
        return map_parts(lambda part: order_test(part, term, null=null, method=method, key=key), fit)  # type: ignore[return-value]
    if method not in _METHODS[:2]:
        _check_other_method(fit, null, method)
    key = None if key is None else as_key(key)
    _check_fit(fit, term, method)
    if method == "permutation":
        result = assess_by_permutation(fit, key)
    elif method == "jonckheere":
        result = assess_by_ranks(fit)
    elif method == "cochran_armitage":
        result = assess_by_line(fit)
    elif isinstance(fit, MeansFit) and summary_of(fit).covariance is not None:
        result = assess_correlated(fit, null, key)
    elif isinstance(fit, MeansFit):
        result = assess_means(fit, null, method, key)
    elif isinstance(fit, RegressionFit):
        result = assess_regression(fit, term, null, method, key)
    elif isinstance(fit, MultivariateFit):
        result = assess_multivariate(fit, null, key)
    else:
        result = assess_binary(fit, null, key)
    # A deviance from the data gains a bias with every small group, which that between two fits does not.
    if null == "ordered" and not is_traced(result._is_sparse) and np.any(result._is_sparse):
        warn(f"order_test: {SPARSE}", RuntimeWarning)
    shown = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    dtype = summary_of(fit).dtype if isinstance(fit, RegressionFit) else fit.estimate.dtype
    return labelled_like(dataclasses.replace(result, **deliver(shown, dtype)), fit)
