"""A stable argsort that is quick on a CPU.

There XLA calls a comparator for every comparison, unless it sorts one plain array. So each key is
packed with its position into one 64-bit integer.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ordjax._backend import Array, Tree, on_host, with_twin
from ordjax._kernels import native, rowwise
from ordjax._kernels.segments import segment_take

# Below this many entries in all, the plain sort is quick enough, and compiles sooner.
_MIN_SIZE = 2048
# Above this length, positions leave too few bits for the key.
_MAX_LENGTH = 1 << 27
# From this many entries on, the native sort is quicker than NumPy's.
_MANY = 4096


def _as_words(keys: jax.Array) -> list[jax.Array]:
    """One or two int32 arrays whose lexicographic order is that of the floats."""
    width = 8 * keys.dtype.itemsize
    bits = lax.bitcast_convert_type(jnp.where(keys == 0, 0, keys), np.dtype(f"int{width}"))
    ordered = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    if width == 32:
        return [ordered]
    return [(ordered >> 32).astype(jnp.int32), ((ordered & 0xFFFFFFFF) - (1 << 31)).astype(jnp.int32)]


def _by_comparator(*words: jax.Array) -> jax.Array:
    position = jnp.zeros_like(words[0]) + jnp.arange(words[0].shape[-1], dtype=jnp.int32)
    return lax.sort((*words, position), num_keys=len(words))[-1]


def _by_packing(*words: jax.Array) -> jax.Array:
    """Sort by as many leading bits as fit beside the position, and then within ties by the next bits."""
    length = words[0].shape[0]
    width = (length - 1).bit_length()
    position = jnp.arange(length, dtype=jnp.uint64)
    unsigned = [(word.astype(jnp.int64) + (1 << 31)).astype(jnp.uint64) for word in words]
    keys = unsigned[0] << 32 | (unsigned[1] if len(words) == 2 else 0)

    def sort(leading: jax.Array) -> jax.Array:
        packed = lax.sort(leading >> width << width | position, is_stable=False)
        return (packed & ((1 << width) - 1)).astype(jnp.int32)

    def is_unsorted(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[1][1:] < state[1][:-1]).any()

    def refine(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        order, keys, used = state
        starts = jnp.append(False, (keys[1:] ^ keys[:-1]) >> (64 - used) != 0)
        tie = jnp.cumsum(starts, dtype=jnp.int32).astype(jnp.uint64)
        moved = sort(tie << (64 - width) | keys << used >> width)
        return order[moved], keys[moved], used + (64 - 2 * width)

    order = sort(keys)
    if len(words) == 1:
        return order
    # Leading bits seldom tie in more than two keys, and exchanging those saves a second sort.
    keys = keys[order]
    falls = jnp.append(keys[1:] < keys[:-1], False)
    swaps = falls & ~jnp.roll(falls, 1)
    moved = jnp.arange(length, dtype=jnp.int32) + swaps - jnp.roll(swaps, 1)
    start: tuple[jax.Array, ...] = (order[moved], keys[moved], jnp.uint64(64 - width))
    return lax.while_loop(is_unsorted, refine, start)[0]


def _on_cpu(*words: jax.Array) -> Array:
    shape = words[0].shape
    if math.prod(shape) < _MIN_SIZE or not 1 < shape[-1] <= _MAX_LENGTH:
        return _by_comparator(*words)
    return rowwise.over_rows(_by_packing, *words)


def _on_host(*keys: Array, stable: bool = True) -> Array:
    if len(keys) > 1:
        return np.lexsort(rowwise.align(*keys)[::-1]).astype(np.int32)
    if _sorts_natively(keys[0]):
        order = _sort_table(keys[0], np.arange(keys[0].size, dtype=np.int64))[1]
    else:
        order = np.argsort(keys[0], kind="stable" if stable else None)
    return order.astype(np.int32) if stable else order


_argsort = rowwise.define(
    "ordjax_argsort", _by_comparator, rowwise.as_lowering(_on_cpu, is_wide=True), _on_host
)


def _sorts_natively(key: Array, *columns: Array) -> bool:
    return (
        on_host()
        and key.dtype == np.float64
        and _MANY <= key.size < 1 << 31
        and all(column.shape == (key.size,) and column.itemsize == 8 for column in (key, *columns))
        and native.provides("ordjax_sort_table")
    )


def _sort_table(*columns: Array) -> list[np.ndarray]:
    given = [np.ascontiguousarray(column) for column in columns]
    results = [native.empty_like(column) for column in given]
    native.call("ordjax_sort_table", given[0].size, len(given), *given, *results)
    return results


@with_twin(_on_host)
def argsort(*keys: Array, stable: bool = True) -> Array:
    """The integer positions that sort the last axis, keeping ties in order if `stable`.

    The keys are one float array, or two of float32 with one shape, of which the second breaks ties.
    """
    words = [word for key in keys for word in _as_words(lax.stop_gradient(jnp.asarray(key)))]
    return _argsort(*rowwise.align(*words))


def sort_together(key: Array, columns: Tree) -> tuple[Array, Tree]:
    """One row of floats, sorted, and a pytree of columns in its order. Ties may come in any order."""
    leaves, structure = jax.tree.flatten(columns)
    if _sorts_natively(key, *leaves):
        key, *leaves = _sort_table(key, *leaves)
        return key, jax.tree.unflatten(structure, leaves)
    order = argsort(key, stable=False)
    return jax.tree.map(lambda column: segment_take(column, order), (key, columns))
