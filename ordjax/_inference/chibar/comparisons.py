"""Level probabilities of a partial order that makes few comparisons between the groups that have data."""

import functools

import numpy as np

from ordjax._backend import Array, compiled, on_host, ops, xp
from ordjax._inference.chibar.orthants import MAX_EXACT, binding_probs
from ordjax._kernels.arithmetic import times
from ordjax._kernels.batches import in_chunks, where_needed
from ordjax.orders._base import Order
from ordjax.orders._distances import steps_between
from ordjax.orders._kinds import Dag

# Finding the order among a few observed groups takes a table that is quadratic in all that are compared.
_MAX_TABLE = 256
# This many groups make at most as many comparisons that no others imply.
SMALL = 4


def _by_levels(binding: Array, dimension: Array, size: int) -> Array:
    """Level probabilities `(..., size)` from those of the rank of the binding constraints.

    Each independent one costs a level, out of `dimension` `(...)`.
    """
    lost = dimension[..., None] - xp.arange(1, size + 1, dtype=np.int32)
    return xp.where(lost[..., None] == np.arange(binding.shape[-1]), binding[..., None, :], 0).sum(axis=-1)


@functools.lru_cache(maxsize=8)
def _compared(order: Order, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The groups that the order compares, and which of them lie below which; None if they are too many."""
    groups, pairs = np.unique(order.covers(size), return_inverse=True)
    if not 0 < len(groups) <= _MAX_TABLE:
        return None
    among = Dag(tuple((low, high) for low, high in pairs.reshape(-1, 2).tolist()))
    # JAX remembers the type that it gave an array, so a cached one must suit both precisions.
    return groups.astype(np.int32), steps_between(among, len(groups)) > 0


def _edges(is_below: np.ndarray, slots: int, weights: Array) -> tuple[Array, Array]:
    """The `slots` largest weights, and which pairs of them are comparisons that no others imply."""
    weights, entry = ops.top_k(weights, slots)
    both = (weights[..., :, None] > 0) & (weights[..., None, :] > 0)
    below = (xp.asarray(is_below)[entry[..., :, None], entry[..., None, :]] & both).astype(weights.dtype)
    detours = times(below, below)
    return weights, (below > detours).reshape(*weights.shape[:-1], slots**2)


def _binding(is_below: np.ndarray, slots: int, count: int, weights: Array) -> Array:
    weights, is_edge = _edges(is_below, slots, weights)
    is_used, edge = ops.top_k(is_edge.astype(weights.dtype), count)
    high, low = (ops.one_hot(end, slots, dtype=weights.dtype) for end in (edge % slots, edge // slots))
    normals, variance = is_used[..., None] * (high - low), 1 / xp.where(weights > 0, weights, 1)
    products = normals[..., :, None, :] * normals[..., None, :, :]
    return binding_probs((products * variance[..., None, None, :]).sum(axis=-1), products.sum(axis=-1))[0]


@compiled(static_argnames="order")
def few_level_probs(order: Order, weights: Array) -> tuple[Array, Array]:
    """The level probabilities `(..., k)` for weights of at most 1, and the problems that have them.

    Those make at most `MAX_EXACT` comparisons. A trace settles that number from the whole order, and if that
    makes more, allows `SMALL`.
    """
    size, observed = weights.shape[-1], (weights > 0).sum(axis=-1, dtype=np.int32)
    if (compared := _compared(order, size)) is None:
        return xp.zeros_like(weights), observed == 0
    count, is_plain = len(order.covers(size)), on_host()
    count = MAX_EXACT if is_plain else count if count <= MAX_EXACT else SMALL
    weights, is_below = weights[..., compared[0]], compared[1]
    slots = min(len(is_below), 2 * count)
    edges = in_chunks(
        lambda rows: _edges(is_below, slots, rows)[1].sum(axis=-1, dtype=np.int32),
        [(weights > 0).astype(weights.dtype)],
        axes=1,
        cost=slots**2,
    )
    is_few = (edges <= count) & ((weights > 0).sum(axis=-1) <= slots)
    if is_plain:
        count, weights = int(edges[is_few].max(initial=1)), xp.where(is_few[..., None], weights, 0)
    of_rows = functools.partial(_binding, is_below, slots, count)
    if is_plain or size <= SMALL:
        binding = in_chunks(of_rows, [weights], axes=1, cost=slots * count**2)
    else:
        binding = where_needed(lambda _, row: of_rows(row), is_few, None, weights)
    return _by_levels(binding, observed, size), is_few
