"""Soft ranks and soft sorting (Blondel et al. 2020): projections on a permutahedron.

The permutahedron of a vector is the convex hull of its permutations. Both projections pool the sorted values
into blocks. With means over a block, and the ordinary ranks `1, ..., n`:

    soft rank = mean(rank) + (x - mean(x)) / strength
    soft sort = mean(x) + (rank - mean(rank)) / strength
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ordjax._backend import Array, compiled, custom_jvp, deliver, public, xp
from ordjax._core.types import ArrayInput
from ordjax._inputs.arrays import as_floats, as_masked, broadcast_shape, float_type, namespace
from ordjax._inputs.checks import Checks, is_finite
from ordjax._inputs.dimensions import find_axis
from ordjax._inputs.slips import check_alignment_along, check_not_a_column
from ordjax._kernels.rowwise import align
from ordjax._kernels.soft_blocks import pool, soft_layout, soft_values
from ordjax._projections.rows import projection_type

# float32 tells no more ranks apart.
_MAX_NARROW = 1 << 24


@functools.partial(custom_jvp, nondiff_argnums=(3,))
def _on_blocks(x: Array, strength: Array, layout: Array, for_ranks: bool) -> Array:
    return soft_values(x, layout, strength, for_ranks=for_ranks)


@functools.partial(_on_blocks.defjvp, symbolic_zeros=True)
def _on_blocks_jvp(
    for_ranks: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (x, strength, layout), (dx, dstrength, _) = primals, tangents
    of_blocks = functools.partial(pool, layout=layout, to_sorted=not for_ranks)
    tangent = xp.zeros_like(x)
    if not isinstance(dx, SymbolicZero):
        tangent = of_blocks(dx, from_sorted=False, deviations=for_ranks)
        tangent = tangent / strength if for_ranks else tangent
    if not isinstance(dstrength, SymbolicZero):
        spread = x if for_ranks else xp.arange(1, x.shape[-1] + 1, dtype=x.dtype)
        deviations = of_blocks(spread, from_sorted=not for_ranks, deviations=True)
        # The square of a tiny strength would vanish.
        tangent = tangent - (deviations / strength) * (dstrength / strength)
    return _on_blocks(x, strength, layout, for_ranks), tangent


@compiled(static_argnames="for_ranks")
def _project(x: Array, strength: Array, is_missing: Array | None, *, for_ranks: bool) -> Array:
    """A bad row gives NaN. So do missing entries, which sort last."""
    x = align(x, strength)[0]
    if x.size == 0:
        return x
    keys = x if is_missing is None else xp.where(is_missing, np.inf, xp.where(xp.isinf(x), np.nan, x))
    layout = soft_layout(keys, strength, for_ranks=for_ranks, has_gaps=is_missing is not None)
    result = _on_blocks(x, strength, layout, for_ranks)
    if is_missing is None:
        return result
    if not for_ranks:
        is_missing = xp.arange(x.shape[-1], dtype=np.int32) >= (~is_missing).sum(-1, np.int32, keepdims=True)
    return xp.where(is_missing, np.nan, result)


def _soften(
    given: Any, strength: Any, axis: int | str, where: ArrayInput | None, *, for_ranks: bool
) -> jax.Array:
    axis, others = find_axis(given, axis, strength=strength, where=where)
    check_alignment_along(axis, x=given, where=others["where"])
    if axis == -1:
        check_not_a_column(given, "x")
    x, mask = as_masked(given, "x", float_type(given))
    strength = as_floats(others["strength"], "strength", x.dtype)
    if not -x.ndim <= axis < x.ndim:
        raise ValueError(f"axis {axis} is out of range for x, which has shape {x.shape}. Pass an array.")
    axis = axis - x.ndim if axis >= 0 else axis
    if where is not None:
        is_left_out = as_floats(others["where"], "where", x.dtype, masked=0) == 0
        is_left_out = (
            is_left_out.reshape((-1,) + (1,) * (-1 - axis)) if is_left_out.ndim == 1 else is_left_out
        )
        broadcast_shape(x=x, where=is_left_out)
        x = namespace(x, is_left_out).where(is_left_out, 0, x)
        mask = namespace(is_left_out).broadcast_to(
            is_left_out if mask is None else is_left_out | mask, x.shape
        )
    if strength.ndim >= -axis and strength.shape[axis] != 1:
        raise ValueError(
            f"strength has shape {strength.shape}, but must be one number, or one for each vector of a batch "
            "with length 1 along axis."
        )
    if strength.ndim:
        strength = strength.reshape((1,) * (x.ndim - strength.ndim) + strength.shape)

    def along_rows(part: Any) -> Any:
        return part if np.ndim(part) == 0 or axis == -1 else namespace(part).moveaxis(part, axis, -1)

    x, strength, mask = map(along_rows, (x, strength, mask))
    if broadcast_shape(x=x, strength=strength)[-1] > _MAX_NARROW and x.dtype == np.float32:
        raise ValueError(
            f"x has {x.shape[-1]:,} entries, but the limit in float32 is {_MAX_NARROW:,}. Use float64: "
            'jax.config.update("jax_enable_x64", True).'
        )

    checks = Checks(axis=axis)
    checks.require(
        is_finite(x), "x must be finite. To leave an entry out, drop or mask it, or use where.", x=x
    )
    message = "strength must be positive and finite. A tiny one gives the hard result."
    checks.require((strength > 0) & is_finite(strength), message, strength=strength)
    result = _project(x, strength, mask, for_ranks=for_ranks)
    return deliver(xp.moveaxis(result, -1, axis), projection_type(given), "The result")


@public
def soft_rank(
    x: Any, strength: Any = 1.0, *, axis: int | str = -1, where: ArrayInput | None = None
) -> jax.Array:
    """Ranks that can be differentiated: from 1 for the smallest entry to `n` for the largest.

    They are the projection of `x / strength` on the convex hull of the permutations of `1, ..., n` (Blondel
    et al. 2020). It takes O(n log n), and the exact derivatives in `x` and `strength` take O(n).

    Args:
        x: Finite numbers. Other axes are a batch. A masked entry gives NaN, and is not counted.
        strength: Positive, in the units of `x`: one number, or one for each vector, with length 1 along
            `axis`. Well below the gaps between entries it gives the ordinary ranks, and ties their mean
            rank. As it grows, all ranks tend to `(n + 1) / 2`.
        axis: The axis to rank along, or the name of an xarray's dimension.
        where: Which entries count; the others are as if masked. It may be traced, and broadcasts against `x`,
            except that a vector lies along `axis`.

    Returns:
        The ranks, with the shape and the float type of `x`. They sum to `n (n + 1) / 2`.

    Examples:
        >>> print(oj.soft_rank([0.5, 3, 0]), oj.soft_rank([0.5, 3, 0], 0.01))
        [1.75 3.   1.25] [2. 3. 1.]
    """
    return _soften(x, strength, axis, where, for_ranks=True)


@public
def soft_sort(
    x: Any, strength: Any = 1.0, *, axis: int | str = -1, where: ArrayInput | None = None
) -> jax.Array:
    """The entries in ascending order, with neighbours drawn together until no gap exceeds `1 / strength`.

    It is the projection of `(1, ..., n) / strength` on the convex hull of the permutations of `x` (Blondel
    et al. 2020). It takes O(n log n), and the exact derivatives in `x` and `strength` take O(n).

    Args:
        x: Finite numbers. Other axes are a batch. Masked entries give NaN at the end.
        strength: Positive, in the inverse of the units of `x`, and shaped as for `soft_rank`. A small one
            gives the ordinary sort. As it grows, all entries tend to the mean.
        axis: The axis to sort along, or the name of an xarray's dimension.
        where: Which entries count, as for `soft_rank`.

    Returns:
        The sorted values, with the shape, the float type and the sum of `x`.

    Examples:
        >>> print(oj.soft_sort([5, 1, 0], 0.5), oj.soft_sort([5, 1, 0], 0.01))
        [0. 2. 4.] [0. 1. 5.]
    """
    return _soften(x, strength, axis, where, for_ranks=False)
