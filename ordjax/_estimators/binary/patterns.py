"""The data and bounds of correlated binary outcomes: read, checked, and compared with each other."""

import functools
import graphlib
from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.types import ArrayInput
from ordjax._inputs.arrays import (
    as_bounds,
    as_floats,
    as_weights,
    broadcast_shape,
    float_type,
    is_traced,
    namespace,
    read,
)
from ordjax._inputs.checks import Checks
from ordjax._kernels.arithmetic import times
from ordjax._kernels.rowwise import padded_length
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax.orders._base import PartialOrder

# The dual has a multiplier for each pair of outcomes.
MAX_OUTCOMES = 4096
_FEW_ROWS = 256


@functools.lru_cache(maxsize=8)
def closure(order: PartialOrder, size: int) -> np.ndarray:
    """Whether the order puts outcome `i` at or below outcome `j`, as a table that must not be changed."""
    above: dict[int, list[int]] = {outcome: [] for outcome in range(size)}
    for smaller, larger in order.edges(size).tolist():
        above[smaller].append(larger)
    table = np.eye(size, dtype=bool)
    for outcome in graphlib.TopologicalSorter(above).static_order():
        table[outcome] = table[outcome] | table[above[outcome]].any(axis=0)
    return table


def tighten(order: PartialOrder, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds `(..., r)` that the order implies for each outcome."""
    table, where = closure(order, lower.shape[-1]), namespace(lower, upper).where
    return where(table, lower[..., None], -np.inf).max(-2), where(table, upper[..., None, :], np.inf).min(-1)


def is_long(rows: Array) -> bool:
    """Whether a float32 sum that takes these rows one after another would drift."""
    return rows.dtype == np.float32 and len(rows) > _FEW_ROWS


def _kinds(patterns: Array) -> Array:
    """For each row of `patterns` `(m, r)`, a number below `m` that only equal rows share."""
    rows = len(patterns)
    bits = xp.pad(patterns == 1, ((0, 0), (0, -patterns.shape[1] % 32))).reshape(rows, -1, 32)
    words = (bits.astype(np.uint32) << xp.arange(32, dtype=np.uint32)).sum(axis=-1, dtype=np.uint32)
    *keys, position = ops.sort((*words.T, xp.arange(rows, dtype=np.int32)), num_keys=words.shape[1])
    ordered = xp.stack(keys)
    starts = xp.append(False, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    return ops.at(xp.zeros_like(position))[position].set(xp.cumsum(starts, dtype=np.int32))


def pattern_totals(patterns: Array, values: Array) -> Array:
    """For each row of `patterns` `(m, r)`, the sum of `values` over the rows that equal it."""
    kind = _kinds(patterns)
    return segment_take(segment_sum(values, kind, len(kind)), kind)


def merge_repeats(patterns: Array, counts: Array) -> Array:
    """Equivalent counts. If there are many, each pattern's are moved to its first counted row.

    Repeated rows would all round the same way in every later sum.
    """
    if not is_long(counts):
        return counts
    kind, rows, seen = _kinds(patterns), len(counts), counts != 0
    position = xp.arange(rows, dtype=np.int32)
    first = ops.at(xp.full_like(kind, rows))[kind].min(xp.where(seen, position, rows))
    totals = segment_take(segment_sum(xp.where(seen, counts, 0), kind, rows), kind)
    return xp.where(seen, xp.where(first[kind] == position, totals, 0), counts)


def sum_of_rows(weights: Array, rows: Array) -> Array:
    """`weights @ rows`. XLA adds the terms of a reduction in a tree, and those of a product in turn."""
    return (weights[:, None] * rows).sum(axis=0) if is_long(rows) else times(weights, rows)


def sum_of_columns(rows: Array, weights: Array) -> Array:
    """`rows @ weights`, whose gradient is a `sum_of_rows`."""
    return (rows * weights).sum(axis=1) if is_long(rows) else times(rows, weights)


class DistinctRows(NamedTuple):
    """Each problem's counted patterns `(..., d, r)` and their counts `(..., d)`, as NumPy arrays.

    Rows of count zero bring `d` to one of a few sizes, for which a slow problem is then compiled.

    Attributes:
        source: For each of the `d` patterns, one of the `m` given rows that has it.
        place: For each given row, its pattern's position, or `d` if that was never counted.
    """

    patterns: Array
    counts: Array
    source: np.ndarray
    place: Array

    def spread(self, values: np.ndarray) -> Array:
        """A value for each given row, from one for each pattern. A pattern never counted gets zero."""
        return segment_take(np.append(values, np.zeros_like(values[..., :1]), axis=-1), self.place)


def distinct_rows(patterns: Any, counts: Array) -> DistinctRows:
    """For a plain call: merge the equal rows of `patterns` `(..., m, r)`, with `counts` `(..., m)`."""
    rows, is_counted = patterns.shape[-2], counts > 0
    if patterns.ndim == 2:
        is_counted = is_counted.reshape(-1, rows).any(axis=0)
    else:
        patterns = np.broadcast_arrays(patterns, counts[..., None])[0]
    is_pattern = ((patterns == 0) | (patterns == 1)).all(axis=-1, keepdims=True)
    keys = np.packbits(np.append(patterns == 1, is_pattern, axis=-1), axis=-1)
    by_key = np.lexsort(np.moveaxis(keys, -1, 0))
    ordered = np.take_along_axis(keys, by_key[..., None], axis=-2)
    starts = np.diff(ordered, axis=-2, prepend=ordered[..., :1, :]).any(axis=-1)
    kind = np.empty_like(by_key)
    np.put_along_axis(kind, by_key, starts.cumsum(axis=-1), axis=-1)

    is_kept = segment_sum(is_counted.astype(float), kind, int(kind.max(initial=0)) + 1) > 0
    size = padded_length(int(is_kept.sum(axis=-1).max(initial=1)))
    place = segment_take(np.where(is_kept, is_kept.cumsum(axis=-1) - 1, size), kind)
    source = np.zeros((*place.shape[:-1], size + 1), np.intp)
    np.put_along_axis(source, np.asarray(place), np.arange(rows), axis=-1)
    distinct = np.take_along_axis(patterns, source[..., :-1, None], axis=-2)
    return DistinctRows(distinct, segment_sum(counts, place, size + 1)[..., :-1], source[..., :-1], place)


def result_type(patterns: Any, counts: ArrayInput | None) -> np.dtype:
    """Patterns are often integers or booleans. The counts then set the precision."""
    is_float = xp.issubdtype(read(patterns, "patterns")[0].dtype, np.floating)
    return float_type(patterns if is_float or counts is None else counts)


def read_patterns(
    checks: Checks, patterns: Any, counts: ArrayInput | None, dtype: np.dtype
) -> tuple[Array, Array]:
    """Checked patterns `(..., m, r)` and counts `(..., m)`, as floats."""
    patterns = as_floats(patterns, "patterns", dtype)
    if patterns.ndim < 2 or 0 in patterns.shape[-2:]:
        raise ValueError(
            f"patterns has shape {patterns.shape}, but needs a row for each of m subjects or patterns and a "
            "column for each of r outcomes: (..., m, r)."
        )
    if patterns.shape[-1] > MAX_OUTCOMES:
        raise ValueError(
            f"patterns has {patterns.shape[-1]:,} outcomes. Memory grows with their square, so the limit is "
            f"{MAX_OUTCOMES:,}. If the columns are subjects, transpose it."
        )
    counts = np.ones((), patterns.dtype) if counts is None else as_weights(counts, "counts", dtype)
    broadcast_shape(**{"the rows of patterns": np.broadcast_to(0, patterns.shape[:-1])}, counts=counts)
    counts = counts * np.ones(patterns.shape[-2], patterns.dtype)
    checks.weighted(np.zeros(1), counts, names=("patterns", "counts"))

    unused = (counts == 0)[..., None]
    checks.require(
        (patterns == patterns) | unused,
        "an outcome is missing, but the likelihood needs whole patterns. Drop the row or give it count 0.",
        axes=2,
        patterns=patterns,
    )
    checks.require(
        (patterns == 0) | (patterns == 1) | unused,
        "outcomes must be 0 or 1. Recode them, and pass how often a row occurs as counts.",
        axes=2,
        patterns=patterns,
    )
    return patterns, counts


def read_bounds(
    checks: Checks,
    order: PartialOrder,
    patterns: Array,
    counts: Array,
    lower: ArrayInput | None,
    upper: ArrayInput | None,
) -> tuple[Array | None, Array | None]:
    """Bounds that some distribution meets while it gives every observed pattern a probability."""
    lower, upper = as_bounds(lower, upper, patterns.dtype)
    if lower is None and upper is None:
        return None, None
    size = patterns.shape[-1]
    batch = np.broadcast_shapes(patterns.shape[:-2], counts.shape[:-1])
    broadcast_shape(**{"the marginals": np.broadcast_to(0, (*batch, size))}, lower=lower, upper=upper)
    # Bounds are small, and on the host they are checked at once even inside `jit`.
    low, high = (
        np.zeros(size, patterns.dtype)
        + (end if bound is None else bound if is_traced(bound) else np.asarray(bound))
        for bound, end in ((lower, 0), (upper, 1))
    )
    outside = "a probability lies between 0 and 1, so this bound cannot hold. Widen it."
    checks.bounds(lower, upper)
    checks.require(low <= 1, outside, lower=lower)
    checks.require(high >= 0, outside, upper=upper)
    implied_low, implied_high = tighten(order, low, high)
    checks.require(
        implied_low <= high,
        "lower is above this at an outcome that the order puts below it, so the bounds contradict the "
        "order. Widen them.",
        upper=upper,
    )
    for name, value, forced in (("upper", 1, implied_high <= 0), ("lower", 0, implied_low >= 1)):
        checks.require(
            ~((patterns == value) & forced[..., None, :] & (counts > 0)[..., None]),
            f"{name} is {1 - value} for this outcome, or for one that the order ties it to, which gives this "
            "observed pattern no probability. Widen the bound, or drop the row.",
            axes=2,
            patterns=patterns,
        )
    return lower, upper
