"""Draw a ranking uniformly from those that obey an order.

Sorted independent draws, handed out by such a ranking, are exact draws given the order.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ordjax.orders._base import PartialOrder
from ordjax.orders._extensions import PrimePart, decompose
from ordjax.orders._kinds import Grid


def _ranks(values: jax.Array) -> jax.Array:
    """Ties go by position, and positions obey the order, so a tie never breaks it."""
    return jnp.argsort(jnp.argsort(values, stable=True)).astype(jnp.int32)


def _rank_grid(key: jax.Array, rows: int, cols: int) -> jax.Array:
    """Take cells off the ends of the rows, from the largest rank down, by ratios of hook length formulas."""
    if rows > cols:
        return _rank_grid(key, cols, rows).T
    others = ~np.eye(rows, dtype=bool)

    def take(lengths: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        hooks = (lengths + np.arange(rows, dtype=np.int32)[::-1]).astype(float)
        # A row as long as the next has no corner, and the factor for that pair is zero.
        factors = jnp.where(others, 1 - 1 / jnp.where(others, hooks[:, None] - hooks, 1), 1)
        row = jax.random.categorical(key, jnp.log(hooks) + jnp.log(factors).sum(-1)).astype(jnp.int32)
        return lengths.at[row].add(-1), row * cols + lengths[row] - 1

    keys = jax.random.split(key, rows * cols)
    _, cells = jax.lax.scan(take, jnp.full(rows, cols, jnp.int32), keys, reverse=True)
    return jnp.argsort(cells).astype(jnp.int32).reshape(rows, cols)


def _walk(key: jax.Array, prime: PrimePart) -> jax.Array:
    """The entries of a prime part, from the smallest up."""
    entry, target = jnp.asarray(prime.entry), jnp.asarray(prime.target)
    chance = jnp.asarray(prime.chance, float)

    def move(state: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        choice = jax.random.categorical(key, jnp.log(chance[state]))
        return target[state, choice], entry[state, choice]

    return jax.lax.scan(move, jnp.int32(0), jax.random.split(key, prime.size))[1]


def _labels(stacks: list[list[list[int]]], size: int) -> np.ndarray:
    """For each entry, a label of its stack and one of its part, which rises through each stack in turn."""
    labels = np.tile(np.arange(size, dtype=np.int32) + size, (2, 1))
    count = 0
    for index, stack in enumerate(stacks):
        for part in stack:
            labels[0, part], labels[1, part] = index, count
            count += 1
    return labels


def _rank_parts(key: jax.Array, order: PartialOrder, size: int) -> jax.Array:
    """Give each entry a uniform score, and make the scores obey ever larger pieces of the order.

    Unrelated parts need nothing. A prime part or a stack sorts its scores and hands them out again, which for
    a stack keeps the ranking within each part: that is independent of the sorted scores.
    """
    number, stacks, primes, _ = decompose(order, size)
    key, *prime_keys = jax.random.split(key, 1 + len(primes))
    scores = jax.random.uniform(key, (size,))
    for prime_key, prime in zip(prime_keys, primes, strict=True):
        entries = _walk(prime_key, prime)
        scores = scores.at[entries].set(jnp.sort(scores[entries]))

    def restack(scores: jax.Array, labels: jax.Array) -> tuple[jax.Array, None]:
        _, ascending = jax.lax.sort((labels[0], scores), num_keys=2)
        *_, entries = jax.lax.sort((labels[1], scores, jnp.arange(size, dtype=jnp.int32)), num_keys=3)
        return scores.at[entries].set(ascending), None

    if stacks:
        deepest_first = jnp.stack([_labels(stacks[depth], size) for depth in sorted(stacks, reverse=True)])
        scores = jax.lax.scan(restack, scores, deepest_first)[0]
    return _ranks(scores)[number]


@functools.partial(jax.jit, static_argnames=("order", "size", "shape"))
def random_ranks(key: jax.Array, order: PartialOrder, size: int, shape: tuple[int, ...]) -> jax.Array:
    """The rank of each entry, from zero, of shape `(*shape, size)`."""

    def rank(key: jax.Array) -> jax.Array:
        if isinstance(order, Grid):
            return _rank_grid(key, order.rows, order.cols).ravel()
        return _rank_parts(key, order, size)

    for _ in shape:
        rank = jax.vmap(rank)
    return rank(jax.random.split(key, shape))
