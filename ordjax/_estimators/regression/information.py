"""What a regression's rows can tell apart: its information matrix, which may be singular, and its ranks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, ops, route, xp
from ordjax._estimators.regression.collinearity import rank
from ordjax._estimators.regression.profile import profile_out
from ordjax._estimators.regression.rows import DesignRows, combine
from ordjax._estimators.regression.shapes import BindingShape, FreeShape, OrderedShape, Shape
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._families import Hessian
from ordjax._inputs.arrays import is_traced
from ordjax._kernels.arithmetic import times
from ordjax.orders._kinds import Chain

# Up to this many parameters, each problem of a batch gets its rank from its own matrix.
_MAX_BATCHED = 100
# Powers of the precision. A sum over many rows loses up to a third of its digits, so a column of which a
# smaller share than the first is its own follows from the others. A diagonal entry below the second, relative
# to the largest, is the square of a rounding error and must not be scaled up.
_DEPENDENT, _VOID = 0.7, 1.5


class Spectrum(NamedTuple):
    """Of a matrix `(..., m, m)`: `root @ root.T` inverts it, except on its null space, `null`."""

    root: Array
    null: Array
    rank: Array


def spectrum(gram: Array, diagonal: Array | None = None) -> Spectrum:
    """That of a matrix of weighted products. NaN counts as zero.

    If parameters were profiled out of it, its rounding is judged by the `diagonal` that it had before.
    """
    gram, eps = xp.nan_to_num(ops.stop_gradient(gram)), float(xp.finfo(gram.dtype).eps)
    diagonal = xp.diagonal(gram, axis1=-2, axis2=-1) if diagonal is None else xp.nan_to_num(diagonal)
    largest = diagonal.max(axis=-1, keepdims=True)
    scale = ops.rsqrt(xp.where(diagonal > eps**_VOID * largest, diagonal, xp.where(largest > 0, largest, 1)))
    values, axes = xp.linalg.eigh(gram * scale[..., None] * scale[..., None, :])
    axes, is_kept = axes * scale[..., None], values > eps**_DEPENDENT
    root = axes * ops.rsqrt(xp.where(is_kept, values, np.inf))[..., None, :]
    return Spectrum(root, axes * ~is_kept[..., None, :], is_kept.sum(axis=-1, dtype=np.int32))


def between(matrix: Array, left: Array, right: Array) -> Array:
    """`left.T @ matrix @ right`, for one `left` and `right`."""
    return times(left.T.astype(matrix.dtype), times(matrix, right.astype(matrix.dtype)))


def placed(rows: DesignRows, parts: list[np.ndarray], *, has_columns: bool = False) -> np.ndarray:
    """Columns over each term's levels as columns over all parameters, after the free ones if asked."""
    width = rows.columns.shape[1]
    ends = np.cumsum([width, *rows.sizes])
    padded = (np.pad(part, [(ends[i], rows.size - ends[i + 1]), (0, 0)]) for i, part in enumerate(parts))
    return np.hstack([np.eye(rows.size, width * has_columns), *padded])


def row_information(fit: RegressionSummary, weights: Array | None = None) -> Array:
    """Each row's expected information on the link scale, at dispersion 1: the `weights` of its `scoring`.

    Rows whose fitted mean is an end of its range have none. They get that of half an event among them.
    """
    if fit.likelihood.has_fixed_information:
        return fit.units
    rows, own = fit.rows, fit.scoring()[1].weights if weights is None else weights
    at_end = rows.total(xp.where(own == 0, fit.units, 0))
    return ops.stop_gradient(xp.where(own == 0, fit.units * rows.spread(0.5 / (at_end + 1)), own))


def _is_factor(rows: DesignRows, shapes: tuple[Shape, ...], term: int) -> bool:
    """Whether a term is free and has the basis of indicators, so that its information is diagonal."""
    return isinstance(shapes[term], FreeShape) and rows.shares[term] is None


def largest_factor(rows: DesignRows, shapes: tuple[Shape, ...]) -> int | None:
    """The position of the free factor with the most levels, if there is one."""
    factors = [term for term in range(len(shapes)) if _is_factor(rows, shapes, term)]
    return max(factors, key=rows.sizes.__getitem__, default=None)


class Profiled(NamedTuple):
    """The `information` of `m` columns given the rest, and how all parameters move with each of them."""

    information: Array
    moves: Callable[[], Array]


def profiled(
    rows: DesignRows,
    shapes: tuple[Shape, ...],
    parts: list[np.ndarray],
    hessian: Hessian,
    *,
    holds_lines: bool = False,
) -> Profiled:
    """Profile the model in which all constraints bind out of some columns of each term, its `parts`.

    If the parts `holds_lines`, only the free columns and the terms without constraints are profiled out.
    """
    factor = largest_factor(rows, shapes) if hessian.coupling is None else None
    others, gram, diagonal, level_means, _ = profile_out(rows, factor, hessian.weights)
    gram = gram if hessian.coupling is None else rows.gram(hessian)
    kept = [(x, part) for term, (x, part) in enumerate(zip(shapes, parts, strict=True)) if term != factor]
    lines = [np.eye(x.size, 0) if holds_lines and x.count else x.lines() for x, _ in kept]
    own = placed(others, [part for _, part in kept]).astype(gram.dtype)
    rest = placed(others, lines, has_columns=True).astype(gram.dtype)
    root = spectrum(between(gram, rest, rest), times(diagonal, rest**2)).root
    shared = xp.swapaxes(times(between(gram, own, rest), root), -1, -2)
    left = between(gram, own, own) - times(xp.swapaxes(shared, -1, -2), shared)
    rounding = xp.finfo(left.dtype).eps ** _DEPENDENT * times(diagonal, own**2)
    is_own = xp.diagonal(left, axis1=-2, axis2=-1) > rounding

    def moves() -> Array:
        dense = own - times(rest, times(root, shared))
        start = rows.columns.shape[1] + sum(rows.sizes[: factor or 0])
        blocks = [dense[..., :start, :], -times(level_means, dense), dense[..., start:, :]]
        return xp.concatenate(blocks, axis=-2)

    return Profiled(xp.where(is_own[..., None] & is_own[..., None, :], left, 0), moves)


def _rank_of(rows: DesignRows, shapes: tuple[Shape, ...], is_kept: np.ndarray) -> int:
    factors = [term for term in range(len(shapes)) if _is_factor(rows, shapes, term)]
    with route():
        lines = [combine(x.lines().T, rows.basis(i)).T for i, x in enumerate(shapes) if i not in factors]
    columns = np.hstack([rows.columns, *lines])[is_kept]
    codes = [np.asarray(rows.codes[term])[is_kept] for term in factors]
    return rank(columns, codes, [rows.sizes[term] for term in factors]) if len(columns) else 0


def span(fit: RegressionSummary, shapes: tuple[Shape, ...]) -> Array:
    """The number of parameters that each problem's rows identify, when all constraints of `shapes` bind."""
    rows, zeros = fit.design.rows, xp.zeros_like(fit.y_scale)
    if fit.own_units is None and rows.subgroup is None:
        return zeros + _rank_of(rows, shapes, np.ones(len(rows.columns), bool))
    units: Any = fit.design.units if fit.own_units is None else fit.own_units
    if rows.size <= _MAX_BATCHED or is_traced(units):
        basis = placed(rows, [shape.lines() for shape in shapes], has_columns=True)
        gram = fit.rows.gram((units > 0).astype(zeros.dtype))
        return zeros + spectrum(between(gram, basis, basis)).rank.astype(zeros.dtype)
    is_own = True if rows.subgroup is None else rows.subgroup == np.arange(rows.subgroups)[:, None]
    seen = (np.asarray(units) > 0)[(..., slice(None)) if rows.subgroup is None else (..., None, slice(None))]
    seen = seen & is_own
    distinct, which = np.unique(seen.reshape(-1, seen.shape[-1]), axis=0, return_inverse=True)
    ranks = np.array([_rank_of(rows, shapes, is_kept) for is_kept in distinct], zeros.dtype)
    return zeros + ranks[which].reshape(seen.shape[:-1])


def freed(shapes: tuple[Shape, ...]) -> tuple[Shape, ...]:
    """The same terms as free factors."""
    return tuple(FreeShape(shape.size) for shape in shapes)


def flattened(shapes: tuple[Shape, ...], terms: list[int]) -> tuple[Shape, ...]:
    """The same shapes, in which the terms at these positions have no effect."""
    return tuple(
        BindingShape(x.size, OrderedShape(x.size, Chain(True))) if i in terms else x
        for i, x in enumerate(shapes)
    )
