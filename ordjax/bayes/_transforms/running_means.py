"""Starshaped vectors through their running means, and the free coordinates that this gives them."""

from functools import partial

import jax
import jax.numpy as jnp

from ordjax._backend import Array
from ordjax.bayes._transforms import chain
from ordjax.bayes._transforms.bounds import End, broadcast_rows, from_line, per_row, split_between, to_line


def _weights(weights: Array | None, like: jax.Array) -> jax.Array:
    return jnp.ones(like.shape[-1], like.dtype) if weights is None else jnp.asarray(weights, like.dtype)


def _prepend(first: jax.Array, rest: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.broadcast_to(first, (*rest.shape[:-1], 1)), rest], -1)


def running_means(means: jax.Array, weights: Array | None) -> jax.Array:
    """The weighted average of each entry and those before it."""
    weights = _weights(weights, means)
    return jnp.cumsum(weights * means, -1) / jnp.cumsum(weights, -1)


def leverage(weights: Array | None, like: jax.Array) -> jax.Array:
    """How far each entry after the first must move, to move its running mean by one."""
    weights = _weights(weights, like)
    return (jnp.cumsum(weights, -1) / weights)[..., 1:]


def from_running(running: jax.Array, gaps: jax.Array, weights: Array | None) -> jax.Array:
    """The vector with these running means, whose differences are `gaps`."""
    return _prepend(running[..., :1], running[..., :-1] + leverage(weights, running) * gaps)


def from_fractions(
    first: jax.Array, fractions: jax.Array, weights: Array | None
) -> tuple[jax.Array, jax.Array]:
    """The vector whose later entries are `fractions` of the running mean before them, and those means."""
    like = _prepend(jnp.zeros((), fractions.dtype), fractions)
    weights = _weights(weights, like)
    totals = jnp.cumsum(weights, -1)
    shrinkage = (totals[..., :-1] + weights[..., 1:] * fractions) / totals[..., 1:]
    before = first * jnp.cumprod(_prepend(jnp.ones((), like.dtype), shrinkage), -1)[..., :-1]
    return _prepend(first, fractions * before), before


@partial(jax.jit, static_argnames="side")
def constrain(
    free: jax.Array, lower: End, upper: End, weights: Array | None, side: str
) -> tuple[jax.Array, jax.Array]:
    """The starshaped vector with these coordinates, and the log Jacobian determinant.

    The ends hold every running mean on the upper side, and the first entry on the lower.
    """
    if side == "upper":
        running, log_det, gaps = chain.constrain(free, lower, upper)
        return from_running(running, gaps, weights), log_det + jnp.log(leverage(weights, running)).sum(-1)
    free = broadcast_rows(free, lower, upper, None if weights is None else weights[..., 0])
    first, log_slope = from_line(free[..., :1], *per_row(free.dtype, lower, upper))
    fractions, log_slopes = from_line(free[..., 1:], *per_row(free.dtype, 0, 1))
    means, before = from_fractions(first, fractions, weights)
    return means, log_slope[..., 0] + (log_slopes + jnp.log(before)).sum(-1)


@partial(jax.jit, static_argnames="side")
def unconstrain(means: jax.Array, lower: End, upper: End, weights: Array | None, side: str) -> jax.Array:
    """The inverse of `constrain`."""
    if side == "upper":
        return chain.unconstrain(running_means(means, weights), lower, upper)
    means = broadcast_rows(means, lower, upper, None if weights is None else weights[..., 0])
    first = to_line(means[..., :1], *per_row(means.dtype, lower, upper))
    ceiling, yes = running_means(means, weights)[..., :-1], jnp.array(True)
    return _prepend(first, split_between(means[..., 1:], 0 * ceiling, ceiling, yes, yes, means))
