"""Kernels that hold each problem in a column, so that small problems vectorise across the batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.interpreters import ad
from jax.typing import DTypeLike

from ordjax._backend import Array, cpus, ops, with_twin, xp
from ordjax._kernels import rowwise
from ordjax._kernels.segments import exact_quantum, round_to
from ordjax.orders._base import Order
from ordjax.orders._kinds import MAX_DAG_SIZE, Dag

# The entries of a chunk, whose working arrays then stay in the cache.
_CHUNK_ENTRIES = 2048
# A plain float32 sum of more terms than this can drift.
_SHORT_SUM = 1024
_SCATTERS = {"sum": "add", "min": "min", "max": "max"}


def _run(_model: Array, *arrays: Array, kernel: Callable[..., Array], order: Order) -> Array:
    return xp.moveaxis(kernel(order, *(xp.moveaxis(array, -1, 0) for array in arrays)), 0, -1)


def _run_on_cpu(model: Array, *arrays: Array, **params: Any) -> Array:
    """A chunk of the batch at a time: it stays in the cache, and waits only for its own slowest problem."""
    count, size = math.prod(model.shape[:-1]), model.shape[-1]
    chunks = min(count, -(-model.size // _CHUNK_ENTRIES))
    # Merging the batch's axes would gather a sharded batch on one device.
    if chunks <= 2 or len(cpus()) > 1 or jax.process_count() > 1:
        return _run(model, *arrays, **params)
    width = -(-count // chunks)
    chunks = -(-count // width)
    padding = (0, chunks * width - count), (0, 0)
    padded = [xp.pad(x.reshape(count, size), padding, "edge").reshape(chunks, width, size) for x in arrays]
    results = ops.map(lambda chunk: _run(model, *chunk, **params), padded)
    return results.reshape(-1, size)[:count].reshape(model.shape)


_in_columns = rowwise.define("ordjax_in_columns", _run, rowwise.as_lowering(_run_on_cpu), _run)


def _no_derivative(primals: Sequence[Array], _: Any, **params: Any) -> tuple[Array, Any]:
    result = _in_columns(*primals, **params)
    return result, ad.Zero(jax.typeof(result).to_tangent_aval())


ad.primitive_jvps[_in_columns.primitive] = _no_derivative


def in_columns(
    kernel: Callable[..., Array], order: Order, *arrays: Array, dtype: DTypeLike = np.int32
) -> Array:
    """`kernel(order, *arrays)` with the entries on the first axis and the whole batch, `vmap`s too, after it.

    The arrays and the result have one shape, with the entries last. The result has no derivative.
    """
    size = arrays[0].shape[-1]
    if isinstance(order, Dag) and size > MAX_DAG_SIZE:
        raise ValueError(
            f"order: a fit on a dag can take quadratic time, so its limit is {MAX_DAG_SIZE:,} entries; got "
            f"{size:,}. Use grid(), umbrella() or tree() if one fits, or fit unconnected parts apart."
        )
    return _in_columns(xp.zeros_like(arrays[0], dtype=dtype), *arrays, kernel=kernel, order=order)


def positions(like: Array) -> Array:
    """Each entry's index in its column."""
    return ops.broadcasted_iota(np.int32, like.shape, 0)


def down_columns(constants: np.ndarray, like: Array) -> np.ndarray:
    """A vector, shaped to broadcast against the columns of `like`."""
    return constants.reshape(constants.shape + (1,) * (like.ndim - 1))


@with_twin(lambda values, index: np.asarray(values).take(index, 0, mode="clip"))
def _rows_at(values: Array, index: Array) -> Array:
    return ops.at(values)[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take(values: Array, index: Array) -> Array:
    """Entries of each column, by one vector of indices for all columns or by one for each."""
    if index.ndim == 1:
        return _rows_at(values, index.astype(np.int32))
    return xp.take_along_axis(values, index, axis=0, mode="promise_in_bounds", wrap_negative_indices=False)


def neutral(reduction: str, dtype: DTypeLike) -> np.ndarray:
    """What `"sum"`, `"min"` or `"max"` gives for no terms."""
    largest = np.inf if xp.issubdtype(dtype, np.floating) else np.iinfo(dtype).max
    return np.asarray({"sum": 0, "min": largest, "max": -largest}[reduction], dtype)


def _scatter_on_host(reduction: str, start: Array, index: Array, values: Array) -> Array:
    cells = (index, *np.indices(values.shape, sparse=True)[1:])
    return getattr(ops.at(start)[cells], _SCATTERS[reduction])(values)


@with_twin(_scatter_on_host)
def scatter(reduction: str, start: Array, index: Array, values: Array) -> Array:
    """`start`, with each of `values` reduced into the entry of its own column that `index` names."""
    batch = tuple(range(1, values.ndim))
    axes = jax.lax.ScatterDimensionNumbers((), (0,), (0,), batch, batch)
    return getattr(jax.lax, f"scatter_{_SCATTERS[reduction]}")(
        start, index[..., None], values, axes, mode="promise_in_bounds"
    )


def over_block(reduction: str, values: Array, block: Array) -> Array:
    """At each entry, the reduction of `values` over the entries with the same index in `block`."""
    start = xp.full_like(values, neutral(reduction, values.dtype))
    return take(scatter(reduction, start, block, values), block)


def block_sum(values: Array, block: Array) -> Array:
    """The sum over each entry's block. In a long float32 column, the leading digits are added exactly."""
    if values.dtype != np.float32 or len(values) <= _SHORT_SUM:
        return over_block("sum", values, block)
    leading = round_to(exact_quantum(over_block("sum", xp.abs(values), block)), values)
    return over_block("sum", leading, block) + over_block("sum", values - leading, block)
