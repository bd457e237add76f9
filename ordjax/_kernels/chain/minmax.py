"""The formula of Ayer et al. (1955), in O(n²) time and O(n) memory.

    fit[i] = max over s <= i of (min over t >= s of the mean of s..t)

All stretches grow together, by adding shifted copies of the row. A GPU does that in one kernel.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MAX_LENGTH = 4096
# Up to this length, quadratic work in one kernel costs an accelerator less than a loop of kernels.
SHORT_ROW = 100

# The data, and the weights and both bounds or None for each.
Row = tuple[Any, Any, Any, Any]


def pad(row: Row, count: int) -> Row:
    """The row, followed by `count` entries so large that they pool with nothing."""
    top = jnp.finfo(row[0].dtype).max
    fills = top, 1, top, top
    y, weights, lower, upper = (
        None if x is None else lax.pad(x, np.array(fill, x.dtype), [(0, count, 0)])
        for x, fill in zip(row, fills, strict=True)
    )
    return y, weights, lower, upper


def _least_means(row: Row, unroll: int) -> jax.Array:
    """For each `s`, the least mean of a stretch that starts there, each held above its lower bounds."""
    y, _, lower, _ = row
    size = y.shape[0]
    turns, steps = -(-size // unroll), min(size, unroll)
    padded = pad(row, turns * steps)

    def lengthen(turn: jax.Array | int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        earlier_total, earlier_weight, least = state
        ahead = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, turn * steps, size + steps), padded[:3])
        # Each turn has sums of its own, so that the rounding of a long stretch stays small.
        total = weight = jnp.zeros_like(y)
        for step in range(steps):
            window = functools.partial(lax.slice, start_indices=[step], limit_indices=[step + size])
            value, own, bound = jax.tree.map(window, ahead)
            total, weight = (
                (total + value, weight + 1) if own is None else (total + own * value, weight + own)
            )
            mean = (earlier_total + total) / (earlier_weight + weight)
            # Only a smaller entry can lower the least mean, and not below itself. Saying so keeps ties
            # exact. It also makes XLA fuse the steps in turn, where a plain minimum would store each mean.
            floor = value if bound is None else lax.max(value, bound)
            least = lax.select(floor < least, lax.clamp(floor, mean, least), least)
        return earlier_total + total, earlier_weight + weight, least

    start = jnp.zeros_like(y), jnp.zeros_like(y), y if lower is None else jnp.maximum(y, lower)
    return (lengthen(0, start) if turns == 1 else lax.fori_loop(0, turns, lengthen, start))[-1]


def fit_row(
    y: jax.Array, weights: jax.Array | None, lower: jax.Array | None, upper: jax.Array | None, *, unroll: int
) -> jax.Array:
    """The increasing fit of one clean row, with no loop if it has at most `unroll` entries.

    An entry may be missing, with weight zero and the largest float as its value. It gets the fit before it,
    or minus infinity if there is none.
    """
    least = _least_means((y, weights, lower, upper), unroll)
    least = least if upper is None else jnp.minimum(least, upper)
    return lax.cummax(least if weights is None else jnp.where(weights > 0, least, -np.inf))
