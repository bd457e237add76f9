"""Projection onto the starshaped cones, and the MLE of starshaped means."""

import functools
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, in_slices, ops, public, xp
from ordjax._families import FAMILIES, NORMAL, POISSON, Family
from ordjax._inputs.arrays import broadcast_shape
from ordjax._inputs.checks import Checks, check_option, nan_if
from ordjax._kernels.rowwise import align
from ordjax._projections.rows import needs_checking, read_rows
from ordjax._projections.starshaped.closed import closed_form, on_clean_rows
from ordjax._projections.starshaped.solver import solve

# These have closed forms.
_DIRECT = ("normal", "poisson")
# The entries that the solver takes about a second to fit.
_SLICE_ENTRIES = 2**18


def _by_solver(y: Array, weights: Array | None, family: Family, side: str) -> tuple[Array, Array]:
    def fit(y: Array, weights: Array | None) -> tuple[Array, Array]:
        return solve(y, xp.ones_like(y) if weights is None else weights, family, side)

    return on_clean_rows(fit, y, weights, family)


def _nonnegative_lower(y: Array, weights: Array | None) -> tuple[Array, Array]:
    """The closed form in the rows where it is not negative, and the solver in the others."""
    fitted = closed_form(y, weights, "lower")
    is_done = ~(fitted < 0).any(axis=-1, keepdims=True)

    def by_solver() -> tuple[Array, Array]:
        solved, converged = _by_solver(xp.where(is_done, 0, y), weights, NORMAL, "lower")
        return xp.where(is_done, fitted, solved), converged

    return ops.cond(is_done.all(), lambda: (fitted, is_done[..., 0]), by_solver)


@compiled(static_argnames=("side", "family", "nonnegative"))
def fit_starshaped(
    y: Array, weights: Array | None, *, side: str, family: Family, nonnegative: bool = True
) -> tuple[Array, Array]:
    """The MLE along the last axis, for arrays of one float type that broadcast, and whether it converged.

    Bad data or weights make their row NaN, and not converged.
    """
    if weights is not None:
        y, weights = align(y, weights)
    if y.size == 0:
        return y, xp.ones(y.shape[:-1], bool)
    if family.name not in _DIRECT:
        return _by_solver(y, weights, family, side)
    converged: Array | bool = True
    if family == POISSON:
        fitted = closed_form(y, weights, f"poisson {side}")
    elif nonnegative and side == "lower":
        fitted, converged = _nonnegative_lower(y, weights)
    else:
        fitted = closed_form(y, weights, "nonnegative upper" if nonnegative else side)
    return fitted, converged & ~xp.isnan(fitted[..., 0])


@compiled(static_argnames=("side", "family", "nonnegative"))
def project_starshaped(
    y: Array,
    weights: Array | None = None,
    *,
    side: str,
    nonnegative: bool = True,
    family: Family = NORMAL,
) -> Array:
    """`starshaped` for unchecked arrays of one float type that broadcast. A row that fails is NaN."""
    fitted, converged = fit_starshaped(y, weights, side=side, family=family, nonnegative=nonnegative)
    if not (nonnegative and side == "lower" and family == NORMAL):
        return fitted
    return nan_if(fitted, ~converged)


@public
def starshaped(
    y: Any,
    weights: Any = None,
    *,
    side: str = "upper",
    family: str = "normal",
    nonnegative: bool = True,
    axis: int | str = -1,
) -> jax.Array:
    """The starshaped means that fit `y` best (Shaked 1979).

    Each mean is at least (`side="upper"`) or at most (`"lower"`) the weighted average of the means before
    it. The normal fit minimises `sum(weights * (y - fit)**2)`, and the Poisson fit maximises
    `sum(weights * (y * log(fit) - fit))`. Both come from cumulative sums in O(n), except the lower normal
    fit of negative data, which takes a few Newton steps. They are differentiable in `y` and the weights.

    Args:
        y: The data. Other axes are a batch. For `"poisson"`, counts for each unit of weight.
        weights: Not negative. They weigh the averages as well as the fit. Zero marks a missing entry, whose
            `y` may be NaN. It takes the average of the fit before it, or the first fit at the start.
        side: `"upper"` or `"lower"`.
        family: `"normal"` or `"poisson"`. `mle` also has gamma and geometric means.
        nonnegative: Whether normal means must also be at least zero, as in the paper.
        axis: The ordered axis, as in `pava`.

    Returns:
        The fit, with the broadcast shape and the float type of `y`. Under a transform, a row with bad
        values is NaN; concrete bad values raise `ValueError`.

    Examples:
        >>> print(oj.starshaped([1, 10, 0]).round(4))
        [0. 8. 4.]
        >>> print(np.asarray(oj.starshaped([4, 0, 3], side="lower", family="poisson")).round(4))
        [4.6667 0.     2.3333]
    """
    check_option("side", side, ("upper", "lower"))
    if isinstance(family, str) and family in FAMILIES.keys() - _DIRECT and FAMILIES[family].takes_starshaped:
        raise ValueError(
            f'family must be "normal" or "poisson". For {family} means, '
            f'use mle(y, family="{family}", order="{side}_starshaped").'
        )
    check_option("family", family, _DIRECT)
    check_option("nonnegative", nonnegative, (True, False))
    if FAMILIES[family] != NORMAL and not nonnegative:
        raise ValueError('nonnegative=False needs family="normal", since a Poisson mean cannot be negative.')
    rows = y, weights, _, _, axis, _ = read_rows(y, axis, weights=weights)
    broadcast_shape(y=y, weights=weights)
    if side == "lower" and isinstance(y, np.ndarray) and not (y < 0).any():
        # The sign cannot bind on such data, which saves the solver.
        nonnegative = False

    def fit(*arrays: Array) -> Array:
        whole = functools.partial(
            project_starshaped, side=side, family=FAMILIES[family], nonnegative=bool(nonnegative)
        )
        may_iterate = side == "lower" and nonnegative and family == "normal"
        fitted = in_slices(whole, arrays[:2], (1, 1), _SLICE_ENTRIES) if may_iterate else whole(*arrays[:2])
        if family == "poisson" and needs_checking(fitted, y, weights):
            is_fine = ~(y < 0) | (np.False_ if weights is None else weights == 0)
            Checks(axis=axis).require(is_fine, 'Poisson counts cannot be negative. Use family="normal".', y=y)
        return fitted

    return rows.project(fit, Checks(axis=axis))
