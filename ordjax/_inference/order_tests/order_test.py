"""Tests of an order, for any fit that has one."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ordjax._backend import deliver, public
from ordjax._backend.warn import warn
from ordjax._estimators.binary import BinaryFit
from ordjax._estimators.clusters import refuse_clusters
from ordjax._estimators.means import MeansFit
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._estimators.regression import RegressionFit
from ordjax._inference.order_tests.binary import assess_binary
from ordjax._inference.order_tests.means import assess_means
from ordjax._inference.order_tests.multivariate import assess_multivariate
from ordjax._inference.order_tests.permutation import assess_by_permutation
from ordjax._inference.order_tests.question import Question
from ordjax._inference.order_tests.regression import assess_regression
from ordjax._inference.order_tests.result import SPARSE, OrderTest, either_way
from ordjax._inference.order_tests.reverse import reversed_fit
from ordjax._inference.order_tests.trends import assess_by_line, assess_by_ranks
from ordjax._inference.requirements import refuse_bounds, refuse_covariance, result_type
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.checks import check_option
from ordjax._inputs.keys import as_key
from ordjax._results.base import labelled_like, summary_of
from ordjax._results.uneven import UnevenBatch, map_parts

# These test equal means on a fit of `mle`.
_OTHER_METHODS = {
    "permutation": assess_by_permutation,
    "jonckheere": assess_by_ranks,
    "cochran_armitage": assess_by_line,
}


@functools.singledispatch
def _by_likelihood_ratio(fit: object, question: Question) -> OrderTest:
    raise ValueError(
        "fit must be the result of mle, multivariate_mle or correlated_binary_mle, or of regression; "
        f"got {type(fit).__name__}."
    )


_by_likelihood_ratio.register(MeansFit, assess_means)
_by_likelihood_ratio.register(RegressionFit, assess_regression)
_by_likelihood_ratio.register(MultivariateFit, assess_multivariate)
_by_likelihood_ratio.register(BinaryFit, assess_binary)


def _by_other_method(fit: object, question: Question) -> OrderTest:
    _, null, method, key = question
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
    refuse_clusters(summary_of(fit).clustering, f'method="{method}"')
    question.check_groups(fit, summary_of(fit).order)
    return _OTHER_METHODS[method](fit, key)


@public
def order_test(
    fit: Any,
    term: str | None = None,
    *,
    null: str = "equal",
    method: str = "likelihood_ratio",
    two_sided: bool = False,
    key: Any = None,
) -> OrderTest:
    """Test equal means against the order of a fit, or that order against no restriction.

    With a known variance, the statistic `T` is twice the log of the likelihood ratio, and
    `P(T >= t) = Σ level_probs[l - 1] P(χ²(df) >= t)`, where a fit with `l` levels among `k` groups has
    `df = l - 1` for `null="equal"` and `k - l` for `null="ordered"` (Bartholomew 1961). With an unknown
    variance it is E-bar-square, the share of the null's sum of squares that the alternative explains, and
    the mixture is of beta variables. The p-value is exact for normal data, and otherwise asymptotic. On
    sparse counts, and for ranks of few rows, it is at least that from simulated data. For a fit with
    `cluster` or `dispersion="robust"`, the statistic is a robust score, with a wild bootstrap's p-value.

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
        two_sided: For `mle` and `regression`, test equality against the order or its reverse. The p-value is
            twice the smaller one, and `direction` is 1 or -1 to say which.
        key: For whatever is simulated. None means a fixed seed.

    Returns:
        A result with `statistic`, `pvalue`, `log_pvalue`, `level_probs` and `simulation_error`, which
        prints what was tested. Where no valid test exists, `ValueError` says why.

    Examples:
        >>> oj.order_test(oj.mle([1.1, 0.9, 2.4, 3.0], scale=0.5))
        Test of normal means (known variance): all equal, against increasing
        chi-bar-square   p-value
                 12.28  0.001019
        The p-value is exact for independent normal rows of one variance.
    """
    check_option("null", null, ("equal", "ordered"))
    check_option("method", method, ("likelihood_ratio", "f_bar", *_OTHER_METHODS))
    check_option("two_sided", two_sided, (True, False))
    if two_sided and null != "equal":
        raise ValueError('two_sided=True tests equality, so it cannot take null="ordered". Drop one of them.')
    if isinstance(fit, UnevenBatch):
        options = {"method": method, "two_sided": two_sided, "key": key}
        return map_parts(lambda part: order_test(part, term, null=null, **options), fit)  # type: ignore[arg-type, return-value]
    question = Question(term, null, method, None if key is None else as_key(key))
    assess = _by_other_method if method in _OTHER_METHODS else _by_likelihood_ratio
    result = assess(fit, question)
    if two_sided:
        result = either_way(result, assess(reversed_fit(fit), question))
    # A deviance from the data gains a bias with every small group, which that between two fits does not.
    if null == "ordered" and not is_traced(result._is_sparse) and np.any(result._is_sparse):
        warn(f"order_test: {SPARSE}", RuntimeWarning)
    shown = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return labelled_like(
        dataclasses.replace(result, **deliver(shown, result_type(fit))), fit, assumes_order=not two_sided
    )
