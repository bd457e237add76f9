"""The chi-bar-square test of an order on estimates with a known covariance."""

from typing import Any

import numpy as np

from ordjax._backend import Array, compiled, xp
from ordjax._estimators.means import MeansFit
from ordjax._estimators.means.correlated import constraint_normals, solve_definite, squared_distance
from ordjax._inference.chibar.weights import mixing_weights
from ordjax._inference.nulls.mixtures import chi_bar_square
from ordjax._inference.order_tests.result import OrderTest, conclude
from ordjax._results.base import summary_of


@compiled(static_argnames="null")
def _statistic(y: Array, estimate: Array, covariance: Array, *, null: str) -> Array:
    if null == "ordered":
        return squared_distance(covariance, y - estimate)
    # The fit and the data have the same best common mean, since a shift keeps the order.
    rises, relative = estimate - estimate[..., :1], covariance / covariance[..., :1, :1]
    weights = solve_definite(relative, xp.ones_like(relative[..., 0]))
    common = (weights * rises).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    return squared_distance(covariance, rises - common)


def assess_correlated(result: MeansFit, null: str, key: Any) -> OrderTest:
    """`order_test` for a result of `mle` with `covariance`."""
    summary = summary_of(result)
    fit = summary.for_computing(result.estimate.dtype)
    size, dtype, bad = fit.means.shape[-1], fit.means.dtype, ~fit.converged
    normals = constraint_normals(fit.order, size, dtype)
    rank = int(np.linalg.matrix_rank(normals))
    gram = xp.einsum("ei,...ij,fj->...ef", normals, fit.covariance, normals, precision="highest")
    slack, draws = mixing_weights(gram, key, independent=rank == len(normals))
    # With no slack comparison, the fit has a level for each part that the order does not connect.
    probs = xp.pad(slack[..., : rank + 1], [(0, 0)] * bad.ndim + [(size - rank - 1, 0)])
    levels = np.arange(1, size + 1, dtype=dtype)
    distribution = chi_bar_square(probs, levels - 1 if null == "equal" else size - levels, draws)
    statistic = _statistic(fit.means, fit.estimate, fit.covariance, null=null)
    return OrderTest(
        **conclude(statistic, probs, distribution, bad),
        _subject="correlated estimates (known covariance)",
        _order=summary.order_name or str(fit.order),
        _is_sparse=xp.zeros_like(bad),
        _null=null,
        _is_asymptotic=False,
    )
