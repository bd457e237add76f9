"""Dear work for each problem of a batch: done only where it is needed, and once for equal problems."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from ordjax._backend import Array, compiled, custom_vmap, on_host, ops, route, with_progress, xp
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.keys import as_key

# None stands for a fixed seed.
Key: TypeAlias = jax.Array | None
_Tree = TypeVar("_Tree")
# A chunk of this many entries fits the processor's cache.
CHUNK_ENTRIES = 2**18
# NumPy simulates this many problems sooner than XLA compiles for them.
_FEW_PROBLEMS = 4
# A plain call comes back to Python after simulating this many, to move its bar and to hear Ctrl-C.
_PROBLEMS_AT_ONCE = 8


def in_chunks(function: Callable[..., _Tree], arrays: list[Array], *, axes: int, cost: int) -> _Tree:
    """A `function` of rows, for a batch of arrays with `axes` own axes, if a row takes `cost` entries.

    The chunks bound its memory, and fit the processor's cache. A plain call does equal rows once.
    """
    batch = arrays[0].shape[: arrays[0].ndim - axes]
    count, most = math.prod(batch), max(CHUNK_ENTRIES // cost, 1)
    rows = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
    if count == 0:
        results = function(*(xp.ones((1, *row.shape[1:]), row.dtype) for row in rows))
        results = jax.tree.map(lambda result: result[:0], results)
    elif on_host():
        flat = np.ascontiguousarray(np.hstack([row.reshape(count, -1) for row in rows]))
        _, first, which = np.unique(flat.view(f"V{flat[0].nbytes}")[:, 0], True, True)
        starts = range(0, len(first), most)
        parts = with_progress(lambda at: function(*(row[first[at : at + most]] for row in rows)), starts)
        results = jax.tree.map(lambda *part: np.concatenate(part)[which], *parts)
    elif count <= most:
        results = function(*rows)
    else:
        index = np.minimum(np.arange(count + -count % most), count - 1).reshape(-1, most)
        results = ops.map(lambda at: function(*(row[at] for row in rows)), index)
        results = jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:])[:count], results)
    return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)


def _for_each_design(simulate: Callable[..., _Tree], needed: Array, key: Key, design: Array) -> _Tree:
    rows = design.reshape(needed.size, *design.shape[needed.ndim :])
    stand_in = rows[np.argmax(needed)]
    rows = np.where(needed.reshape(-1, *[1] * stand_in.ndim), rows, stand_in)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    results = ops.map(lambda row: simulate(key, row), distinct)
    return jax.tree.map(lambda result: result[which.reshape(needed.shape)], results)


def where_needed(simulate: Callable[..., _Tree], needed: Array, key: Key, design: Array) -> _Tree:
    """`simulate(key, design)` for each problem of the batch, whose shape is that of `needed`.

    The problems take turns, so that one which is not `needed` costs nothing (its result is arbitrary), and
    one with the design of the last reuses its result. That holds under `vmap` too, where a plain `cond`
    would run for every problem. No derivative passes through.
    """
    if on_host():
        return _for_each_design(simulate, needed, key, design)
    key = as_key(key)
    implementation = jax.random.key_impl(key)

    def of_row(seed: jax.Array, design: Array) -> Any:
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


def by_quadrature(
    function: Callable[[int, Array], Array],
    rows: Array,
    needed: Array,
    *,
    nodes: Callable[[Array], Array],
    cost: Callable[[int], int],
    traced_nodes: int,
) -> Array:
    """`function(count, rows)` on `count` nodes, for the `rows` `(..., k)` that are `needed`. Some must be.

    A plain call gives each row at least its own number of `nodes`, so no row's result depends on the others.
    """
    if not on_host():
        return where_needed(lambda _, row: function(traced_nodes, row[None])[0], needed, None, rows)
    wanted = np.where(needed, nodes(rows), 0)
    # Eight sizes to an octave let rows share a call.
    unit = 2 ** np.floor(np.log2(np.maximum(wanted, 16)) - 3)
    counts, result = (np.ceil(wanted / unit) * unit).astype(int), np.zeros(0)
    for count in np.unique(counts[counts > 0]).tolist():
        part = in_chunks(
            functools.partial(function, count), [rows[counts == count]], axes=1, cost=cost(count)
        )
        result = result if result.size else np.zeros(counts.shape + part.shape[1:])
        result[counts == count] = part
    return result


def _simulated(
    needed: Array, simulate: Callable[..., Array], draws: int, setting: object, key: Key, design: Array
) -> Array:
    return where_needed(functools.partial(simulate, setting, draws), needed, key, design)


_compiled_simulated = compiled(_simulated, static_argnums=(1, 2))


def simulate_where(
    needed: Array, simulate: Callable[..., Array], draws: int, *arguments: Any
) -> Array | None:
    """`where_needed` of `simulate(setting, draws, key, design)`, or None if no problem is `needed`.

    `arguments` are the pytree `setting`, the `key` and the `design`.
    """
    # Compiling a simulation takes seconds, which most calls can be spared.
    if not is_traced(needed) and not np.any(needed):
        return None
    if not on_host():
        return _compiled_simulated(needed, simulate, draws, *arguments)
    if np.sum(needed) <= _FEW_PROBLEMS:
        with route():  # A call of its own, whose loops do not count towards compiling the whole.
            return _simulated(needed, simulate, draws, *arguments)
    setting, key, design = arguments

    def of_chunk(rows: Array) -> Array:
        at = np.arange(_PROBLEMS_AT_ONCE)  # The last chunk is padded, so that one program serves all.
        found = _compiled_simulated(at < len(rows), simulate, draws, setting, key, rows[at % len(rows)])
        return found[: len(rows)]

    rows = design[needed]
    found = in_chunks(of_chunk, [rows], axes=rows.ndim - 1, cost=CHUNK_ENTRIES // _PROBLEMS_AT_ONCE)
    return found[np.cumsum(needed).reshape(needed.shape) - 1]
