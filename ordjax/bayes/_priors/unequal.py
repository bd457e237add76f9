"""A rising chain whose entries each have a base of their own, by running integrals on one grid.

With `g_0 = 1` and `g_i(x) = ∫^x f_i g_(i-1)`, the order has the probability `g_k(∞)`. Given the entry above
it at `x`, entry `i` has the distribution function `g_i / g_i(x)`. The integrals are in logarithms, since the
bases may contradict the order. They cost the number of entries times that of nodes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ordjax.bayes._priors import bases
from ordjax.bayes._transforms.bounds import End, from_line, per_row

# The nodes in all, and the least for each entry. They keep the probability's relative error near 1e-4.
_NODES, _LEAST_NODES = 4096, 128
# Nodes lie `sinh(sinh(u))` spreads from a base's centre. At this `u` even a Cauchy tail is below 1e-6.
_REACH = 3.35
# Stands for the logarithm of zero. Beyond it a density's derivative may overflow.
_LOG_ZERO = -1e7


def _sweep(entries: dist.Distribution, lower: End, upper: End, rises: bool) -> tuple[jax.Array, jax.Array]:
    """The nodes `(..., nodes)` on the line, and the `log g_i` there, `(size, ..., nodes)` from the least."""
    (*batch, size), dtype = entries.batch_shape, jnp.result_type(float)
    ends, count = per_row(dtype, lower, upper), max(_NODES // size, _LEAST_NODES)
    placing = jax.lax.stop_gradient(bases.centre_and_spread(entries, *ends))
    centre, spread = (jnp.broadcast_to(x, entries.batch_shape)[..., None] for x in placing)
    # Each entry takes every `size`th value, so that the nodes of equal bases do not coincide.
    distances = np.sinh(np.sinh(np.linspace(-_REACH, _REACH, count * size))).reshape(count, size).T
    between = centre.min(-2) + np.linspace(0, 1, _NODES // 4) * jnp.ptp(centre, axis=-2)
    nodes = jnp.sort(jnp.concatenate([(centre + spread * distances).reshape(*batch, -1), between], -1))

    def log_densities(points: jax.Array) -> jax.Array:
        values, log_slopes = from_line(points, *ends)
        return entries.log_prob(values) + log_slopes

    def climb(below: jax.Array, log_density: jax.Array) -> tuple[jax.Array, jax.Array]:
        cells = _log_cells(below + log_density, log_widths)
        running = jax.lax.cumlogsumexp(jnp.concatenate([cells[..., :1] + _LOG_ZERO, cells], -1), len(batch))
        return running, running

    points = jnp.moveaxis(nodes, -1, 0)[..., None]
    matters = jax.lax.stop_gradient(log_densities(points)) > _LOG_ZERO
    logs = jnp.where(matters, log_densities(jnp.where(matters, points, centre[..., 0])), _LOG_ZERO)
    logs, log_widths = jnp.swapaxes(logs, 0, -1), jnp.maximum(jnp.log(jnp.diff(nodes)), _LOG_ZERO)
    # Each base has the mass 1 on the grid, which cancels most of the rule's error.
    logs = logs - jax.nn.logsumexp(_log_cells(logs, log_widths), -1, keepdims=True)
    return nodes, jax.lax.scan(climb, jnp.zeros_like(nodes), logs if rises else logs[::-1])[1]


def _log_cells(logs: jax.Array, log_widths: jax.Array) -> jax.Array:
    """The log integral over each cell, of a function whose logarithm is linear there."""
    half = jnp.maximum(jnp.abs(jnp.diff(logs)) / 2, 1e-4)
    return (
        (logs[..., 1:] + logs[..., :-1]) / 2 + half + jnp.log(-jnp.expm1(-2 * half) / (2 * half)) + log_widths
    )


@functools.partial(jax.jit, static_argnames="rises")
def log_chance(entries: dist.Distribution, lower: End, upper: End, rises: bool) -> jax.Array:
    """The log probability that independent draws of `entries`, along its last axis, rise or else fall."""
    return _sweep(entries, lower, upper, rises)[1][-1, ..., -1]


@functools.partial(jax.jit, static_argnames=("rises", "shape"))
def draw(
    entries: dist.Distribution, lower: End, upper: End, rises: bool, key: jax.Array, shape: tuple[int, ...]
) -> jax.Array:
    """Draws `(*shape, size)`, given that they do."""
    nodes, tables = _sweep(entries, lower, upper, rises)
    interpolate = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")

    def descend(top: jax.Array, entry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, drop = entry
        point = jnp.minimum(interpolate(interpolate(top, nodes, table) - drop, table, nodes), top)
        return point, point

    drops = jax.random.exponential(key, (len(tables), *shape))
    points = jax.lax.scan(descend, jnp.broadcast_to(nodes[..., -1], shape), (tables, drops), reverse=True)[1]
    return from_line(
        jnp.moveaxis(points if rises else points[::-1], 0, -1), *per_row(nodes.dtype, lower, upper)
    )[0]
