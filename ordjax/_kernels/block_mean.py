"""Means over the blocks of a monotone fit: the linear map that every derivative on a chain is made of."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.interpreters import ad, mlir

from ordjax._backend import Array, lenient, xp
from ordjax._kernels import native, rowwise
from ordjax._kernels.segments import SHORT_SUM, power_of_two, proportion, segment_sum

_BlockSums: TypeAlias = Callable[[Array, Array, Array], list[Array]]

_WEIGHED = ("terms", "result", "neither")
_TRANSPOSED = {"terms": "result", "result": "terms", "neither": "neither"}


def _by_scatter(fitted: Array, terms: Array, weights: Array) -> list[Array]:
    """At each entry of one row, the sums of `terms` and of `weights` over its block."""
    block = xp.cumsum(xp.append(False, fitted[1:] != fitted[:-1]), dtype=np.int32)
    return [segment_sum(own, block, len(block))[block] for own in (terms, weights)]


def _by_comparison(fitted: Array, terms: Array, weights: Array) -> list[Array]:
    """The same in quadratic time. On a GPU it is one kernel, with no atomic sum."""
    # Two real sums would share the table of comparisons, which XLA would then store.
    both = xp.where(fitted[:, None] == fitted, jax.lax.complex(terms, weights)[:, None], 0).sum(axis=0)
    return [both.real, both.imag]


def _of_row(
    terms: Array, fitted: Array, weights: Array | None = None, *, weigh: str, sums: _BlockSums
) -> Array:
    unit = 1 if weights is None else power_of_two(weights.max())
    weights = xp.ones_like(fitted) if weights is None else weights * unit
    if weigh == "terms":
        terms = xp.where(weights > 0, weights * terms, 0)
    total, weight = sums(fitted, terms, weights)
    factor = weights if weigh == "result" else unit if weigh == "neither" else 1
    return xp.where(xp.isnan(fitted), np.nan, proportion(total, weight) * factor)


def _of_batch(*arrays: Array, weigh: str, in_jax: bool, sums: _BlockSums = _by_scatter) -> Array:
    return rowwise.over_rows(functools.partial(_of_row, weigh=weigh, sums=sums), *arrays)


def _off_cpu(*arrays: Array, weigh: str, in_jax: bool) -> Array:
    # A GPU scatters in any order, so equal sums could differ. Those of longer rows are taken in float64.
    sums = _by_comparison if arrays[0].shape[-1] <= SHORT_SUM else _by_scatter
    return _of_batch(*arrays, weigh=weigh, in_jax=in_jax, sums=sums)


_block_mean = native.define("ordjax_block_mean", _of_batch, lambda weigh, in_jax: _WEIGHED.index(weigh))
mlir.register_lowering(_block_mean.primitive, rowwise.as_lowering(_off_cpu))


def block_mean(
    terms: Array,
    fitted: Array,
    weights: Array | None,
    *,
    weigh: str = "terms",
    in_jax: bool = False,
) -> Array:
    """At each entry, the sum of `terms` over its block, divided by the block's weight.

    A block is a run of equal values in `fitted`, which is monotone along the last axis or else all NaN,
    and then gives NaN. The arrays have one shape. It is linear in `terms`.

    Args:
        weigh: What is multiplied by its entry's weight: `"terms"` (a weighted mean, which ignores terms
            of weight zero), `"result"` (its transpose) or `"neither"`.
        in_jax: Never use the native kernel.
    """
    operands = [terms, fitted] if weights is None else [terms, fitted, weights]
    return _block_mean(*operands, weigh=weigh, in_jax=in_jax)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, weigh: str, in_jax: bool) -> tuple[Any, Any]:
    terms, fitted = primals[:2]
    weights = primals[2] if len(primals) > 2 else None
    mean = functools.partial(block_mean, fitted=fitted, weights=weights, in_jax=in_jax)
    result = mean(terms, weigh=weigh)
    parts = [] if type(tangents[0]) is ad.Zero else [mean(tangents[0], weigh=weigh)]
    if weights is not None and type(tangents[2]) is not ad.Zero:
        change = tangents[2]
        parts.append(-result * mean(change, weigh="neither"))
        if weigh == "terms":
            parts.append(mean(change * xp.where(weights > 0, terms, 0), weigh="neither"))
        elif weigh == "result":
            parts.append(change * mean(terms, weigh="neither"))
    return result, sum(parts[1:], parts[0]) if parts else ad.Zero(jax.typeof(result).to_tangent_aval())


def _transpose(
    cotangent: Array, _: ad.UndefinedPrimal, *rest: Array, weigh: str, in_jax: bool
) -> list[Array | None]:
    if type(cotangent) is ad.Zero:
        return [None] * (1 + len(rest))
    return [_block_mean(cotangent, *rest, weigh=_TRANSPOSED[weigh], in_jax=in_jax), *[None] * len(rest)]


ad.primitive_jvps[_block_mean.primitive] = lenient(_jvp)
ad.primitive_transposes[_block_mean.primitive] = _transpose
