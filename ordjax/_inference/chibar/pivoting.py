"""How many linear constraints bind when normal noise is projected on them, for any covariance."""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._inference.chibar.orthants import to_correlation
from ordjax._inference.simulation.draws import over_noise
from ordjax._kernels.arithmetic import times
from ordjax._kernels.batches import Key

# A constraint with less of its variance left, given those that bind, follows from them.
_DEPENDENT = 1e-4
# A violation of fewer standard errors than this is rounding, even in float32.
_SLACK = 1e-5


def count_binding(correlation: Array, values: Array) -> Array:
    """For each row, the size of the basis in `values + correlation @ λ >= 0`, `λ >= 0`, or -1 on failure.

    Each principal pivot swaps one constraint's slack with its multiplier. Taking the most negative is fast,
    and taking the first (Murty 1974) cannot cycle.
    """
    draws, size = values.shape
    draw, index = xp.arange(draws, dtype=np.int32), xp.arange(size, dtype=np.int32)

    def is_violated(table: Array, values: Array) -> Array:
        return (values < -_SLACK) & (xp.diagonal(table, axis1=1, axis2=2) > _DEPENDENT)

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, values, binds, steps = state
        violated, priority = (
            is_violated(table, values),
            xp.where(steps < 3 * size, values, index.astype(values.dtype)),
        )
        at = xp.argmin(xp.where(violated, priority, np.inf), axis=1)
        # A row that is solved has no pivot, and a column of zeros leaves it as it is.
        moves = violated.any(axis=1, keepdims=True)
        is_pivot = moves & (index == at[:, None])
        column = xp.where(moves, xp.where(is_pivot, 1, table[draw, :, at]) / table[draw, at, at][:, None], 0)
        row = xp.where(is_pivot, -1, table[draw, at])
        table = xp.where(is_pivot[:, None] | is_pivot[..., None], 0, table) - column[..., None] * row[:, None]
        values = xp.where(is_pivot, 0, values) - column * values[draw, at][:, None]
        return table, values, binds ^ is_pivot, steps + 1

    tables = correlation + xp.zeros_like(values)[..., None]
    start: tuple[Array, ...] = (tables, values, xp.zeros_like(values, bool), xp.int32(0))
    table, values, binds, _ = ops.while_loop(
        lambda state: is_violated(*state[:2]).any() & (state[3] < 50 * size), pivot, start
    )
    return xp.where(is_violated(table, values).any(axis=1), -1, binds.sum(axis=1, dtype=np.int32))


def simulate_binding(draws: int, key: Key, covariance: Array) -> Array:
    """For each draw of the constraints' values, whose covariance may be singular, how many bind, or -1."""
    correlation = to_correlation(covariance)
    values, vectors = xp.linalg.eigh(correlation)
    # The symmetric root does not depend on the signs that the eigenvectors happen to get.
    root = times(vectors * xp.sqrt(xp.maximum(values, 0)), vectors.T)

    def of_noise(noise: Array) -> Array:
        return count_binding(correlation, times(noise, root))

    return over_noise(of_noise, key, draws, values.shape, covariance.dtype)
