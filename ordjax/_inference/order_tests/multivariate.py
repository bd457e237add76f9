"""The chi-bar-square test of an order on normal mean vectors with known covariances."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, in_working_type, on_host, ops, xp
from ordjax._estimators.means.correlated import constraint_normals
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._estimators.multivariate.covariance import diagonal, invert, times
from ordjax._estimators.multivariate.fit import turn_over
from ordjax._estimators.multivariate.mle import fit_multivariate
from ordjax._inference.chibar.comparisons import by_levels
from ordjax._inference.chibar.levels import count_levels, level_probs
from ordjax._inference.chibar.pivoting import count_binding
from ordjax._inference.chibar.weights import MAX_EXACT, binding_probs
from ordjax._inference.nulls.mixtures import chi_bar_square
from ordjax._inference.order_tests.result import OrderTest, conclude
from ordjax._inference.simulation.batches import complete, draw_count, frequencies, over_noise
from ordjax._inputs.checks import spoil
from ordjax._results.base import summary_of
from ordjax.orders._base import Order

# For these, NumPy counts the binding ones by pivoting sooner than XLA compiles the general solver.
_FEW_COMPARISONS = 40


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


def _simulate(order: Order, draws: int, key: jax.Array, covariance: Array) -> Array:
    is_observed, finite = _observed_part(covariance)
    root = xp.moveaxis(xp.linalg.cholesky(finite), 0, -1)

    def of_noise(noise: Array) -> Array:
        fit = fit_multivariate(times(root, noise), covariance, order=order)
        return xp.where(fit["converged"], count_levels(order, fit["estimate"], is_observed).sum(axis=-1), 0)

    def by_pivoting(noise: Array) -> Array:
        normals = constraint_normals(order, len(covariance), covariance.dtype)
        gram, values = _gram(normals, finite), (times(root, noise) @ normals.T).reshape(len(noise), -1)
        scale = np.sqrt(np.diagonal(gram))
        binding = count_binding(gram / scale / scale[:, None], values / scale)
        return xp.where(binding < 0, 0, is_observed.size - binding)

    comparisons = len(is_observed) * len(order.covers(len(covariance)))
    is_small = on_host() and is_observed.all() and comparisons <= _FEW_COMPARISONS
    levels = over_noise(
        by_pivoting if is_small else of_noise, key, draws, is_observed.shape, covariance.dtype
    )
    return frequencies(levels, is_observed.size, covariance.dtype)


@compiled(static_argnames="order")
def _exact(order: Order, covariance: Array, bad: Array) -> tuple[Array, Array]:
    """Level probabilities by quadrature, and the problems that need simulation instead."""
    *_, groups, variables, _ = covariance.shape
    normals, size = constraint_normals(order, groups, covariance.dtype), groups * variables
    if variables * len(normals) > MAX_EXACT:
        return xp.zeros((*bad.shape, size), covariance.dtype), ~bad
    is_observed, finite = _observed_part(ops.stop_gradient(covariance))
    gram = _gram(normals, finite)
    binding, _ = binding_probs(gram, np.kron(np.eye(variables, dtype=normals.dtype), normals @ normals.T))
    return by_levels(binding, xp.int32(size), size), ~is_observed.all(axis=(-2, -1)) & ~bad


def _level_probs(order: Order, covariance: Array, bad: Array, key: jax.Array) -> tuple[Array, Array]:
    *_, groups, variables, _ = covariance.shape
    if variables == 1:
        return level_probs(order, 1 / covariance[..., 0, 0], key)
    probs, needed = _exact(order, covariance, bad)
    return complete(probs, needed, _simulate, order, draw_count(100 * variables**2 * groups), key, covariance)


@compiled(static_argnames=("null", "eps"))
def _statistic(
    y: Array,
    estimate: Array,
    covariance: Array,
    probs: Array,
    draws: Array,
    bad: Array,
    *,
    null: str,
    eps: float,
) -> tuple[Array, Any]:
    precision = invert(covariance).precision
    is_observed = diagonal(precision) > 0
    estimate = spoil(estimate, bad, axes=2)
    y = xp.where(is_observed, y, estimate)
    rounding = 4 * eps * xp.abs(y).max(axis=-1, keepdims=True)
    levels = np.arange(1, probs.shape[-1] + 1, dtype=y.dtype)
    if null == "equal":
        lowest = xp.where(is_observed, estimate, np.inf).min(axis=-1, keepdims=True)
        gap = xp.where(is_observed, estimate - lowest, 0)
        # The fit and the data have the same best common mean, since shifting a row keeps its order.
        common = xp.linalg.solve(precision.sum(axis=-1), times(precision, gap).sum(axis=-1, keepdims=True))
        error, df = gap - common, levels - y.shape[-2]
    else:
        gap = error = y - estimate
        df = is_observed.sum(axis=(-2, -1)).astype(y.dtype)[..., None] - levels
    is_zero = (xp.abs(gap) <= rounding).all(axis=(-2, -1))
    statistic = xp.where(is_zero, 0, (error * times(precision, error)).sum(axis=(-2, -1)))
    return statistic, chi_bar_square(probs, df, draws)


def assess_multivariate(fit: MultivariateFit, null: str, key: jax.Array) -> OrderTest:
    """`order_test` for a result of `multivariate_mle`."""
    summary = summary_of(fit)
    y, estimate, covariance, converged = in_working_type(
        (summary.means, summary.estimate, summary.covariance, fit.converged), fit.estimate.dtype
    )
    covariance, y, estimate = turn_over(summary.signs, covariance, y, estimate)
    bad = ~converged
    probs, draws = _level_probs(summary.order, covariance, bad, key)
    # A fit that came out of `jit` has the rounding of its own type, in whatever type it is tested.
    eps = max(float(np.finfo(array.dtype).eps) for array in (summary.estimate, estimate))
    statistic, distribution = _statistic(y, estimate, covariance, probs, draws, bad, null=null, eps=eps)
    if summary.df is not None:
        # Hotelling's correction, which is exact for the difference of two groups without an order.
        df = in_working_type(summary.df, fit.estimate.dtype)
        left = df - (y.shape[-2] - 1)
        statistic = statistic * left / df
        distribution = dataclasses.replace(distribution, residual_df=left[..., None], kind="F-bar")
    return OrderTest(
        **conclude(statistic, probs, distribution, bad),
        _is_sparse=xp.zeros_like(bad),
        _null=null,
        _subject=f"multivariate normal means ({'known' if summary.df is None else 'estimated'} covariance)",
        _order=summary.order_name,
        _is_asymptotic=summary.df is not None,
    )
