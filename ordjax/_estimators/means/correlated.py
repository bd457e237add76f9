"""Estimates with a covariance: their projection on an order, in the metric of its inverse."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ordjax._backend import Array, compiled, ops, with_twin, xp
from ordjax._core.labels import Labels, plain_label, show_labels
from ordjax._core.types import ArrayInput, Fields, Label
from ordjax._estimators.means.observations import Observations
from ordjax._estimators.multivariate.covariance import check_covariance, invert
from ordjax._inputs.arrays import as_floats, broadcast_shape
from ordjax._inputs.checks import Checks, is_finite, nan_if
from ordjax._inputs.columns import Column, as_column, column_name
from ordjax._inputs.groups import labels_along
from ordjax._kernels.arithmetic import with_value
from ordjax._solvers.active_set import nonnegative
from ordjax.orders._base import Order

MAX_COMPARISONS = 256
# A reference, and every other group, gets at least this share of the least variance of a difference.
_LEAST_SHARE = 0.01


def constraint_normals(order: Order, size: int, dtype: np.dtype) -> np.ndarray:
    """A row for each comparison, whose product with the means is not negative if they obey it."""
    identity, pairs = np.eye(size, dtype=dtype), order.covers(size)
    return identity[pairs[:, 1]] - identity[pairs[:, 0]]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(axis=-1)


@with_twin(lambda matrices, vectors: xp.linalg.solve(matrices, vectors[..., None])[..., 0])
def solve_definite(matrices: Array, vectors: Array) -> Array:
    """`matrices⁻¹ vectors` for positive definite matrices. A trace uses no library, so it runs anywhere."""
    inverse = invert(matrices[..., None, :, :]).precision[..., 0]
    rough = _times(inverse, vectors)
    return rough + _times(inverse, vectors - _times(matrices, rough))


def squared_distance(covariance: Array, errors: Array) -> Array:
    """`errors' covariance⁻¹ errors`, for errors `(..., k)`."""
    scale = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    correlation, errors = covariance / scale[..., None] / scale[..., None, :], errors / scale
    return (errors * solve_definite(correlation, errors)).sum(axis=-1)


def _first_of_block(normals: np.ndarray, binds: Array) -> Array:
    """For each group, the first of those to which the comparisons that bind join it."""
    touches = xp.where(binds[..., None], np.abs(normals), 0)
    joined = xp.matmul(touches.swapaxes(-1, -2), touches, precision="highest") + np.eye(
        normals.shape[-1], dtype=normals.dtype
    )
    for _ in range(normals.shape[-1].bit_length()):
        joined = xp.minimum(xp.matmul(joined, joined, precision="highest"), 1)
    return xp.argmax(joined > 0, axis=-1)


@compiled(static_argnames="order")
def project_correlated(y: Array, covariance: Array, *, order: Order) -> tuple[Array, Array]:
    """The nearest means `(..., k)` that obey the order, and whether they are optimal.

    They are `y + V A' λ`, where `λ >= 0` minimises `λ' A V A' λ / 2 + λ' A y`. Comparisons enter one at a
    time, so that those which bind never depend on each other.
    """
    normals = constraint_normals(order, y.shape[-1], y.dtype)
    if not len(normals):
        return y, xp.isfinite(y).all(axis=-1)
    (low, high), has_cycles = order.covers(y.shape[-1]).T, np.linalg.matrix_rank(normals) < len(normals)
    relative = covariance / ops.stop_gradient(covariance.max(axis=(-2, -1), keepdims=True))
    moves = relative[..., high] - relative[..., low]
    gram = moves[..., high, :] - moves[..., low, :]
    scale = ops.stop_gradient(xp.sqrt(xp.diagonal(gram, axis1=-2, axis2=-1)))
    gram, rises = gram / scale[..., None] / scale[..., None, :], (y[..., high] - y[..., low]) / scale

    def on_face(gram: Array, rises: Array, binds: Array) -> tuple[Array, ...]:
        """The multipliers, each comparison's slack, and the size of the terms that it sums."""
        face = xp.where(binds[..., None] & binds[..., None, :], gram, np.eye(len(normals), dtype=y.dtype))
        multipliers = solve_definite(face, xp.where(binds, -rises, 0))
        terms = xp.abs(rises) + xp.abs(multipliers).sum(axis=-1, keepdims=True)
        return multipliers, rises + _times(gram, multipliers), terms

    def solve(binds: Array) -> tuple[Array, Array]:
        multipliers, slack, terms = on_face(ops.stop_gradient(gram), ops.stop_gradient(rises), binds)
        is_held = binds
        if has_cycles:  # One that follows from those that bind has no slack but rounding, and must not enter.
            first = _first_of_block(normals, binds)
            is_held = first[..., low] == first[..., high]
        is_open = ~is_held & (slack < -4 * xp.finfo(y.dtype).eps * terms)
        worst = xp.argmin(xp.where(is_open, slack, 0), axis=-1)
        return multipliers, is_open & (worst[..., None] == np.arange(len(normals)))

    start = xp.zeros_like(ops.stop_gradient(rises))
    binds = nonnegative(solve, start, start > 0).free
    multipliers, slack, terms = on_face(gram, rises, binds)
    tolerance = xp.finfo(y.dtype).eps ** 0.6 * terms
    is_optimal = (multipliers >= -tolerance) & (xp.where(binds, -xp.abs(slack), slack) >= -tolerance)
    means = y + _times(moves, multipliers / scale)
    tied = xp.take_along_axis(means, _first_of_block(normals, binds), axis=-1)
    return with_value(means, tied), is_optimal.all(axis=-1)


def refuse_beside_covariance(family: str, **arguments: Any) -> None:
    """Refuse the arguments of `mle` that have no meaning for correlated estimates."""
    given = [name for name, value in arguments.items() if value is not None]
    if family != "normal" or given:
        name = given[0] if given else f'family="{family}"'
        raise ValueError(
            f"covariance describes normal estimates, one for each group, and cannot be combined with {name}. "
            "Drop one of them."
        )


def _by_label(covariance: Any, rows: Labels, groups: np.ndarray) -> Any:
    """The entries of a labelled matrix that the labels of `y`, or else its groups, name."""
    if np.ndim(covariance) != 2:
        return covariance
    axes = [labels_along(covariance, axis, "", size) for axis, size in enumerate(np.shape(covariance))]
    if any(axis.are_positions for axis in axes):
        return covariance
    places = [{plain_label(label): i for i, label in enumerate(axis.values)} for axis in axes]
    for names in ([] if rows.are_positions else [rows.values]) + [groups]:
        if all(plain_label(name) in place for name in names for place in places):
            return np.asarray(covariance)[np.ix_(*([own[plain_label(x)] for x in names] for own in places))]
    if rows.are_positions:
        return covariance
    raise ValueError(
        f"y has the labels {show_labels(rows.values)}, but covariance has {show_labels(axes[0].values)}. "
        "Label them alike, or pass covariance as an array in the order of y."
    )


def with_reference(reference: Label, given: ArrayInput, groups: ArrayInput | None, size: int) -> Column:
    """The labels of the reference and then of the `size` estimates, which the user passed as `given`."""
    own = labels_along(given, -1, "group", size)
    if groups is None:  # The entries keep their sequence, as they do without a reference.
        names = own.values + 1 if own.are_positions else own.values
        groups = Column(np.arange(size), None, own.name, (names, True))
    column = as_column(groups)
    labels = list(map(plain_label, column.values if column.categories is None else column.categories[0]))
    if plain_label(reference) in labels:
        raise ValueError(
            f"reference={reference!r} is also the label of an estimate. It names the group that the "
            "estimates are differences from, so leave that group out of y and covariance."
        )
    is_text = any(isinstance(label, str) for label in (reference, *labels))
    values, name = np.array([reference, *labels], object if is_text else None), column_name(groups, "group")
    if column.categories is None:
        return replace(as_column(values), name=name)
    return Column(np.append(0, column.values + 1), None, name, (values, column.categories[1]))


def read_df(checks: Checks, df: ArrayInput, y: Array) -> Array:
    """The checked degrees of freedom of a covariance, one for each problem."""
    own = as_floats(df, "df", y.dtype)
    broadcast_shape(y=y, df=own[..., None])
    checks.require(
        is_finite(own) & (own >= 1),
        "df must be finite and at least 1. Drop it if V is known.",
        axes=0,
        df=own,
    )
    return own


def read_covariance(
    checks: Checks, covariance: Any, given: Any, y: Array, cell: Any, labels: Labels, order: Order
) -> Array:
    """The checked covariance of `y`, which the user passed as `given`.

    `cell` is each entry's group, after that of any reference.
    """
    size = y.shape[-1]
    if not order.compares_pairs:
        raise ValueError(f'covariance needs a partial order, such as "increasing"; {order} is not one.')
    if cell is not None and not len(np.unique(cell)) == len(cell) == len(labels):
        raise ValueError(
            f"covariance needs one estimate for each group, but y has {size} entries, in "
            f"{len(np.unique(cell))} of {len(labels)} groups. Give each its own label, and drop unused ones."
        )
    if max(len(labels) - 1, len(order.covers(len(labels)))) > MAX_COMPARISONS:
        raise ValueError(
            f"With covariance, the limit is {MAX_COMPARISONS} comparisons among {MAX_COMPARISONS + 1} "
            "groups, since each step takes cubic time. Merge some groups."
        )
    groups = labels.values if cell is None else labels.values[cell[-size:]]
    matrix = as_floats(
        _by_label(covariance, labels_along(given, -1, "", size), groups), "covariance", y.dtype
    )
    if matrix.shape[-2:] != (size, size):
        raise ValueError(
            f"covariance has shape {matrix.shape}, but y has {size} entries. Pass a matrix ({size}, {size})."
        )
    broadcast_shape(y=y, **{"the diagonal of covariance": matrix[..., 0]})
    message = "covariance must be finite. Drop an estimate that has no variance, with its row and column."
    checks.require(is_finite(matrix), message, axes=2, covariance=matrix)
    check_covariance(matrix if matrix.ndim == 2 else matrix[..., None, :, :])
    return matrix


def _after_reference(y: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Differences from a reference as groups, of which that is the first; with their variances.

    Noise that all groups share makes the covariance definite, and changes no difference. The variances are
    those of independent groups with about these differences (Easton, Peto and Babiker 1991).
    """
    own, size = xp.diagonal(covariance, axis1=-2, axis2=-1), y.shape[-1]
    least = own.min(axis=-1, keepdims=True)
    shared = (covariance.sum(axis=-1) - own).sum(axis=-1, keepdims=True) / max(size * (size - 1), 1)
    shared = xp.clip(shared, _LEAST_SHARE * least, (1 - _LEAST_SHARE) * least) if size > 1 else least / 2
    y, own = (xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 0)]) for x in (y, own - 2 * shared))
    covariance = xp.pad(covariance, [(0, 0)] * (covariance.ndim - 2) + [(1, 0)] * 2)
    return y, covariance + shared[..., None], own + shared


@compiled(static_argnames=("order", "reference"))
def fit_correlated(
    y: Array,
    covariance: Array,
    df: Array | None,
    cell: Array | None,
    bad: Array,
    *,
    order: Order,
    reference: int | None,
) -> tuple[Fields, Array]:
    """The array fields of the summary, and the log-likelihood. `reference` is that group's position."""
    variances = xp.diagonal(covariance, axis1=-2, axis2=-1)
    if reference is not None:
        y, covariance, variances = _after_reference(y, covariance)
    if cell is not None:
        entry = xp.argsort(cell)
        y, variances, covariance = y[..., entry], variances[..., entry], covariance[..., entry, :][..., entry]
    inverse, size = invert(covariance[..., None, :, :]), y.shape[-1]
    bad = bad | ~(inverse.symmetric & inverse.definite)[..., 0] | ~xp.isfinite(y).all(axis=-1)
    y, covariance = nan_if(y, bad), nan_if((covariance + covariance.swapaxes(-1, -2)) / 2, bad, axes=2)
    estimate, converged = project_correlated(y, covariance, order=order)
    estimate = estimate if reference is None else estimate - estimate[..., reference, None]  # Its rounding.
    distance, constant = squared_distance(covariance, y - estimate), -inverse.log_determinant[..., 0] / 2
    if df is None:
        loglik = constant - (distance + size * math.log(2 * math.pi)) / 2
    else:  # That of `df + size` normal observations, maximised over their variance.
        loglik = constant - (df + size) / 2 * (xp.log(2 * math.pi * (df + distance) / (df + size)) + 1)
    weights = nan_if(1 / variances + xp.zeros_like(y), bad)
    return {
        "estimate": estimate,
        "means": y,
        "weights": weights,
        "covariance": covariance,
        "scale": xp.ones_like(loglik),
        "within_df": xp.zeros_like(loglik, np.int32) if df is None else xp.zeros_like(loglik) + df,
        "log_constant": loglik if df is None else constant + xp.zeros_like(loglik),
        "lower": None,
        "upper": None,
        "converged": converged & ~bad,
        "observations": Observations(y=y, units=weights, group=None),
    }, loglik
