"""Draws under the null hypothesis: how many, in what chunks, and their frequencies."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels.batches import CHUNK_ENTRIES, Key
from ordjax._kernels.noise import normal_noise

# The usual draws give a probability to within 0.005. Dearer ones are fewer, to fit in about a second.
_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 10_000, 200, 20_000_000
_CHUNK_DRAWS = 1000
_Tree = TypeVar("_Tree")


def draw_count(cost: int) -> int:
    """How many draws to simulate if each costs as much as `cost` entries of a chain."""
    return max(min(_DRAWS, _MOST_ENTRIES // cost), _FEWEST_DRAWS) // 200 * 200


def chunk_size(draws: int, entries: int) -> int:
    """How many of `draws`, with so many `entries` each, to take at a time. It divides `draws`."""
    most = max(min(_CHUNK_DRAWS, CHUNK_ENTRIES // entries), 1)
    return max(size for size in range(1, most + 1) if draws % size == 0)


def over_noise(
    function: Callable[[Array], _Tree], key: Key, draws: int, shape: tuple[int, ...], dtype: np.dtype
) -> _Tree:
    """A batched `function` of standard normal noise `(draws, *shape)`, in chunks that bound its memory."""
    chunk = chunk_size(draws, math.prod(shape))

    def of_chunk(index: Array) -> _Tree:
        return function(
            normal_noise(key, index, chunk * math.prod(shape)).reshape(chunk, *shape).astype(dtype)
        )

    results = ops.map(of_chunk, xp.arange(draws // chunk, dtype=np.int32))
    return jax.tree.map(lambda result: result.reshape(draws, *result.shape[2:]), results)


def frequencies(counts: Array, most: int, dtype: np.dtype) -> Array:
    """How often `counts` is each of 0 to `most`. A failed draw has -1, and over 0.1% of those give NaN."""
    times = ops.at(xp.zeros(most + 2, np.int32))[counts + 1].add(1).astype(dtype)
    return xp.where(1000 * times[0] > len(counts), np.nan, times[1:] / (len(counts) - times[0]))
