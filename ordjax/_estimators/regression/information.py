"""What a regression's rows can tell apart: its information matrix, which may be singular, and its ranks."""

from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.regression.collinearity import rank
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.shapes import FreeShape, Shape
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._inputs.arrays import is_traced
from ordjax._kernels.arithmetic import times

# Up to this many parameters, each problem of a batch gets its rank from its own matrix.
_MAX_BATCHED = 100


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
    scale = ops.rsqrt(xp.where(diagonal > eps**1.5 * largest, diagonal, xp.where(largest > 0, largest, 1)))
    values, axes = xp.linalg.eigh(gram * scale[..., None] * scale[..., None, :])
    axes, is_kept = axes * scale[..., None], values > eps**0.7
    root = axes * ops.rsqrt(xp.where(is_kept, values, np.inf))[..., None, :]
    return Spectrum(root, axes * ~is_kept[..., None, :], is_kept.sum(axis=-1, dtype=np.int32))


def between(matrix: Array, left: Any, right: Any) -> Array:
    """`left.T @ matrix @ right`, for one `left` and `right`."""
    return times(left.T.astype(matrix.dtype), times(matrix, right.astype(matrix.dtype)))


def placed(rows: DesignRows, parts: list[np.ndarray], *, has_columns: bool = False) -> np.ndarray:
    """Columns over each term's levels as columns over all parameters, after the free ones if asked."""
    width = rows.columns.shape[1]
    ends = np.cumsum([width, *rows.sizes])
    padded = (np.pad(part, [(ends[i], rows.size - ends[i + 1]), (0, 0)]) for i, part in enumerate(parts))
    return np.hstack([np.eye(rows.size, width * has_columns), *padded])


def row_information(fit: RegressionSummary) -> Array:
    """Each row's expected information on the link scale, at dispersion 1.

    Rows whose fitted mean is an end of its range have none. They get that of half an event among them.
    """
    if not fit.family.is_discrete:
        return fit.units
    rows, own = fit.rows, fit.likelihood.information(fit.means())
    at_end = rows.total(xp.where(own == 0, fit.units, 0))
    return ops.stop_gradient(fit.units * xp.where(own == 0, rows.spread(0.5 / (at_end + 1)), own))


def _rank_of(rows: DesignRows, shapes: tuple[Shape, ...], is_kept: np.ndarray) -> int:
    terms = [(shape, codes[is_kept]) for shape, codes in zip(shapes, rows.codes, strict=True)]
    lines = [shape.lines()[codes] for shape, codes in terms if not isinstance(shape, FreeShape)]
    free = [(codes, shape.size) for shape, codes in terms if isinstance(shape, FreeShape)]
    columns = np.hstack([rows.columns[is_kept], *lines])
    return rank(columns, [codes for codes, _ in free], [size for _, size in free]) if len(columns) else 0


def span(fit: RegressionSummary, shapes: tuple[Shape, ...]) -> Array:
    """The number of parameters that each problem's rows identify, when all constraints of `shapes` bind."""
    rows, zeros = fit.design.rows, xp.zeros_like(fit.unit)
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
