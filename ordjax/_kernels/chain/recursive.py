"""The recursion of Puri and Singh (1988): one pass over the row for each block."""

import jax
import jax.numpy as jnp
from jax import lax

MAX_LENGTH = 20_000


def _window_values(
    start: jax.Array, y: jax.Array, weights: jax.Array, lower: jax.Array | None, upper: jax.Array | None
) -> jax.Array:
    """For each `t`, the best common value of the entries from `start` to `t`; infinite before `start`."""
    position = jnp.arange(y.shape[0])
    inside = position >= start
    # Sums start at the window, since differences of sums over the whole row would cancel.
    sums = jnp.cumsum(jnp.where(inside, jnp.stack([weights * y, weights]), 0), axis=1)
    # Clipping to the window's range keeps single entries and ties exact.
    extremes = lax.cummax(jnp.where(inside, jnp.stack([-y, y]), -jnp.inf), axis=1)
    values = jnp.clip(sums[0] / sums[1], -extremes[0], extremes[1])
    if lower is not None and upper is not None:
        values = jnp.minimum(jnp.maximum(values, lower), upper[start])
    return jnp.where(inside, values, jnp.inf)


def fit_row(y: jax.Array, weights: jax.Array, lower: jax.Array | None, upper: jax.Array | None) -> jax.Array:
    """The next block ends where the mean of what remains is smallest."""
    position = jnp.arange(y.shape[0], dtype=jnp.int32)

    def next_block(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        start, fitted = state
        values = _window_values(start, y, weights, lower, upper)
        last = jnp.maximum(jnp.argmin(values).astype(jnp.int32), start)
        # A block held down by an upper bound stops early, so the next one may not fall below it.
        return last + 1, jnp.where(position >= start, jnp.maximum(fitted, values[last]), fitted)

    start = jnp.int32(0), jnp.full_like(y, -jnp.inf)
    return lax.while_loop(lambda state: state[0] < y.shape[0], next_block, start)[1]
