"""Simulation under the null hypothesis, for each problem of a batch that needs it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, custom_vmap, on_host, ops, route, xp
from ordjax._inference.simulation.noise import normal_noise
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.keys import as_key

_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 10_000, 200, 20_000_000
_CHUNK_DRAWS, _CHUNK_ENTRIES = 1000, 2**18
# NumPy simulates this many problems sooner than XLA compiles for them.
_FEW_PROBLEMS = 4


def draw_count(cost: int) -> int:
    """How many draws to simulate if each costs as much as `cost` entries of a chain."""
    return max(min(_DRAWS, _MOST_ENTRIES // cost), _FEWEST_DRAWS) // 200 * 200


def chunk_size(draws: int, entries: int) -> int:
    """How many of `draws`, with so many `entries` each, to take at a time. It divides `draws`."""
    most = max(min(_CHUNK_DRAWS, _CHUNK_ENTRIES // entries), 1)
    return max(size for size in range(1, most + 1) if draws % size == 0)


def over_noise(
    function: Callable[[Array], Any], key: Any, draws: int, shape: tuple[int, ...], dtype: np.dtype
) -> Any:
    """A batched `function` of standard normal noise `(draws, *shape)`, in chunks that bound its memory."""
    chunk = chunk_size(draws, math.prod(shape))

    def of_chunk(index: Array) -> Any:
        return function(
            normal_noise(key, index, chunk * math.prod(shape)).reshape(chunk, *shape).astype(dtype)
        )

    results = ops.map(of_chunk, xp.arange(draws // chunk, dtype=np.int32))
    return jax.tree.map(lambda result: result.reshape(draws, *result.shape[2:]), results)


def in_chunks(function: Callable[..., Any], arrays: list[Array], *, axes: int, cost: int) -> Any:
    """A `function` of rows, for a batch of arrays with `axes` own axes, if a row takes `cost` entries.

    The chunks bound its memory, and fit the processor's cache. A plain call does equal rows once.
    """
    batch = arrays[0].shape[: arrays[0].ndim - axes]
    count, most = math.prod(batch), max(_CHUNK_ENTRIES // cost, 1)
    rows = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
    if count == 0:
        results = function(*(xp.ones((1, *row.shape[1:]), row.dtype) for row in rows))
        results = jax.tree.map(lambda result: result[:0], results)
    elif on_host():
        flat = np.ascontiguousarray(np.hstack([row.reshape(count, -1) for row in rows]))
        _, first, which = np.unique(flat.view(f"V{flat[0].nbytes}")[:, 0], True, True)
        parts = [function(*(row[first[at : at + most]] for row in rows)) for at in range(0, len(first), most)]
        results = jax.tree.map(lambda *part: np.concatenate(part)[which], *parts)
    elif count <= most:
        results = function(*rows)
    else:
        index = np.minimum(np.arange(count + -count % most), count - 1).reshape(-1, most)
        results = ops.map(lambda at: function(*(row[at] for row in rows)), index)
        results = jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:])[:count], results)
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)


def on_enough_nodes(
    function: Callable[[int, Any], Any], rows: Any, nodes: Any, *, cost: Callable[[int], int]
) -> Any:
    """In a plain call, `function(count, rows)` with at least each row's own number of `nodes`.

    So no row's result depends on the others. One that asks for no nodes gets zeros, and some row must ask.
    """
    unit = 2 ** np.floor(np.log2(np.maximum(nodes, 16)) - 3)
    counts, result = (np.ceil(nodes / unit) * unit).astype(int), None
    for count in np.unique(counts[counts > 0]).tolist():
        part = in_chunks(
            functools.partial(function, count), [rows[counts == count]], axes=1, cost=cost(count)
        )
        result = np.zeros(counts.shape + part.shape[1:]) if result is None else result
        result[counts == count] = part
    return result


def frequencies(levels: Array, size: int, dtype: np.dtype) -> Array:
    """How often `levels` is each of 1 to `size`. A failed draw has 0, and over 0.1% of those give NaN."""
    counts = ops.at(xp.zeros(size + 1, np.int32))[levels].add(1).astype(dtype)
    return xp.where(1000 * counts[0] > len(levels), np.nan, counts[1:] / (len(levels) - counts[0]))


def _for_each_design(simulate: Callable[..., Any], needed: Any, key: Any, design: Any) -> Any:
    rows = design.reshape(needed.size, *design.shape[needed.ndim :])
    stand_in = rows[np.argmax(needed)]
    rows = np.where(needed.reshape(-1, *[1] * stand_in.ndim), rows, stand_in)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    results = ops.map(lambda row: simulate(key, row), distinct)
    return jax.tree.map(lambda result: result[which.reshape(needed.shape)], results)


def where_needed(simulate: Callable[..., Any], needed: Array, key: Any, design: Array) -> Any:
    """`simulate(key, design)` for each problem of the batch, whose shape is that of `needed`.

    The problems take turns, so that one which is not `needed` costs nothing (its result is arbitrary), and
    one with the design of the last reuses its result. That holds under `vmap` too, where a plain `cond`
    would run for every problem. No derivative passes through.
    """
    if on_host():
        return _for_each_design(simulate, needed, key, design)
    key = as_key(key)
    implementation = jax.random.key_impl(key)

    def of_row(seed: Array, design: Array) -> Any:
        return simulate(jax.random.wrap_key_data(seed, impl=implementation), design)

    def step(last: Any, row: Any) -> tuple[Any, Any]:
        (is_needed, *inputs), (last_inputs, last_result) = row, last
        is_known = (inputs[0] == last_inputs[0]).all() & (inputs[1] == last_inputs[1]).all()
        last = ops.cond(
            is_needed & ~is_known, lambda: (inputs, of_row(*inputs)), lambda: (last_inputs, last_result)
        )
        return last, last[1]

    def in_turn(needed: Array, *arrays: Array) -> Any:
        rows = [array.reshape(needed.size, *array.shape[needed.ndim :]) for array in (needed, *arrays)]
        no_inputs = [
            xp.zeros(rows[1].shape[1:], rows[1].dtype),
            xp.full(rows[2].shape[1:], np.nan, rows[2].dtype),
        ]
        no_result = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), jax.eval_shape(of_row, *no_inputs))
        _, results = ops.scan(step, (no_inputs, no_result), rows)
        return jax.tree.map(lambda result: result.reshape(needed.shape + result.shape[1:]), results)

    batched = custom_vmap(in_turn)

    @batched.def_vmap
    def one_more_axis(length: int, has_axis: list[bool], *arrays: Array) -> tuple[Any, Any]:
        pairs = zip(arrays, has_axis, strict=True)
        results = batched(*(x if has else xp.broadcast_to(x, (length, *x.shape)) for x, has in pairs))
        return results, jax.tree.map(lambda _: True, results)

    seed = jax.random.key_data(key)
    return batched(needed, xp.broadcast_to(seed, needed.shape + seed.shape), ops.stop_gradient(design))


def _fill(
    probs: Array,
    needed: Array,
    simulate: Callable[..., Array],
    setting: Any,
    draws: int,
    key: jax.Array,
    design: Array,
) -> tuple[Array, Array]:
    simulated = where_needed(functools.partial(simulate, setting, draws), needed, key, design)
    return xp.where(needed[..., None], simulated, probs), needed * xp.int32(draws)


_compiled_fill = compiled(_fill, static_argnums=(2, 3, 4))


def complete(probs: Array, needed: Any, *simulation: Any) -> tuple[Array, Array]:
    """Level probabilities, simulated where they are `needed`, and the draws behind each problem's.

    `simulation` is `simulate, setting, draws, key, design`, for `simulate(setting, draws, key, design)`. The
    first three are static.
    """
    # Compiling a simulation takes seconds, which most calls can be spared.
    if not is_traced(needed) and not np.any(needed):
        return probs, needed.astype(np.int32)
    if on_host() and np.sum(needed) <= _FEW_PROBLEMS:
        with route():  # A call of its own, whose loops do not count towards compiling the whole.
            return _fill(probs, needed, *simulation)
    return _compiled_fill(probs, needed, *simulation)
