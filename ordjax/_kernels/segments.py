"""Reductions over a row or its segments, and exact rescaling."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ordjax._backend import Array, lenient, ops, with_twin, xp
from ordjax._kernels.rowwise import align, as_lowering, new_primitive, over_rows

# Up to this many float32 terms, a sum taken one term after another keeps its digits.
SHORT_SUM = 256


def _by_rows(function: Callable[[Array, Array], Array], values: Array, segments: Array) -> Array:
    if segments.ndim == 1:
        return over_rows(lambda row: function(row, segments), values)
    return over_rows(function, values, segments)


def _plain_sum(values: Array, segments: Array, *, count: int) -> Array:
    return _by_rows(functools.partial(jax.ops.segment_sum, num_segments=count), values, segments)


def _plain_take(table: Array, segments: Array) -> Array:
    def of_row(row: Array, segments: Array) -> Array:
        return ops.at(row)[segments].get(mode="clip", wrap_negative_indices=False)

    return _by_rows(of_row, table, segments)


def _wide_sum(values: Array, segments: Array, *, count: int) -> Array:
    return _plain_sum(values.astype(np.float64), segments, count=count).astype(values.dtype)


def _with_batch(first: Array, segments: Array) -> tuple[Array, Array]:
    """Both with the whole batch's axes, unless all rows share the segments."""
    if segments.ndim == 1:
        return first, segments
    batch = align(first[..., :1], segments[..., :1])[1]
    return align(first, batch)[0], align(segments, batch)[0]


def _batching_rule(primitive: Primitive) -> Callable[..., tuple[Array, int]]:
    def rule(operands: Sequence[Array], axes: Sequence[int | None], **params: int) -> tuple[Array, int]:
        first, segments = (
            x if a is None else xp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
        )
        rank = first.ndim - (axes[0] is not None)
        if primitive is _take and axes[0] is None and rank == 1:
            return _take.bind(first, segments.ravel()).reshape(segments.shape), 0
        if axes[1] is not None:
            segments = xp.expand_dims(segments, tuple(range(1, rank + 2 - segments.ndim)))
        return primitive.bind(*_with_batch(first, segments), **params), 0

    return lenient(rule)


def _with_length(aval: ShapedArray, length: int) -> ShapedArray:
    return aval.update(shape=(*aval.shape[:-1], length))


def _transpose_sum(
    cotangent: Array, _: ad.UndefinedPrimal, segments: Array, *, count: int
) -> list[Array | None]:
    return [None if type(cotangent) is ad.Zero else _take.bind(cotangent, segments), None]


def _transpose_take(cotangent: Array, table: ad.UndefinedPrimal, segments: Array) -> list[Array | None]:
    count = table.aval.shape[-1]
    if type(cotangent) is ad.Zero:
        return [None, None]
    return [_sum.bind(cotangent, xp.clip(segments, 0, count - 1), count=count), None]


# Each is the other's transpose, so that a derivative in either mode adds its float32 terms in float64 too.
# Compensated float32 sums are no substitute: XLA folds the correction into the sum that it should correct.
_sum, _take = new_primitive("ordjax_segment_sum"), new_primitive("ordjax_segment_take")
_sum.def_abstract_eval(lambda values, _, *, count: _with_length(values, count))
_take.def_abstract_eval(lambda table, segments: _with_length(table, segments.shape[-1]))
mlir.register_lowering(_sum, as_lowering(_wide_sum, is_wide=True))
mlir.register_lowering(_take, as_lowering(_plain_take))
for _primitive, _transpose in ((_sum, _transpose_sum), (_take, _transpose_take)):
    ad.defjvp(
        _primitive, lambda tangent, _, segments, *, p=_primitive, **kw: p.bind(tangent, segments, **kw), None
    )
    ad.primitive_transposes[_primitive] = _transpose
    batching.primitive_batchers[_primitive] = _batching_rule(_primitive)


def _is_long(values: Array, segments: Array) -> bool:
    return values.dtype == np.float32 and segments.shape[-1] > SHORT_SUM


def _sum_on_host(values: Array, segments: Array, count: int) -> Array:
    batch = np.broadcast_shapes(values.shape[:-1], segments.shape[:-1])
    rows = math.prod(batch)
    if batch:
        values, segments = align(values, segments + count * np.arange(rows).reshape(*batch, 1))
    sums = np.bincount(segments.ravel(), values.ravel(), rows * count)
    return sums.reshape(*batch, count).astype(values.dtype, copy=False)


@with_twin(_sum_on_host)
def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """Sums `(..., count)` of `values` `(..., n)` by `segments`, which are `(n,)` or broadcast against them.

    The segments lie in `range(count)`. It is linear in `values`, and its error does not grow with `n`.
    """
    add = _sum.bind if _is_long(values, segments) else _plain_sum
    return add(*_with_batch(xp.asarray(values), xp.asarray(segments)), count=count)


def _take_on_host(table: Array, segments: Array) -> Array:
    if segments.ndim == 1:
        return table.take(segments, -1, mode="clip")
    return xp.take_along_axis(*_with_batch(table, segments), -1, mode="clip", wrap_negative_indices=False)


@with_twin(_take_on_host)
def segment_take(table: Array, segments: Array) -> Array:
    """The entries `(..., n)` of `table` `(..., count)` at `segments`; one out of range takes the nearest end.

    Unlike that of a plain gather, its float32 gradient is right however often an entry is taken.
    """
    take = _take.bind if _is_long(table, segments) else _plain_take
    return take(*_with_batch(xp.asarray(table), xp.asarray(segments)))


@with_twin(lambda sums, maxima, axis: (*(x.sum(axis) for x in sums), *(x.max(axis) for x in maxima)))
def reduce_together(sums: tuple[Array, ...], maxima: tuple[Array, ...], axis: int) -> tuple[Array, ...]:
    """Several sums and maxima in one pass, which also compiles as one kernel."""
    # JAX keeps `combine` in a cache, so it must not refer to the tracers.
    operations = [lax.add] * len(sums) + [lax.max] * len(maxima)

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(operation(x, z) for operation, x, z in zip(operations, a, b, strict=True))

    empty = [np.zeros((), x.dtype) for x in sums]
    empty = empty + [
        np.array(-np.inf if x.dtype.kind == "f" else np.iinfo(x.dtype).min, x.dtype) for x in maxima
    ]
    return lax.reduce((*sums, *maxima), tuple(empty), combine, (axis,))


@with_twin(np.divide)
def proportion(part: Array, whole: Array) -> Array:
    """`part / whole`, which is exactly 1 where they are equal, and not above 1 where `part` is smaller.

    A GPU's float32 division promises neither, and nor does XLA's on a CPU if `whole` is a constant.
    """
    quotient = part / whole
    is_one = (part == whole) | ((quotient > 1) & (xp.abs(part) < xp.abs(whole)))
    return quotient - ops.stop_gradient(xp.where(is_one & xp.isfinite(quotient), quotient - 1, 0))


def power_of_two(largest: Array, exponent: int = 0) -> Array:
    """A power of two that brings `largest` to about `2**exponent`. Multiplying by it is exact."""
    info = xp.finfo(largest.dtype)
    bits = np.int32 if info.bits == 32 else np.int64
    bias = info.maxexp - 1
    own = (ops.bitcast_convert_type(ops.stop_gradient(largest), bits) >> info.nmant) - bias
    shift = xp.clip(exponent - own, 1 - bias, bias - 1)
    return ops.bitcast_convert_type((shift + bias) << info.nmant, largest.dtype)


def exact_quantum(total: Array) -> Array:
    """A power of two whose multiples add without rounding, while their sum is within `total`."""
    return 2 * xp.finfo(total.dtype).eps / power_of_two(total)


def round_to(quantum: Array, values: Array) -> Array:
    """The nearest multiples of `quantum`, or `values` themselves where it is zero."""
    return xp.where(quantum > 0, xp.round(values / quantum) * quantum, values)
