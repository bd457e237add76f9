"""The weights of a chi-bar-square distribution, for any linear constraints on a normal vector."""

from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._inference.chibar.orthants import binding_rank_probs, to_correlation
from ordjax._inference.chibar.pivoting import simulate_binding
from ordjax._inference.simulation.batches import complete, draw_count, frequencies, in_chunks

# Quadrature doubles its cost with each constraint.
MAX_EXACT = 8


def binding_probs(covariance: Array, pattern: Any = None) -> tuple[Array, Array]:
    """`binding_rank_probs` for a batch `(..., q, q)` with at most `MAX_EXACT` constraints."""
    count = covariance.shape[-1]
    arrays = [covariance] if pattern is None else [covariance, xp.broadcast_to(pattern, covariance.shape)]
    return in_chunks(binding_rank_probs, arrays, axes=2, cost=4 * count**2 * 2**count)


def _simulate(count: int, draws: int, key: jax.Array, covariance: Array) -> Array:
    return frequencies(simulate_binding(draws, key, covariance) + 1, count + 1, covariance.dtype)


@compiled(static_argnames="independent")
def mixing_weights(covariance: Array, key: Any = None, *, independent: bool = False) -> tuple[Array, Array]:
    """The probabilities that 0, ..., q constraints are slack, when noise is projected on them.

    Constraints may depend on each other, or have no variance. Then only independent ones count: the number
    is the rank of all constraints less that of the binding ones. No derivative passes through.

    Args:
        covariance: Of the constraints' values, `(..., q, q)`. One that is not finite gives NaN.
        key: For the simulation, which more than `MAX_EXACT` constraints need. None means a fixed seed.
        independent: Promises a regular covariance, so that rounding cannot make it pass for a singular one.

    Returns:
        The weights `(..., q + 1)`, and the draws behind them `(...)`, which are 0 for quadrature.
    """
    *batch, count, _ = covariance.shape
    is_good, draws = xp.isfinite(covariance).all(axis=(-2, -1)), xp.zeros(batch, np.int32)
    if count == 0:
        return xp.ones((*batch, 1), covariance.dtype), draws
    covariance = ops.stop_gradient(xp.where(is_good[..., None, None], covariance, 0))
    if count <= MAX_EXACT:
        binding, rank = binding_probs(
            covariance, xp.eye(count, dtype=covariance.dtype) if independent else None
        )
    else:
        binding = xp.zeros((*batch, count + 1), covariance.dtype)
        binding, draws = complete(
            binding, is_good, _simulate, count, draw_count(1 + count**3 // 30), key, covariance
        )
        rank = (
            xp.full(batch, count)
            if independent
            else xp.linalg.matrix_rank(to_correlation(covariance), hermitian=True)
        )
    bound = rank[..., None] - np.arange(count + 1)
    weights = xp.where(bound >= 0, xp.take_along_axis(binding, xp.maximum(bound, 0), axis=-1), 0)
    return xp.where(is_good[..., None], weights, np.nan), draws
