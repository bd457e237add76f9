"""What all partial orders share: safe scaling, bounds, missing entries and the derivative."""

import functools
from typing import Any

from jax.custom_derivatives import SymbolicZero

from ordjax._backend import Array, compiled, custom_jvp, xp
from ordjax._inputs.checks import nan_if
from ordjax._kernels.segments import power_of_two, segment_sum
from ordjax._projections.partial.graph import (
    fill_missing,
    largest_below,
    observed_blocks,
    pick,
    smallest_above,
)
from ordjax._projections.partial.hub import Bounds, fit_tree, fit_umbrella
from ordjax._projections.partial.splitting import fit_by_splitting
from ordjax._projections.rows import clean_rows, hold_within, varies
from ordjax.orders._base import PartialOrder
from ordjax.orders._kinds import Tree, Umbrella


def _unit(values: Array) -> Array:
    """A factor for each row that leaves room both to sum products and to keep small ones."""
    return power_of_two(values.max(axis=-1, keepdims=True), xp.finfo(values.dtype).maxexp * 3 // 8)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _fit(order: PartialOrder, y: Array, weights: Array, bounds: Bounds) -> Array:
    """The fit of clean rows at their observed entries, and zero elsewhere. The bounds obey the order."""
    observed = weights > 0
    scale = _unit(xp.maximum(xp.abs(y), xp.abs(xp.clip(y, *bounds))) if bounds else xp.abs(y))
    weights = xp.where(observed, xp.maximum(weights * _unit(weights), xp.finfo(y.dtype).tiny), 0)
    scaled = y * scale, weights, tuple(bound * scale for bound in bounds)
    if isinstance(order, Umbrella):
        fitted = fit_umbrella(order, *scaled)
    elif isinstance(order, Tree):
        fitted = fit_tree(order, *scaled)
    else:
        fitted = fit_by_splitting(order, *scaled)
    return xp.where(observed, fitted / scale, 0)


@functools.partial(_fit.defjvp, symbolic_zeros=True)
def _fit_jvp(order: PartialOrder, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In a block, `d fit = Σ (w dy + (y - fit) dw) / Σ w`. A block on a bound follows the bound."""
    (y, weights, bounds), (dy, dweights, dbounds) = primals, tangents
    fitted, observed = _fit(order, y, weights, bounds), weights > 0
    block = observed_blocks(order, fitted, observed)

    def total(values: Array) -> Array:
        return pick(segment_sum(values, block, y.shape[-1]), block)

    unit = power_of_two(weights.max(axis=-1, keepdims=True))
    block_weight = total(weights * unit)
    share = xp.where(observed, 1 / xp.where(block_weight > 0, block_weight, 1), 0)
    terms = xp.zeros_like(fitted)
    if not isinstance(dy, SymbolicZero):
        terms = terms + weights * unit * share * dy
    if not isinstance(dweights, SymbolicZero):
        terms = terms + (y - fitted) * share * unit * dweights
    for bound, dbound in zip(bounds[::-1], dbounds[::-1], strict=True):
        touches = (observed & (fitted == bound)).astype(y.dtype)
        count = total(touches)
        moved = 0 if isinstance(dbound, SymbolicZero) else touches / xp.maximum(count, 1) * dbound
        terms = xp.where(count > 0, moved, terms)
    return fitted, xp.where(observed, total(terms), 0)


@compiled(static_argnums=0)
def project_partial(
    order: PartialOrder,
    y: Array,
    weights: Array | None,
    lower: Array | None,
    upper: Array | None,
) -> Array:
    """The projection along the last axis, for arrays of one float type that broadcast.

    Bad data or weights make their row NaN. The bounds must have passed `check_bounds`.
    """
    is_weighted, by_entry = weights is not None, varies(lower) or varies(upper)
    y, weights, bounds, bad = clean_rows(y, weights, lower, upper)
    if y.size == 0:
        return y
    if by_entry:
        bounds = largest_below(order, bounds[0]), smallest_above(order, bounds[1])
    # Bounds that are constant along the row only clip the fit.
    fitted = _fit(order, y, weights, bounds if by_entry else ())
    if is_weighted:
        fitted = fill_missing(order, fitted, weights > 0)
    return nan_if(hold_within(fitted, bounds, ties=not by_entry), bad)
