"""The blocks of sorted values that a soft rank or a soft sort pools, and the linear maps over them.

A row's *layout* has, for each entry in sorted order, its position in the row counted from 1, and negated
where a block starts. It has the type of the row, and is all NaN if the row or its strength is bad.
"""

from collections.abc import Callable

import numpy as np
from jax.interpreters import ad

from ordjax._backend import Array, ops, xp
from ordjax._kernels import native, rowwise
from ordjax._kernels.block_mean import block_mean
from ordjax._kernels.chain.isotonic import isotonic
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax._kernels.sort import argsort
from ordjax._kernels.sums import sum_before


def _portable_layout(x: Array, strength: Array, *, for_ranks: bool, has_gaps: bool) -> Array:
    """The blocks are those of the isotonic fit of a difference between the ranks and the scaled values.

    The larger of the two could swallow the other. So the difference is built from the gaps between
    neighbours, in float64, and a gap that is wide enough to decide the matter is cut to that width.
    """
    size, order = x.shape[-1], argsort(x)
    values, strength = segment_take(x, order).astype(np.float64), strength[..., :1].astype(np.float64)
    following = xp.concatenate([values[..., 1:], values[..., -1:]], axis=-1)
    gaps = xp.where(values == np.inf, np.inf, following - values)
    if for_ranks:
        # Soft ranks in one block differ by their gap over the strength, which is therefore below `size`.
        differences = sum_before(xp.minimum(gaps / strength, size) - 1)
    else:
        # A fall of `size**2` pools the whole row.
        differences = sum_before(1 - xp.minimum(gaps * strength, float(size) ** 2))
        differences = xp.where(values == np.inf, xp.arange(1, size + 1, dtype=np.float64), differences)
    fitted = isotonic(differences, None, None, increasing=True, method="auto")
    starts = xp.diff(fitted, axis=-1, prepend=-np.inf) != 0
    layout = xp.where(starts, -1 - order, 1 + order).astype(x.dtype)
    is_fine = (~xp.isnan(x) if has_gaps else xp.isfinite(x)).all(axis=-1, keepdims=True)
    return xp.where(is_fine & (strength > 0) & (strength < np.inf), layout, np.nan)


def _portable_pool(
    terms: Array,
    layout: Array,
    strength: Array | None = None,
    *,
    from_sorted: bool,
    to_sorted: bool,
    deviations: bool,
) -> Array:
    size, is_bad = terms.shape[-1], xp.isnan(layout)
    position = xp.arange(size, dtype=np.int32)
    order = xp.where(is_bad, position, xp.abs(layout).astype(np.int32) - 1)
    start = ops.cummax(xp.where(layout < 0, position, 0), layout.ndim - 1)
    terms = terms if from_sorted else segment_take(terms, order)
    # Offsets from a member of the block keep their digits, and are exactly zero at ties.
    member = segment_take(terms, start)
    mean = block_mean(terms - member, start.astype(terms.dtype), None)
    result = terms - member - mean if deviations else member + mean
    if strength is not None:
        is_last = xp.roll(layout, -1, axis=-1) < 0
        last = ops.cummin(xp.where(is_last, position, size), layout.ndim - 1, reverse=True)
        mean_rank, above = (
            (x / 2).astype(terms.dtype) for x in (start + last + 2, 2 * position - start - last)
        )
        result = mean_rank + result / strength if deviations else result + above / strength
    result = xp.where(is_bad, np.nan, result)
    return result if to_sorted else segment_sum(result, order, size)


def _define(name: str, portable: Callable[..., Array], *flags: str) -> rowwise.Kernel:
    """The native kernel `name`, whose option has a bit for each of the `flags`."""
    return native.define(
        name,
        portable,
        lambda **given: sum(given[flag] << bit for bit, flag in enumerate(flags)),
        is_wide=True,
    )


_layout = _define("ordjax_soft_layout", _portable_layout, "for_ranks", "has_gaps")
_pool = _define("ordjax_soft_pool", _portable_pool, "from_sorted", "to_sorted", "deviations")


def soft_layout(x: Array, strength: Array, *, for_ranks: bool, has_gaps: bool) -> Array:
    """The layout of `x` `(..., n)`, for a `strength` `(..., 1)`. It has no derivative.

    Ties keep their order. If it `has_gaps`, infinity stands for a missing entry, and pools with no other.
    """
    return _layout(*rowwise.align(*ops.stop_gradient((x, strength))), for_ranks=for_ranks, has_gaps=has_gaps)


def pool(
    terms: Array, layout: Array, *, from_sorted: bool, to_sorted: bool, deviations: bool = False
) -> Array:
    """At each entry, the mean of `terms` over its block, or its term's deviation from that. It is linear.

    The terms, and the result, are each in the row's own order or in sorted order.
    """
    terms = rowwise.align(terms, layout)[0]
    return _pool(terms, layout, from_sorted=from_sorted, to_sorted=to_sorted, deviations=deviations)


def soft_values(x: Array, layout: Array, strength: Array, *, for_ranks: bool) -> Array:
    """The soft ranks or the soft sort, in one pass. It has no derivative."""
    operands = rowwise.align(x, layout, strength)
    return _pool(*operands, from_sorted=False, to_sorted=not for_ranks, deviations=for_ranks)


def _transpose(cotangent: Array, _: ad.UndefinedPrimal, layout: Array, **flags: bool) -> list[Array | None]:
    swapped = flags | {"from_sorted": flags["to_sorted"], "to_sorted": flags["from_sorted"]}
    return [None if type(cotangent) is ad.Zero else _pool(cotangent, layout, **swapped), None]


ad.defjvp(_pool.primitive, lambda tangent, _, layout, **params: _pool(tangent, layout, **params), None)
ad.primitive_transposes[_pool.primitive] = _transpose
