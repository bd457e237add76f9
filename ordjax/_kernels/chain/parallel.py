"""Merge fitted halves, level by level: O(n log n) work in O(log n) levels, with no gather.

Two increasing halves pool in one block across their seam. At its level `c` the residuals of the left
entries above `c` and of the right entries below `c` sum to zero. The left half then becomes
`min(fit, c)`, and the right half `max(fit, c)`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ordjax._kernels.chain import minmax
from ordjax._kernels.segments import reduce_together

# After this many Newton steps, every other step bisects.
_NEWTON_STEPS = 8
# Runs of at most this many entries are fitted by the min-max formula.
_FIRST_RUN = 64


def _bracket(low: jax.Array, high: jax.Array, guess: jax.Array) -> jax.Array:
    """The three stacked. A selection compiles to one small kernel, and a concatenation to a large one."""
    slot = lax.broadcasted_iota(jnp.int32, (3, 1, 1, 1), 0)
    return jnp.where(slot == 0, low, jnp.where(slot == 1, high, guess))


def _merge_runs(fitted: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
    """Merge each group's fitted runs into one. The arrays have shape `(groups, runs, length)`.

    All levels of this stage share one compiled loop body: a level differs only in which runs are partners.
    """
    _, runs, length = fitted.shape
    run = jnp.arange(runs, dtype=jnp.int32)

    def level(index: jax.Array, fitted: jax.Array) -> jax.Array:
        partners = (run[:, None] >> (index + 1)) == (run >> (index + 1))
        is_left = ((run >> index) & 1 == 0)[:, None]

        def over_pair(sums: tuple[jax.Array, ...], maxima: tuple[jax.Array, ...]) -> list[jax.Array]:
            """Reductions over both halves, for each of their runs."""
            if length > _FIRST_RUN:
                # XLA sums a lone operand as a tree, which keeps the digits of a long float32 sum.
                own = (*(x.sum(axis=-1) for x in sums), *reduce_together((), maxima, 2))
            else:
                own = reduce_together(sums, maxima, 2)
            masked = [
                jnp.where(partners, x[:, None], 0 if i < len(sums) else -np.inf) for i, x in enumerate(own)
            ]
            return [
                jnp.expand_dims(x, -1)
                for x in reduce_together(tuple(masked[: len(sums)]), tuple(masked[len(sums) :]), 2)
            ]

        def extremes(under: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Terms whose maxima are the largest value `under`, and minus the smallest other one."""
            return jnp.where(under, fitted, -np.inf), jnp.where(under, -np.inf, -fitted)

        def step(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            # The sum of residuals is linear between the fitted values on either side of the guess.
            # Either its root lies there, or that whole piece leaves the bracket.
            count, (low, high, guess) = state
            under = fitted <= guess
            pooled = jnp.where(under != is_left, weights, 0)
            total, weight, piece_low, minus_piece_high = over_pair((pooled * y, pooled), extremes(under))
            root = total / weight
            nearest = jnp.clip(jnp.clip(root, piece_low, -minus_piece_high), low, high)
            is_open = low < high
            low = jnp.where(is_open & ~(root < nearest), nearest, low)
            high = jnp.where(is_open & ~(root > nearest), nearest, high)
            middle = low + (high - low) / 2
            newton = (low <= root) & (root < high) & ((count < _NEWTON_STEPS) | (count & 1 == 0))
            return count + 1, _bracket(
                low, high, jnp.where(newton, root, jnp.where(middle < high, middle, low))
            )

        def any_open(state: tuple[jax.Array, jax.Array]) -> jax.Array:
            return jnp.any(state[1][0] < state[1][1])

        high, minus_low = over_pair((), extremes(is_left))
        seam = lax.while_loop(any_open, step, (jnp.int32(0), _bracket(-minus_low, high, -minus_low)))[1][0]
        # Where the halves are in order already, `seam` is the right one's first value, and nothing moves.
        return jnp.where(is_left, jnp.minimum(fitted, seam), jnp.maximum(fitted, seam))

    return lax.fori_loop(jnp.int32(0), jnp.int32(runs.bit_length() - 1), level, fitted)


def fit_row(
    y: jax.Array, weights: jax.Array | None, lower: jax.Array | None, upper: jax.Array | None, *, unroll: int
) -> jax.Array:
    """The increasing fit of one clean row; see `isotonic._fit_in_jax`. `unroll` is that of `minmax`."""
    size = y.shape[0]
    # The number of runs is a power of two, and their length is chosen to leave little padding.
    count = 1 << ((size - 1) // _FIRST_RUN).bit_length()
    length = -(-size // count)
    padded = minmax.pad((y, weights, lower, upper), count * length - size)
    first_runs = jax.tree.map(lambda x: x.reshape(count, length), padded)
    fitted = jax.vmap(functools.partial(minmax.fit_row, unroll=unroll))(*first_runs)
    y, weights = padded[0], jnp.ones_like(fitted) if weights is None else padded[1]

    while count > 1:
        # Finding partners costs `runs` for each run, so it is about the entries' own work.
        runs = min(1 << (length - 1).bit_length(), count)
        fitted = _merge_runs(*(x.reshape(-1, runs, length) for x in (fitted, y, weights)))
        count, length = count // runs, length * runs
    return fitted.ravel()[:size]
