"""The likelihood-ratio test of an order on the probabilities of correlated binary outcomes."""

import functools
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, in_working_type, on_host, ops, xp
from ordjax._estimators.binary.dual import TOL, limits, solve
from ordjax._estimators.binary.mle import BinaryFit, fit_binary
from ordjax._estimators.binary.patterns import distinct_rows, merge_repeats, pattern_totals, sum_of_rows
from ordjax._estimators.means.correlated import constraint_normals
from ordjax._families import FAMILIES
from ordjax._inference.chibar.comparisons import by_levels
from ordjax._inference.chibar.pivoting import simulate_binding
from ordjax._inference.chibar.weights import MAX_EXACT, binding_probs
from ordjax._inference.nulls.mixtures import chi_bar_square
from ordjax._inference.order_tests.result import OrderTest, conclude
from ordjax._inference.requirements import refuse_bounds
from ordjax._inference.simulation.batches import complete, draw_count, frequencies
from ordjax._kernels.segments import segment_take
from ordjax._results.base import summary_of
from ordjax.orders._base import PartialOrder

MAX_COMPARISONS = 256
_MAX_ITER = 10_000
_FEW_DISCORDANT = 10


def _second_moments(patterns: Array, shares: Array, normals: np.ndarray) -> Array:
    """Of differences between outcomes: their covariance, wherever the outcomes are equally likely."""
    differences = xp.matmul(patterns, normals.T, precision="highest")
    return xp.matmul(differences.T * ops.stop_gradient(shares), differences, precision="highest")


def _of_problem(
    patterns: Array,
    counts: Array,
    pattern_probs: Array,
    unseen: Array,
    ends: Array,
    *,
    order: PartialOrder,
    null: str,
) -> tuple[Array, ...]:
    counts = merge_repeats(patterns, counts)
    size, dtype, subjects = patterns.shape[-1], patterns.dtype, counts.sum()
    tol, is_seen, shares = TOL[dtype.name], counts > 0, counts / subjects
    patterns = xp.where(is_seen[:, None], patterns, 0)
    normals = constraint_normals(order, size, dtype)
    gram = _second_moments(patterns, shares, normals)

    def from_data(mass: Array, unseen: Array) -> Array:
        # In this form, the rounding of the total mass is not multiplied by the number of subjects. In float64
        # the solver's error matters more, and the dual's value, with all that is left over, has its square.
        if dtype == np.float64:
            unseen = 1 - mass.sum()
        return subjects * (
            xp.where(is_seen, FAMILIES["poisson"].deviance(shares, mass), 0).sum() + 2 * unseen
        )

    own_share = shares / xp.where(is_seen, pattern_totals(patterns, shares), 1)
    statistic, converged = from_data(own_share * pattern_probs, unseen), xp.isfinite(subjects)
    if null == "ordered":
        rises = sum_of_rows(shares, xp.matmul(patterns, normals.T, precision="highest"))
        is_zero, dimension = (rises >= -tol).all(), xp.zeros((), np.int32)
    else:
        # Equal probabilities are the order in which each outcome is below every other.
        limit = limits(~xp.eye(size, dtype=bool), xp.zeros(size, dtype), xp.ones(size, dtype))
        equal = solve(patterns, shares, limit, xp.asarray(tol, dtype), xp.int32(_MAX_ITER))
        unseen = xp.where(equal.tight[-1, -1], 0, 1 - equal.mass.sum())
        statistic, converged = (
            xp.maximum(from_data(equal.mass, unseen) - statistic, 0),
            equal.residual <= tol,
        )
        is_zero = ends[0].max() - ends[1].min() <= 8 * tol
        # Outcomes that always agree leave fewer than `size - 1` differences free.
        spread = _second_moments(patterns, is_seen.astype(dtype), np.diff(np.eye(size, dtype=dtype), axis=0))
        dimension = xp.linalg.matrix_rank(xp.nan_to_num(spread), hermitian=True).astype(np.int32)
    is_sparse = 5 * (subjects * xp.diagonal(gram) < _FEW_DISCORDANT).sum() > len(normals)
    return xp.where(is_zero | (statistic < 0), 0, statistic), converged, gram, dimension, is_sparse


@compiled(static_argnames=("order", "null"))
def _statistic(*arrays: Array, bad: Array, order: PartialOrder, null: str) -> tuple[Array, ...]:
    """The statistic, with the level probabilities of a few comparisons, and what simulates those of more."""
    statistic, converged, gram, dimension, is_sparse = xp.vectorize(
        functools.partial(_of_problem, order=order, null=null),
        signature="(m,r),(m),(m),(),(two,r)->(),(),(e,e),(),()",
    )(*arrays)
    size, bad = arrays[0].shape[-1], bad | ~converged
    probs = xp.zeros((*bad.shape, size), gram.dtype)
    if gram.shape[-1] <= MAX_EXACT:
        probs = by_levels(binding_probs(ops.stop_gradient(xp.nan_to_num(gram)))[0], xp.int32(size), size)
    ties = xp.arange(size - 1, -1, -1, dtype=gram.dtype)
    df = dimension[..., None] - ties if null == "equal" else ties
    return statistic, bad, df, probs, gram, is_sparse


def _simulate(size: int, draws: int, key: jax.Array, gram: Array) -> Any:
    binding = simulate_binding(draws, key, gram)
    return frequencies(xp.where(binding < 0, 0, xp.maximum(size - binding, 1)), size, gram.dtype)


def assess_binary(fit: BinaryFit, null: str, key: jax.Array) -> OrderTest:
    """`order_test` for a result of `correlated_binary_mle`."""
    summary = summary_of(fit)
    refuse_bounds(summary.lower is not None or summary.upper is not None)
    size = fit.estimate.shape[-1]
    comparisons = len(summary.order.covers(size))
    if comparisons > MAX_COMPARISONS:
        raise ValueError(
            f"The order makes {comparisons:,} comparisons. Simulating its null takes cubic time, "
            f"so the limit is {MAX_COMPARISONS}. Test fewer outcomes."
        )
    kept = (
        summary.patterns,
        summary.counts,
        summary.pattern_probs,
        summary.unseen_mass,
        summary.estimate_range,
        fit.converged,
    )
    patterns, counts, probs, unseen, ends, converged = in_working_type(kept, fit.estimate.dtype)
    if on_host():
        patterns, counts, source, _ = distinct_rows(patterns, counts)
        probs = segment_take(probs, source)
        if summary.pattern_probs.dtype != probs.dtype:
            # The statistic would multiply the rounding of a fit from `jit` by the number of subjects.
            again = fit_binary(patterns, counts, order=summary.order)
            probs, unseen, ends = again["pattern_probs"], again["unseen_mass"], again["estimate_range"]
            converged = converged & again["converged"]
    statistic, bad, df, probs, gram, is_sparse = _statistic(
        patterns, counts, probs, unseen, ends, bad=~converged, order=summary.order, null=null
    )
    needed = ~bad if comparisons > MAX_EXACT else np.zeros(bad.shape, bool)
    probs, draws = complete(probs, needed, _simulate, size, draw_count(1 + comparisons**3 // 30), key, gram)
    return OrderTest(
        **conclude(statistic, probs, chi_bar_square(probs, df, draws), bad),
        _is_sparse=is_sparse,
        _null=null,
        _subject="the probabilities of correlated binary outcomes",
        _order=str(summary.order),
        _is_asymptotic=True,
    )
