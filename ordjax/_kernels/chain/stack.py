"""Pool adjacent violators in one flat loop: O(n), and sequential.

On a CPU, XLA compiles a loop into one function only if a step touches under a kilobyte, and otherwise
runs it tens of times slower. So the state is as small as it can be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class _Sum(NamedTuple):
    """A running sum. In float32 it keeps what rounding drops, which a long block needs."""

    rounded: jax.Array
    error: jax.Array | None

    def plus(self, other: "_Sum") -> "_Sum":
        rounded = self.rounded + other.rounded
        if self.error is None or other.error is None:
            return _Sum(rounded, None)
        # Knuth's two-sum.
        part = rounded - self.rounded
        return _Sum(
            rounded, (self.rounded - (rounded - part)) + (other.rounded - part) + self.error + other.error
        )

    def total(self) -> jax.Array:
        return self.rounded if self.error is None else self.rounded + self.error


class _Block(NamedTuple):
    value: jax.Array
    sum: _Sum
    weight: _Sum


class _State(NamedTuple):
    """`top` is the block that ends at `end`. Rows 1 to `depth` of `stack` and `ends` are those before it.

    The entries that are still to come wait further up the same stack, entry `i` in row `i + 1`.
    """

    end: jax.Array
    depth: jax.Array
    top: _Block
    stack: _Block
    ends: jax.Array


def _pool(left: _Block, right: _Block) -> _Block:
    total, weight = left.sum.plus(right.sum), left.weight.plus(right.weight)
    # The pooled value lies between the two old ones. Clipping to them enforces the bounds too.
    return _Block(lax.clamp(right.value, total.total() / weight.total(), left.value), total, weight)


def _at(array: jax.Array, i: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def _put(array: jax.Array, i: jax.Array, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, value, i, 0, allow_negative_indices=False)


def fit_row(y: jax.Array, weights: jax.Array, lower: jax.Array | None, upper: jax.Array | None) -> jax.Array:
    """The increasing fit of one clean row; see `isotonic._fit_in_jax`."""
    size = y.shape[0]
    no_error = jnp.zeros_like(y) if y.dtype == jnp.float32 else None

    def row(stack: _Block, i: jax.Array) -> _Block:
        return jax.tree.map(lambda array: _at(array, i), stack)

    def step(state: _State) -> _State:
        # XLA updates the stack in place only if a step writes it once, and reads it afterwards.
        # Any other pattern copies it at each step, which is quadratic.
        stack = jax.tree.map(lambda array, top: _put(array, state.depth + 1, top), state.stack, state.top)
        ends = _put(state.ends, state.depth + 1, state.end)
        below, entry = row(stack, state.depth), row(stack, state.end + 1)
        pools = below.value > state.top.value
        top = jax.tree.map(lambda a, b: lax.select(pools, a, b), _pool(below, state.top), entry)
        popped = pools.astype(jnp.int32)
        return _State(state.end + 1 - popped, state.depth + 1 - 2 * popped, top, stack, ends)

    # Row 0 is a floor that nothing violates. The loop's last step pushes the last block.
    entries = _Block(jnp.clip(y, lower, upper), _Sum(weights * y, no_error), _Sum(weights, no_error))
    stack = jax.tree.map(lambda array: lax.pad(array, np.array(-np.inf, y.dtype), [(1, 0, 0)]), entries)
    start = _State(
        jnp.int32(1), jnp.int32(0), row(stack, jnp.int32(1)), stack, jnp.zeros(size + 1, jnp.int32)
    )
    done = lax.while_loop(lambda state: state.end <= size, step, start)

    def expand(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # From the right, each entry's row takes its block's value. The blocks still wanted lie below it.
        i, block, value, values = state
        values = _put(values, i, value)
        block -= i - 1 <= _at(done.ends, block - 1)
        return i - 1, block, _at(values, block), values

    values = done.stack.value
    last: tuple[jax.Array, ...] = (jnp.int32(size), done.depth, _at(values, done.depth), values)
    return lax.while_loop(lambda state: state[0] > 0, expand, last)[3][1:]
