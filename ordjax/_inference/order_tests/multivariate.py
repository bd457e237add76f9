"""The chi-bar-square test of an order on normal mean vectors with known covariances."""

import numpy as np

from ordjax._backend import Array, compiled, in_working_type, on_host, ops, xp
from ordjax._core.records import static
from ordjax._estimators.linearisation import Cone, LinearCone, ModelCone, OrderCone
from ordjax._estimators.means import constraint_normals, count_levels
from ordjax._estimators.multivariate import (
    MultivariateFit,
    diagonal,
    fit_multivariate,
    invert,
    times,
    turn_over,
)
from ordjax._inference.chibar.orthants import to_correlation
from ordjax._inference.chibar.pivoting import count_binding
from ordjax._inference.chibar.weights import MAX_PIVOTED, mixing_weights
from ordjax._inference.nulls.mixtures import null_distribution
from ordjax._inference.order_tests.question import Question
from ordjax._inference.order_tests.result import OrderTest, assemble_test
from ordjax._inputs.checks import nan_if
from ordjax._results.base import summary_of
from ordjax.orders._base import Order


def _observed_part(covariance: Array) -> tuple[Array, Array]:
    """Which entries `(..., p, k)` are observed, and the covariances with unit noise for the others."""
    is_observed = xp.diagonal(covariance, axis1=-2, axis2=-1) != np.inf
    both = is_observed[..., None] & is_observed[..., None, :]
    identity = xp.eye(covariance.shape[-1], dtype=covariance.dtype)
    return is_observed.swapaxes(-1, -2), xp.where(both, covariance, identity)


def _gram(normals: np.ndarray, covariance: Array) -> Array:
    """The covariance of all variables' comparisons."""
    gram = xp.einsum("ev,...vij,fv->...iejf", normals, covariance, normals, precision="highest")
    return xp.nan_to_num(gram).reshape(*gram.shape[:-4], *2 * [covariance.shape[-1] * len(normals)])


class VectorsCone(ModelCone):
    """An order on each variable, where `metric` `(..., k, p, p)` is each group's covariance."""

    order: Order = static()
    has_gaps = True

    def as_linear(self) -> LinearCone:
        *_, groups, variables, _ = self.metric.shape
        normals = constraint_normals(self.order, groups, self.metric.dtype)
        is_observed, finite = _observed_part(self.metric)
        return LinearCone(
            metric=xp.where(is_observed.all(axis=(-2, -1), keepdims=True), _gram(normals, finite), np.nan),
            pattern=np.kron(np.eye(variables, dtype=normals.dtype), normals @ normals.T),
            dimension=self.dimension,
        )

    def noise_shape(self) -> tuple[int, ...]:
        return self.metric.shape[1::-1]

    def fit_noise(self, noise: Array) -> Array:
        is_observed, finite = _observed_part(self.metric)
        means = times(xp.moveaxis(xp.linalg.cholesky(finite), 0, -1), noise)
        # NumPy counts a few comparisons by pivoting sooner than XLA compiles the general solver.
        if on_host() and is_observed.all() and self.count <= MAX_PIVOTED:
            normals = constraint_normals(self.order, len(finite), finite.dtype)
            gram, values = _gram(normals, finite), (means @ normals.T).reshape(len(noise), -1)
            binding = count_binding(to_correlation(gram), values / np.sqrt(np.diagonal(gram)))
            return xp.where(binding < 0, -1, self.dimension - binding)
        fit = fit_multivariate(means, self.metric, order=self.order)
        steps = count_levels(self.order, fit["estimate"], is_observed) - 1
        return xp.where(fit["converged"], steps.sum(axis=-1), -1)


def _cone(order: Order, covariance: Array, needed: Array) -> Cone:
    *_, groups, variables, _ = covariance.shape
    if variables == 1:
        return OrderCone(metric=1 / covariance[..., 0, 0], order=order)
    return VectorsCone(
        metric=ops.stop_gradient(covariance),
        order=order,
        needed=needed,
        count=variables * len(order.covers(groups)),
        dimension=variables * (groups - 1),
        cost=100 * variables**2 * groups,
    )


@compiled(static_argnames=("null", "eps"))
def _statistic(
    y: Array, estimate: Array, covariance: Array, bad: Array, *, null: str, eps: float
) -> tuple[Array, Array]:
    """The statistic, and how many more dimensions the free model has than equal means."""
    precision = invert(covariance).precision
    is_observed = diagonal(precision) > 0
    estimate = nan_if(estimate, bad, axes=2)
    y = xp.where(is_observed, y, estimate)
    rounding = 4 * eps * xp.abs(y).max(axis=-1, keepdims=True)
    if null == "equal":
        lowest = xp.where(is_observed, estimate, np.inf).min(axis=-1, keepdims=True)
        gap = xp.where(is_observed, estimate - lowest, 0)
        # The fit and the data have the same best common mean, since shifting a row keeps its order.
        common = xp.linalg.solve(precision.sum(axis=-1), times(precision, gap).sum(axis=-1, keepdims=True))
        error = gap - common
    else:
        gap = error = y - estimate
    is_zero = (xp.abs(gap) <= rounding).all(axis=(-2, -1))
    statistic = xp.where(is_zero, 0, (error * times(precision, error)).sum(axis=(-2, -1)))
    return statistic, is_observed.sum(axis=(-2, -1), dtype=np.int32) - y.shape[-2]


def assess_multivariate(fit: MultivariateFit, question: Question) -> OrderTest:
    """`order_test` for a result of `multivariate_mle`."""
    summary, null = summary_of(fit), question.null
    question.check_groups(fit, summary.order)
    y, estimate, covariance, converged = in_working_type(
        (summary.means, summary.estimate, summary.covariance, fit.converged), fit.estimate.dtype
    )
    covariance, y, estimate = turn_over(summary.signs, covariance, y, estimate)
    # A fit that came out of `jit` has the rounding of its own type, in whatever type it is tested.
    eps = max(float(np.finfo(array.dtype).eps) for array in (summary.estimate, estimate))
    statistic, tested = _statistic(y, estimate, covariance, ~converged, null=null, eps=eps)
    weights = mixing_weights(_cone(summary.order, covariance, converged), question.key, statistic)
    kind, left = "chi-bar-square", None
    if summary.df is not None:
        # Hotelling's correction, which is exact for the difference of two groups without an order.
        df = in_working_type(summary.df, fit.estimate.dtype)
        left = df - (y.shape[-2] - 1)
        statistic, kind = statistic * left / df, "F-bar"
    return assemble_test(
        statistic,
        null_distribution(weights, null, tested, kind, left),
        ~converged,
        # Each variable has a level even under equal means.
        level_probs=xp.pad(weights.probs, [(0, 0)] * statistic.ndim + [(y.shape[-2] - 1, 0)]),
        _null=null,
        _subject=f"multivariate normal means ({'known' if summary.df is None else 'estimated'} covariance)",
        _order=summary.order_name,
        _is_asymptotic=summary.df is not None,
    )
