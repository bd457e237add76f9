"""The likelihood-ratio test of an order on the probabilities of correlated binary outcomes."""

import dataclasses
import functools

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._estimators.binary import (
    BinaryFit,
    deviance,
)
from ordjax._estimators.linearisation import LinearCone
from ordjax._estimators.means import constraint_normals
from ordjax._inference.chibar.weights import mixing_weights
from ordjax._inference.nulls.mixtures import null_distribution
from ordjax._inference.order_tests.question import Question
from ordjax._inference.order_tests.result import OrderTest, assemble_test
from ordjax._inference.requirements import refuse_bounds
from ordjax._kernels.arithmetic import times
from ordjax._results.base import summary_of
from ordjax.orders._base import PartialOrder

MAX_COMPARISONS = 256
# A comparison with fewer discordant subjects than this is sparse, as for McNemar's test.
_FEW_DISCORDANT = 10


def _second_moments(patterns: Array, shares: Array, normals: np.ndarray) -> Array:
    """Of differences between outcomes: their covariance, wherever the outcomes are equally likely."""
    differences = times(patterns, normals.T)
    return times(differences.T * ops.stop_gradient(shares), differences)


def _of_problem(patterns: Array, *fitted: Array, order: PartialOrder, null: str) -> tuple[Array, ...]:
    size, dtype = patterns.shape[-1], patterns.dtype
    normals = constraint_normals(order, size, dtype)
    counts, probs, unseen, ends = fitted
    statistic, converged, counts = deviance(patterns, counts, probs, unseen, ends, normals, null)
    patterns, subjects = xp.where(counts[:, None] > 0, patterns, 0), counts.sum()
    gram, void = _second_moments(patterns, counts / subjects, normals), xp.zeros((), np.int32)
    if null == "equal":
        steps = np.diff(np.eye(size, dtype=dtype), axis=0)
        spread = xp.nan_to_num(_second_moments(patterns, (counts > 0).astype(dtype), steps))
        void = size - 1 - xp.linalg.matrix_rank(spread, hermitian=True).astype(np.int32)
    is_sparse = 5 * (subjects * xp.diagonal(gram) < _FEW_DISCORDANT).sum() > len(normals)
    return statistic, converged, gram, void, is_sparse


@compiled(static_argnames=("order", "null"))
def _statistic(*arrays: Array, order: PartialOrder, null: str) -> tuple[Array, ...]:
    """The statistic, its convergence, the comparisons' covariance, the void dimensions, and sparseness.

    A dimension is void where outcomes always agree.
    """
    return xp.vectorize(
        functools.partial(_of_problem, order=order, null=null),
        signature="(m,r),(m),(m),(),(two,r)->(),(),(e,e),(),()",
    )(*arrays)


def assess_binary(fit: BinaryFit, question: Question) -> OrderTest:
    """`order_test` for a result of `correlated_binary_mle`."""
    summary, null = summary_of(fit), question.null
    question.check_groups(fit, summary.order)
    refuse_bounds(summary.lower is not None or summary.upper is not None)
    size = fit.estimate.shape[-1]
    comparisons = len(summary.order.covers(size))
    if comparisons > MAX_COMPARISONS:
        raise ValueError(
            f"The order makes {comparisons:,} comparisons. Simulating its null takes cubic time, "
            f"so the limit is {MAX_COMPARISONS}. Test fewer outcomes."
        )
    *arrays, converged = summary.for_computing(fit.converged, fit.estimate.dtype)
    statistic, solved, gram, void, is_sparse = _statistic(*arrays, order=summary.order, null=null)
    weights = mixing_weights(LinearCone(metric=gram, dimension=size - 1), question.key, statistic)
    distribution = null_distribution(weights, null, size - 1)
    return assemble_test(
        statistic,
        dataclasses.replace(distribution, df=distribution.df - void[..., None]),
        ~(converged & solved),
        _is_sparse=is_sparse,
        _null=null,
        _subject="the probabilities of correlated binary outcomes",
        _order=str(summary.order),
        _is_asymptotic=True,
    )
