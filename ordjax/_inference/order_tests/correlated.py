"""The chi-bar-square test of an order on estimates with a covariance, or its F-bar form."""

from ordjax._backend import Array, compiled
from ordjax._estimators.linearisation import linearise
from ordjax._estimators.means import MeansFit, less_common_mean, squared_distance
from ordjax._inference.chibar.weights import mixing_weights
from ordjax._inference.nulls.mixtures import null_distribution
from ordjax._inference.order_tests.question import Question
from ordjax._inference.order_tests.result import OrderTest, assemble_test
from ordjax._results.base import summary_of


@compiled(static_argnames="null")
def correlated_deviance(y: Array, estimate: Array, covariance: Array, *, null: str) -> Array:
    """The squared distance from the fit to the best common mean, or for `null="ordered"` to the data."""
    # The fit and the data have the same best common mean, since a shift keeps the order.
    errors = y - estimate if null == "ordered" else less_common_mean(estimate, covariance)
    return squared_distance(covariance, errors)


def assess_correlated(result: MeansFit, question: Question) -> OrderTest:
    """`order_test` for a result of `mle` with `covariance`."""
    summary, null = summary_of(result), question.null
    fit = summary.for_computing(result.estimate.dtype)
    weights = mixing_weights(linearise(result, "null").cone(), question.key, fit.scale)
    kind = "F-bar" if fit.estimates_scale else "chi-bar-square"
    return assemble_test(
        correlated_deviance(fit.means, fit.estimate, fit.covariance, null=null),
        null_distribution(
            weights, null, fit.means.shape[-1] - 1, kind, fit.within_df.astype(fit.scale.dtype)
        ),
        ~fit.converged,
        _subject="correlated estimates" + " (known covariance)" * fit.is_scale_known,
        _order=summary.order_name or str(fit.order),
        _null=null,
        _is_asymptotic=False,
    )
