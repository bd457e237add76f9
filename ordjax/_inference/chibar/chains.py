"""The isotonic fit of normal noise on a chain of any weights (after Miwa, Hayter and Liu 2000).

A stretch of groups pools into one block with a probability `c` that does not depend on the stretch's mean.
So with `K[m..j](x) = c[m..j] φ(x; 1 / W[m..j])`, the probability `H[i..j](x)` that the fit of a stretch
stays below `x` follows from where its last block starts:

    H[i..j](x) = Σ_m ∫^x H[i..m-1] K[m..j].

`H(∞) = 1` gives `c[i..j]` from shorter stretches, and the same sum, kept apart by the number of blocks, gives
the level probabilities. The cost is cubic in the groups.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ordjax._backend import Array, compiled, on_host, ops, xp
from ordjax._inference.chibar.quadrature import sinc_running
from ordjax._kernels.arithmetic import times
from ordjax._kernels.batches import by_quadrature

MAX_GROUPS = 200
# The nodes are `_CORE sinh(t)` standard errors of the grand mean, out to `_REACH` of the lightest group's.
_CORE, _REACH = 2.5, 5.8
# Enough for seven decimals while the weights differ by less than a factor of 1e11.
_TRACED_NODES = 96
_Index: TypeAlias = int | Array
_State: TypeAlias = tuple[Array, ...]


class Stretches(NamedTuple):
    """Functions at `nodes` `(m, n)` for `n` chains of `k` groups, whose weights add up to 1.

    Attributes:
        below: `H` at `[length - 1, first group]`, `(k, k, m, n)`, for stretches that end before the chain.
        block: The masses of `K` at `[k - length, last group]`, `(k, k, m, n)`.
    """

    nodes: Array
    below: Array
    block: Array


class _Tables:
    """The tables of a plain call, which works only on the part that matters, in place."""

    def after(self, array: Array, start: _Index, axis: int = 0) -> Array:
        return array[(slice(None),) * axis + (slice(start, None),)]

    def first(self, array: Array, *counts: _Index) -> Array:
        return array[tuple(map(slice, counts))]

    def put(self, table: Any, row: _Index, start: _Index, values: Array) -> Array:
        table[row, start : start + len(values)] = values
        return table

    def for_each(self, count: int, step: Callable[[_State, _Index], _State], state: _State) -> _State:
        return functools.reduce(step, range(count), state)

    def longest(self, weights: Array, needed: Array) -> int:
        return int((weights[needed] > 0).sum(axis=-1).max())


class _Rings(_Tables):
    """Those of a trace have a fixed shape. The chain closes to a ring, and they start as zeros."""

    def after(self, array: Array, start: _Index, axis: int = 0) -> Array:
        return xp.roll(array, -start, axis)

    def first(self, array: Array, *counts: _Index) -> Array:
        return array

    def put(self, table: Array, row: _Index, start: _Index, values: Array) -> Array:
        return ops.at(table)[row].set(xp.roll(values[: table.shape[1]], start, 0))

    def for_each(self, count: int, step: Callable[[_State, _Index], _State], state: _State) -> _State:
        return ops.fori_loop(np.int32(0), np.int32(count), lambda index, own: step(own, index), state)

    def longest(self, weights: Array, needed: Array) -> int:
        return min(weights.shape[-1], MAX_GROUPS)


def _tables() -> _Tables:
    return _Tables() if on_host() else _Rings()


def _running(masses: Array) -> Array:
    return times(sinc_running(masses.shape[-2], masses.dtype).T, masses)


def observed_first(weights: Array, size: int) -> tuple[Array, Array]:
    """The first `size` positive weights of each row, padded with the least of them, and their positions."""
    positions = xp.argsort(weights <= 0, axis=-1, stable=True)[..., :size]
    weights = xp.take_along_axis(weights, positions, axis=-1)
    least = xp.where(weights > 0, weights, np.inf).min(axis=-1, keepdims=True)
    return xp.where(weights > 0, weights, xp.where(least < np.inf, least, 1)), positions


def half_span(weights: Array) -> Array:
    """The `t` of the last node, for positive weights `(..., k)`."""
    return xp.arcsinh(_REACH / _CORE * xp.sqrt(weights.sum(axis=-1) / weights.min(axis=-1)))


def stretches(weights: Array, count: int) -> Stretches:
    """For positive weights `(n, k)`, on `count` nodes."""
    (rows, size), tables = weights.shape, _tables()
    t = np.linspace(-1, 1, count, dtype=weights.dtype)[:, None] * half_span(weights)
    nodes, shares = _CORE * xp.sinh(t), weights / weights.sum(axis=-1, keepdims=True)
    kernels = xp.exp(shares.T[:, None] * (-(nodes**2) / 2))

    def lengthen(state: _State, shorter: _Index) -> _State:
        density, below, block = state
        density = tables.first(density, size - shorter) * tables.after(kernels, shorter)
        heads, tails = (
            tables.first(below, shorter, size - shorter),
            tables.after(tables.after(block, size - shorter), shorter, 1),
        )
        split = xp.einsum("aimn,aimn->imn", heads, tails, precision="highest")
        whole = density * ((1 - split.sum(axis=1)) / density.sum(axis=1))[:, None]
        below = tables.put(below, shorter, 0, _running(tables.first(split + whole, size - shorter - 1)))
        return density, below, tables.put(block, size - 1 - shorter, shorter, whole)

    zeros = (xp.zeros_like(nodes, shape=(size, size, count, rows)) for _ in range(2))
    spacing = xp.broadcast_to(xp.cosh(t), kernels.shape)
    return Stretches(nodes, *tables.for_each(size, lengthen, (spacing, *zeros))[1:])


def _level_probs(weights: Array, observed: Array, count: int) -> Array:
    """Of the first `observed` `(n,)` groups of each chain `(n, k)`."""
    block, size, tables = stretches(weights, count).block, weights.shape[-1], _tables()

    def extend(state: _State, end: _Index) -> _State:
        below, probs = state
        last = block[:, end]
        several = xp.einsum(
            "almn,amn->lmn",
            tables.first(below, end, end),
            tables.after(last, size - end),
            precision="highest",
        )
        masses = xp.concatenate([last[size - 1 - end][None], several])
        if isinstance(tables, _Rings) or end < size - 1:
            below = tables.put(below, end, 0, _running(masses))
        return below, tables.put(probs, end, 0, masses.sum(axis=1))

    probs = tables.for_each(size, extend, (xp.zeros_like(block), xp.zeros_like(block[:, :, 0])))[1]
    probs = xp.maximum(probs[observed - 1, :, xp.arange(len(weights))], 0)
    return probs / probs.sum(axis=-1, keepdims=True)


@compiled
def unequal_level_probs(weights: Array, needed: Array) -> Array:
    """The level probabilities of the chains `(..., k)` that are `needed`.

    Those have from 1 to `MAX_GROUPS` positive weights. The other results are arbitrary.
    """
    most = _tables().longest(weights, needed)

    def of_rows(count: int, rows: Array) -> Array:
        observed = xp.clip((rows > 0).sum(axis=-1, dtype=np.int32), 1, most)
        probs = _level_probs(observed_first(rows, most)[0], observed, count)
        return xp.pad(probs, [(0, 0), (0, rows.shape[-1] - most)])

    def nodes(rows: Array) -> Array:
        # These steps give eight decimals, and six digits to the rare levels that set a tiny p-value.
        return 2 * half_span(observed_first(rows, most)[0]) / (0.25 if most <= 8 else 0.2) + 1

    return by_quadrature(
        of_rows, weights, needed, nodes=nodes, cost=lambda count: most**2 * count, traced_nodes=_TRACED_NODES
    )
